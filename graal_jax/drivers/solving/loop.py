"""The loop that steps until a stopping rule fires, which `minimize` and `path` share."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.drivers.judging import watch as watches
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes
from graal_jax.support import checks

_MOST_EVALS = 2**31 - 1


def checked_budget(max_evals: Any) -> Any:
    if not checks.is_concrete(max_evals):
        return max_evals
    return np.int32(min(checks.require_count("max_evals", max_evals), _MOST_EVALS))


def limit_after(evals: Array, budget: Array) -> Array:
    """The count at which `budget` more evaluations are spent."""
    return evals + jnp.minimum(jnp.asarray(budget, jnp.int32), _MOST_EVALS - evals)


def is_unfinished(watch: watches.Watch, limit: Array) -> Array:
    return (watch.evals == 0) | (watch.evals < limit) & ~watches.settled(watch)


def solve(
    solver: Solver,
    carry: Carry,
    limit: Array,
    bar: ProgressBar | None = None,
    pauses: Callable[[Any], Array] | None = None,
) -> Carry:
    """Step until the count reaches `limit`, a rule fires, or the method's state `pauses` it."""

    def goes_on(carry: Carry) -> Array:
        unfinished = is_unfinished(carry.monitor.watch, limit)
        return unfinished if pauses is None else unfinished & ~pauses(carry.state)

    def step(carry: Carry) -> Carry:
        carry, _ = solver.advance(carry, solver.objective.sample(carry.next_point))
        if bar:
            bar.report(carry.monitor, limit)
        return carry

    return lanes.while_loop(goes_on, step, carry.alike_on_devices())
