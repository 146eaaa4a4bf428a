"""What may be done about compiling when a driver is called from plain Python."""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from graal_jax.support import jaxprs

_config: Any = jax.config  # its options are not declared
_LAST_WITH_TWO_EMITTERS, _LAST_TRIED = (0, 10), (0, 12)  # XLA refuses an option that it has dropped
_LITTLE_DATA = 100_000  # numbers in any one array
_LITTLE_WORK = 300_000  # numbers that all the operations read
_FEW_INDICES = 16
_MINOR_SCATTERS = "minor_scatters"


def minor_scatters() -> AbstractContextManager[Any]:
    """Marks code whose scatters cost little beside the rest of it, however they are compiled."""
    return jax.named_scope(_MINOR_SCATTERS)


def quick_options(program: Jaxpr) -> dict[str, Any]:
    """XLA's options for a program of hundreds of small kernels; none if the user has set any.

    On a CPU, the older emitter takes half the time for a kernel, and the code runs as fast, unless
    there is a long scatter. Less optimisation saves a quarter more, and costs up to a fifth of the
    running time. None at all halves what is left and trebles the running time, which for one solve
    with tiny steps trades a second for milliseconds.
    """
    tuned = "--xla_cpu" in os.environ.get("XLA_FLAGS", "")
    tuned |= _config.values.get("jax_disable_most_optimizations", False)
    version = jax.__version_info__[:2]
    if tuned or jax.default_backend() != "cpu" or version > _LAST_TRIED:
        return {}
    options: dict[str, Any] = {}
    if version <= _LAST_WITH_TWO_EMITTERS and not _has_a_long_scatter(program):
        options["xla_cpu_use_fusion_emitters"] = False
    equations = list(jaxprs.equations(program))
    reads = [max(map(_size, equation.invars), default=0) for equation in equations]
    loops = [name for each in equations if (name := each.primitive.name) in ("while", "scan")]
    if loops == ["while"] and sum(reads) <= _LITTLE_WORK:
        options |= {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
    elif max(reads, default=0) <= _LITTLE_DATA:
        options["xla_backend_optimization_level"] = 1
    return options


def _has_a_long_scatter(jaxpr: Jaxpr) -> bool:
    def has_one(equation: JaxprEqn) -> bool:
        if _MINOR_SCATTERS in str(equation.source_info.name_stack):
            return False
        if equation.primitive.name.startswith("scatter"):
            return _size(equation.invars[1]) > _FEW_INDICES
        is_sparse_product = any(
            word in equation.primitive.name for word in ("bcoo", "bcsr", "sparse")
        )
        return is_sparse_product or any(map(_has_a_long_scatter, jaxprs.inner(equation)))

    return any(map(has_one, jaxpr.eqns))


def _size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)
