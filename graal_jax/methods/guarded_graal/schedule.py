"""When the guard takes over, and for how long.

The checks come after 256, 512, 1024, ... evaluations. A gradient that has fallen like 1 / n^2 by
then proves the accelerated rate by itself. Otherwise a proven run follows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.methods.shared.adaptation import probe_stepsize
from graal_jax.numerics import tree
from graal_jax.numerics.curvature import Evaluation
from graal_jax.numerics.tree import Tree
from graal_jax.prox._proximal import gap_terms

FIRST_CHECK = 256
PACE = 64  # at a check after n evaluations, the gradient must be down to (PACE / n)^2 of the first
PER_GUARDED = 8  # a run takes n / PER_GUARDED evaluations


class Schedule(NamedTuple):
    evals: Array  # n, without those that a driver has put in
    next_check: Array
    run_end: Array  # the last evaluation of the latest run
    takeovers: Array
    first_norm: Array  # of the gradient, or of the proximal residual
    stepsize: Array  # with which that is measured, and with which the probes begin

    @property
    def guarding(self) -> Array:
        """Whether the next evaluation belongs to a run."""
        return self.evals < self.run_end

    @property
    def starts_a_run(self) -> Array:
        """Whether the latest evaluation was that of a check which failed."""
        return self.guarding & (2 * self.evals == self.next_check)

    @property
    def check_is_due(self) -> Array:
        return self.evals == self.next_check


def init(x0: Tree) -> Schedule:
    count, zero = jnp.int32(0), tree.scalar(0, x0)
    return Schedule(count, jnp.int32(1), count, count, zero, zero)


def counted(schedule: Schedule) -> Schedule:
    return schedule._replace(evals=optax.safe_increment(schedule.evals))


def check(schedule: Schedule, best: Evaluation, prox: Any) -> Schedule:
    """The schedule after a check. The first only takes the measure."""
    n, first = schedule.evals, schedule.evals == 1
    stepsize = jnp.where(first, probe_stepsize(best), schedule.stepsize)
    residual, slack = gap_terms(prox, best.point, best.gradient, stepsize)
    norm = tree.norm(residual)
    schedule = schedule._replace(
        first_norm=jnp.where(first, norm, schedule.first_norm),
        stepsize=stepsize,
        next_check=jnp.where(first, FIRST_CHECK, 2 * n),
    )
    behind = ~first & ~keeps_pace(schedule, norm, slack)
    run_end = jnp.where(behind, n + jax.lax.div(n, jnp.int32(PER_GUARDED)), schedule.run_end)
    takeovers = schedule.takeovers + behind.astype(jnp.int32)
    return schedule._replace(run_end=run_end, takeovers=takeovers)


def keeps_pace(schedule: Schedule, norm: Array, slack: Array) -> Array:
    """By convexity, the gap is at most `norm` times the distance to a minimiser, plus `slack`."""
    allowed = (PACE / schedule.evals.astype(norm.dtype)) ** 2 * schedule.first_norm
    return (norm <= allowed) & (slack <= allowed * (schedule.stepsize * schedule.first_norm))
