"""Gives the verdict after a round, and sets up the next one. docs/constraints.md has the rules."""

import jax.numpy as jnp

from graal_jax.drivers.multipliers import infeasibility, lagrangian, rounds, scaling
from graal_jax.drivers.multipliers.optimality import Standing, standing
from graal_jax.drivers.multipliers.rounds import Duals, Round
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.numerics import tree

_ENOUGH_FALL, _GROWTH, _TIGHTENING = 0.5, 10.0, 4.0
_ESCAPED = 1e-3  # a residual, as a share of its row's size
_MOST_SLOW, _MOST_STALLS, _MOST_PLUNGES = 30, 3, 16


def judged(solver: Solver, carry: Carry) -> Carry:
    """With the verdict on the whole problem in its watch, and with the round that would follow."""
    this, rows = carry.monitor.duals.current, lagrangian.rows_of(solver)
    watch, best = carry.watch, carry.best_point
    jacobian = scaling.Jacobian(rows, best.params)
    now = standing(solver, rows, this, carry, jacobian)
    following = _following(this, carry, now, solver.epsilon)
    weights = scaling.first_weights(rows, jacobian, best.value, best.gradient)
    opening = this._replace(weights=weights, tolerances=now.tolerances, typical=now.typical)
    following = tree.select(
        this.is_first, opening._replace(incumbent=following.incumbent), following
    )
    following = following._replace(weights=scaling.in_range(following.weights))

    conflicts = infeasibility.conflicts(
        jacobian, rows.prox, solver.objective.prox, this.multipliers, this.weights, now.roundings
    )
    conflicts &= watch.settled & ~now.feasible & (following.slow >= rounds.SUSPECT)
    unbounded = (following.plunges >= _MOST_PLUNGES) | watch.divergence.certain & now.met
    hopeless = conflicts.any() | unbounded | now.met & watch.converged & following.closing
    hopeless |= (following.slow >= _MOST_SLOW) | (following.stalls >= _MOST_STALLS)
    converged = watch.converged & now.met & now.accurate
    stalled = watch.settled & hopeless & ~converged
    failed = watch.failed | ~jnp.isfinite(now.value) | ~tree.is_finite(now.tolerances)
    divergence = watch.divergence._replace(certain=unbounded & stalled)
    verdict = watch._replace(
        converged=converged, stalled=stalled, failed=failed, divergence=divergence
    )
    duals = Duals(this, following, watch.settled & ~verdict.settled, conflicts)
    return carry.with_watch(verdict).with_duals(duals)


def _following(this: Round, carry: Carry, now: Standing, epsilon: float) -> Round:
    worst, before = (tree.peak(tree.over(each.residuals, now.tolerances)) for each in (now, this))
    slow = ~now.met & (worst > _ENOUGH_FALL * before)
    # The rows of a term keep their proportions, since unequal weights make a round harder.
    limits = tree.maximum(now.tolerances, tree.scale(_ENOUGH_FALL, this.residuals))
    lagging = (slow & lagrangian.exceeds(*pair) for pair in zip(now.residuals, limits, strict=True))
    factors = [jnp.where(lags, _GROWTH, 1) for lags in lagging]
    coarse = now.met & ~now.accurate & (this.rtol > epsilon)
    tightening = jnp.where(coarse, _TIGHTENING, 1)
    stalled = carry.watch.stalled & ~rounds.ends_early(this, carry)
    plunged = rounds.has_plunged(carry) | carry.watch.divergence.certain
    best = carry.best_point
    point = Point(best.params, None, now.value, best.grad_norm, best.aux.given, None)
    lower = now.feasible & (now.value < this.incumbent.value)
    onward = Round(
        multipliers=now.multipliers,
        weights=tuple(map(tree.scale, factors, this.weights)),
        tolerances=tree.scale(1 / tightening, now.tolerances),
        residuals=now.residuals,
        typical=now.typical,
        rtol=this.rtol / tightening,
        closing=now.met & ~coarse,
        retreats=jnp.zeros_like(slow),
        slow=jnp.where(slow, this.slow + 1, 0),
        stalls=jnp.where(stalled, this.stalls + 1, 0),
        plunges=this.plunges + plunged.astype(this.plunges.dtype),
        incumbent=tree.select(lower, point, this.incumbent),
    )
    # Without convexity, low weights may not hold the point near the set at all.
    back = this._replace(
        weights=tree.scale(_GROWTH, this.weights),
        closing=jnp.zeros_like(slow),
        retreats=jnp.ones_like(slow),
        plunges=onward.plunges,
    )
    escaped = plunged & (worst * this.rtol > _ESCAPED)
    return tree.select(escaped, back, tree.cast_like(onward, this))
