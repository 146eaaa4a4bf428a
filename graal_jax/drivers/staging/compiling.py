"""What may be done about compiling when a driver is called from plain Python."""

import os
from collections.abc import Iterator
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn, get_opaque_trace_state, jaxprs_in_params

_config: Any = jax.config  # its options are not declared
_LAST_WITH_TWO_EMITTERS = (0, 10)
_LITTLE_DATA = 100_000  # numbers in any one array
_FEW_INDICES = 16


def is_top_level() -> bool:
    """Whether no transformation is under way, so that a program runs as soon as it is called."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here == get_opaque_trace_state()


def quick_options(program: Jaxpr) -> dict[str, Any]:
    """XLA's options for a program of hundreds of small kernels; none if the user has set any.

    On a CPU, its older emitter takes half the time for a kernel, and the code runs as fast, unless
    there is a long scatter. Less optimisation saves a quarter more, and costs up to a fifth of the
    running time, which on little data is milliseconds.
    """
    tuned = "--xla_cpu" in os.environ.get("XLA_FLAGS", "")
    tuned |= _config.values.get("jax_disable_most_optimizations", False)
    offered = jax.default_backend() == "cpu" and jax.__version_info__[:2] <= _LAST_WITH_TWO_EMITTERS
    equations = list(_equations(program))
    if tuned or not offered or any(map(_is_a_long_scatter, equations)):
        return {}
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    if all(_size(atom) <= _LITTLE_DATA for equation in equations for atom in equation.invars):
        options["xla_backend_optimization_level"] = 1
    return options


def _is_a_long_scatter(equation: JaxprEqn) -> bool:
    is_scatter = equation.primitive.name.startswith("scatter")
    return is_scatter and _size(equation.invars[1]) > _FEW_INDICES


def _size(atom: Any) -> int:
    return getattr(atom.aval, "size", 0)


def _equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from _equations(inner)
