"""Gives the verdict after a round, and sets up the next one. docs/constraints.md has the rules."""

import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.constraints import infeasibility, lagrangian, rounds, scaling
from graal_jax.constraints.kkt import KktResiduals, kkt_residuals
from graal_jax.constraints.lagrangian import Rows
from graal_jax.constraints.rounds import Duals, Round
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Point, SolverState

_ENOUGH_FALL, _GROWTH, _TIGHTENING = 0.5, 10.0, 4.0
_UNMOVED, _UNOPPOSED, _FAST_GROWTH = 1e-2, 0.1, 100.0
_GROSS = 1e-3  # a residual, as a share of its row's size
_MOST_SLOW, _MOST_STALLS, _MOST_PLUNGES = 30, 3, 16


def judged(setup: Setup, rows: Rows, state: SolverState) -> SolverState:
    """With the verdict on the whole problem, and with the round that would follow."""
    this = state.outer.current
    termination, best = state.termination, state.best_point
    jacobian = scaling.Jacobian(rows, best.params)
    now = kkt_residuals(setup, rows, this, state, jacobian)
    conflicts, cosine = infeasibility.conflicts(
        jacobian,
        rows.prox,
        setup.prox,
        this.multipliers,
        this.weights,
        now.scales.roundings,
    )
    following = _following(this, state, now, cosine, jacobian.row_lengths, setup.epsilon)
    opening = this._replace(
        weights=scaling.first_weights(rows, jacobian, best.value, best.gradient),
        tolerances=now.scales.tolerances,
        ceiling=following.ceiling,
        incumbent=following.incumbent,
    )
    following = control.select(this.is_first, opening, following)
    following = following._replace(
        weights=scaling.in_range(rows.prox.block_means(following.weights))
    )

    conflicts &= termination.settled & (following.slow >= rounds.SUSPECT)
    conflicts &= following.incumbent.value == jnp.inf  # no point so far was feasible
    # A point that still moves outwards may be on its way along a narrow wedge.
    conflicts &= ~lagrangian.exceeds(jacobian.magnitudes, tree.scale(2, this.typical))
    unbounded = (following.plunges >= _MOST_PLUNGES) | termination.divergence.certain & now.met
    hopeless = conflicts.any() | unbounded | termination.converged & following.closing
    hopeless |= (following.slow >= _MOST_SLOW) | (following.stalls >= _MOST_STALLS)
    converged = termination.converged & now.met & now.accurate
    stalled = termination.settled & hopeless & ~converged
    verdict = termination._replace(
        converged=converged,
        stalled=stalled,
        failed=termination.failed | ~jnp.isfinite(now.value),
        divergence=termination.divergence._replace(certain=unbounded & stalled),
    )
    duals = Duals(this, following, termination.settled & ~verdict.settled, conflicts)
    return state.with_monitor(termination=verdict)._replace(outer=duals)


def _following(
    this: Round, state: SolverState, now: KktResiduals, cosine: Array, lengths: Tree, epsilon: float
) -> Round:
    worst, before = (tree.peak(tree.over(each.residuals, now.scales.sizes)) for each in (now, this))
    slow = ~now.met & (worst > _ENOUGH_FALL * before)
    gross = worst > _GROSS
    # If the point has not yielded though no other row holds it, the weights are far too low.
    far_too_low = gross & (jnp.abs(worst / before - 1) < _UNMOVED) & (cosine > _UNOPPOSED)
    growth = jnp.where(far_too_low, _FAST_GROWTH, _GROWTH)
    coarse = now.met & ~now.accurate & (this.rtol > epsilon)
    tightening = jnp.where(coarse, _TIGHTENING, 1)
    stalled = state.termination.stalled & ~rounds.ends_early(this, state)
    plunged = rounds.has_plunged(state) | state.termination.divergence.certain
    best = state.best_point
    point = Point(best.params, None, now.value, best.grad_norm, best.aux.given, None)
    lower = now.feasible & (now.value < this.incumbent.value)
    onward = Round(
        multipliers=now.multipliers,
        weights=_adapted_weights(this, now, slow, growth, lengths),
        tolerances=tree.scale(1 / tightening, now.scales.tolerances),
        residuals=now.residuals,
        typical=now.typical,
        rtol=this.rtol / tightening,
        closing=now.met & ~coarse,
        retreats=jnp.zeros_like(slow),
        raised=this.raised | slow,
        ceiling=jnp.where(now.feasible, jnp.fmin(this.ceiling, now.ceiling), this.ceiling),
        slow=jnp.where(slow, this.slow + 1, 0),
        stalls=jnp.where(stalled & ~far_too_low, this.stalls + 1, 0),
        plunges=this.plunges + plunged.astype(this.plunges.dtype),
        incumbent=control.select(lower, point, this.incumbent),
    )
    # Without convexity, low weights may not hold the point near the set at all.
    back = this._replace(
        weights=tree.scale(_GROWTH, this.weights),
        closing=jnp.zeros_like(slow),
        retreats=jnp.ones_like(slow),
        raised=jnp.ones_like(slow),
        plunges=onward.plunges,
    )
    return control.select(plunged & gross, back, tree.cast_like(onward, this))


def _adapted_weights(
    this: Round, now: KktResiduals, slow: Array, growth: Array, lengths: Tree
) -> Tree:
    """The rows of a term grow together, since unequal weights make a round harder."""
    limits = tree.maximum(now.scales.tolerances, tree.scale(_ENOUGH_FALL, this.residuals))
    otherwise = jnp.where(now.dual_error > 1, 1 / _GROWTH, 1)

    def of_term(weights: Tree, residuals: Tree, limits: Tree, sizes: Tree, lengths: Tree) -> Tree:
        grows = slow & lagrangian.exceeds(residuals, limits) & (_GROWTH * now.dual_error <= 1)
        grown = tree.scale(growth, scaling.evened(weights, sizes, lengths))
        return control.select(grows, grown, tree.scale(otherwise, weights))

    return tuple(map(of_term, this.weights, now.residuals, limits, now.scales.sizes, lengths))
