"""Compiles a driver that is called from plain Python."""

import functools
import math
import os
from typing import Any

import jax

from graal_jax.base import jaxprs
from graal_jax.base.checks import require_room

_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_LITTLE_WORK = 300_000  # numbers that all the operations read
_DERIVATIVES, PASSES = 6, 2000  # over the objective's numbers, and over the unknowns


def compiled(traced: Any, options: dict[str, Any]) -> Any:
    executable = traced.lower().compile(options or None)
    if (needs := executable.memory_analysis()) is not None:
        size = needs.output_size_in_bytes + needs.temp_size_in_bytes
        require_room(size, "This solve", "Take fewer evaluations or members, or record less.")
    return executable


def work_of(objective: Any, unknowns: int) -> float:
    """About how many numbers a step reads. A loop may hide any amount."""
    equations = list(jaxprs.equations(objective))
    if any(each.primitive.name in ("while", "scan") for each in equations):
        return math.inf
    sizes = ([getattr(atom.aval, "size", 0) for atom in each.invars] for each in equations)
    total = _DERIVATIVES * sum(max(read, default=0) for read in sizes) + PASSES * unknowns
    return math.inf if jax.export.is_symbolic_dim(total) else total


def quick_options(work: float) -> dict[str, Any]:
    """No optimisation for one solve of tiny steps on a CPU, unless the user has set any option.

    That saves seconds of compiling, and costs the solve about a millisecond.
    """
    if "--xla_cpu" in os.environ.get("XLA_FLAGS", "") or jax.default_backend() != "cpu":
        return {}
    return _UNOPTIMISED if work <= _LITTLE_WORK and _are_known(*_UNOPTIMISED.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """XLA refuses an option that it has dropped."""
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
