"""Compiles a driver that is called from plain Python."""

import functools
import os
from typing import Any

import jax

from graal_jax.support import jaxprs
from graal_jax.support.memory import require_room

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_LITTLE_WORK = 300_000  # numbers that all the operations read


def compiled(traced: Any, options: dict[str, Any] | None) -> Any:
    executable = traced.lower().compile(options)
    if (needs := executable.memory_analysis()) is not None:
        size = needs.output_size_in_bytes + needs.temp_size_in_bytes
        require_room(size, "This solve", "Take fewer evaluations or members, or record less.")
    return executable


def quick_options(program: Any) -> dict[str, Any]:
    """No optimisation for one solve of tiny steps on a CPU, unless the user has set any option.

    That saves seconds of compiling, and costs the solve about a millisecond. A `scan` means many
    solves or many steps.
    """
    if "--xla_cpu" in os.environ.get("XLA_FLAGS", "") or jax.default_backend() != "cpu":
        return {}
    equations = list(jaxprs.equations(program))
    if any(each.primitive.name == "scan" for each in equations):
        return {}
    sizes = ([getattr(atom.aval, "size", 0) for atom in each.invars] for each in equations)
    is_tiny = sum(max(read, default=0) for read in sizes) <= _LITTLE_WORK
    return _UNOPTIMISED if is_tiny and _are_known(*_UNOPTIMISED.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """XLA refuses an option that it has dropped."""
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
