"""The loop that steps until a stopping rule fires, which `minimize` and `path` share."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import checks
from graal_jax.base.closures import frozen
from graal_jax.base.meshes import on_mesh
from graal_jax.drivers.solving import convergence
from graal_jax.drivers.solving.progress_bar import ProgressBar
from graal_jax.drivers.solving.step import Carry, Solver
from graal_jax.drivers.staging import lanes

_MOST_EVALS = 2**31 - 1


def checked_budget(max_evals: Any) -> Any:
    if not checks.is_concrete(max_evals):
        return max_evals
    return np.int32(min(checks.require_count("max_evals", max_evals), _MOST_EVALS))


def limit_after(evals: Array, budget: Array) -> Array:
    """The count at which `budget` more evaluations are spent."""
    return evals + jnp.minimum(jnp.asarray(budget, jnp.int32), _MOST_EVALS - evals)


def pause_at(carry: Carry, limit: Array, quota: Array | None) -> Array:
    return limit if quota is None else jnp.minimum(limit, limit_after(carry.watch.evals, quota))


def is_unfinished(carry: Carry, limit: Array) -> Array:
    return ~carry.watch.settled & ((carry.watch.evals < limit) | ~carry.best.started)


def solve(
    solver: Solver,
    carry: Carry,
    limit: Array,
    quota: Array | None = None,
    bar: ProgressBar | None = None,
) -> Carry:
    """Step, and test when that is due, until a rule fires or the count reaches `limit`.

    With a `quota`, it pauses after so many evaluations.
    """
    pause = pause_at(carry, limit, quota)

    def goes_on(carry: Carry) -> Array:
        return is_unfinished(carry, pause)

    def step(carry: Carry) -> Carry:
        carry, _ = solver.advance(carry, solver.objective.sample(carry.params))
        if bar:
            bar.report(carry, limit)
        return carry

    if solver.tol is not None:
        return lanes.while_loop(goes_on, step, carry.alike_on_devices())

    def one_round(carry: Carry) -> Carry:
        carry = lanes.while_loop(lambda c: goes_on(c) & ~c.watch.tests.due, step, carry)
        return convergence.tested(solver, carry, pause, limit, refines=True)

    start = on_mesh(carry.alike_on_devices())
    return frozen(lambda start: jax.lax.while_loop(goes_on, one_round, start), start)
