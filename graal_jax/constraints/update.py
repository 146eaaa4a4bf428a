"""Ends a round: tests the whole problem, and updates the multipliers and the penalty parameters.

docs/multipliers.md has the rules.
"""

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.constraints import infeasibility, rounds, scaling
from graal_jax.constraints.kkt import KktResiduals, kkt_residuals
from graal_jax.constraints.lagrangian import Rows, exceeds
from graal_jax.constraints.rounds import Duals, Round
from graal_jax.constraints.scaling import Jacobian
from graal_jax.solver.convergence import closing_verdict
from graal_jax.solver.setup import Setup
from graal_jax.solver.state import Point, SolverState
from graal_jax.solver.termination import Termination

_ENOUGH_FALL, _GROWTH, _TIGHTENING = 0.5, 10.0, 4.0
_UNMOVED, _UNOPPOSED, _FAST_GROWTH = 1e-2, 0.1, 100.0
_MISJUDGED = 1e3  # the factor by which a new estimate of rho must exceed the present one
_NEARLY_WORST, _MOST_STIFFNESS = 0.1, 100.0
_GROSS = 1e-3  # a residual, as a share of its row's size
_MOST_SLOW, _MOST_STALLS, _MOST_PLUNGES = 30, 3, 16  # rounds


def judged(setup: Setup, rows: Rows, state: SolverState) -> SolverState:
    """`state` with the termination of the whole problem, and with the round that would follow."""
    this, best, inner = state.outer.current, state.best_point, state.termination
    jacobian, rho = Jacobian(rows, best.params), Vector(this.weights)
    kkt = kkt_residuals(setup, rows, this, state, jacobian)
    takes_part, cosine = infeasibility.opposition(
        jacobian, Vector(this.multipliers), rho, prox=rows.prox, own_prox=setup.prox
    )

    updated = _updated(this, state, kkt, jacobian, cosine=cosine, epsilon=setup.epsilon)
    estimate = scaling.first_penalty_parameters(rows, jacobian, best.value, best.gradient)
    # A start that pays a huge cost gives a far too low rho. Once that is shed, it shows.
    was_misjudged = (updated.slow > 0) & (_MISJUDGED * tree.peak(rho / estimate) < 1)
    updated = updated._replace(
        weights=control.select(was_misjudged, estimate.tree, updated.weights)
    )
    updated = _with_restoration(setup, rows, state, updated, jacobian, kkt.value, cosine=cosine)
    # The first round only measures the start, so it leaves the multipliers as they are.
    after_first = this._replace(
        weights=estimate.tree,
        tolerances=kkt.scales.tolerances.tree,
        ceiling=updated.ceiling,
        incumbent=updated.incumbent,
    )
    next_round = control.select(this.is_first, after_first, updated)
    next_round = control.select(this.restores, _after_restoration(this, updated, kkt), next_round)
    weights = scaling.in_range(rows.prox.block_means(next_round.weights))
    next_round = next_round._replace(weights=weights)

    infeasible = this.restores & inner.settled & kkt.is_far_from_feasible
    infeasible &= _is_least_violation(setup, rows, state, wanted=infeasible)
    termination = _termination(inner, kkt, this, next_round, infeasible)
    duals = Duals(
        current=this,
        following=next_round,
        over=inner.settled & ~termination.settled,
        conflicts=takes_part & infeasible,
    )
    return state.with_monitor(termination=termination)._replace(outer=duals)


def _with_restoration(
    setup: Setup,
    rows: Rows,
    state: SolverState,
    next_round: Round,
    jacobian: Jacobian,
    value: Array,
    *,
    cosine: Array,
) -> Round:
    """`next_round`, or in its place one that asks whether any point is feasible."""
    this, has_plunged = state.outer.current, next_round.plunges > 0
    rho = Vector(this.weights)
    has_ray = control.once(
        state.termination.settled & has_plunged & (value < 0) & ~this.restores,
        lambda: infeasibility.falls_along_a_ray(setup, rows, jacobian, rho, value),
        jnp.asarray(False),
    )
    has_ray |= next_round.plunges >= _MOST_PLUNGES
    restores = has_ray | _may_be_infeasible(next_round, cosine)
    restoration = next_round._replace(
        multipliers=tree.zeros_like(this.multipliers),
        weights=scaling.equilibrated(jacobian, rho).tree,
        # Those of a point far out would hide a contradiction.
        tolerances=tree.scale(~has_plunged, next_round.tolerances),
        retreats=jnp.asarray(False),
        restores=restores,
        has_ray=has_ray,
    )
    return control.select(restores, restoration, next_round)


def _after_restoration(this: Round, next_round: Round, kkt: KktResiduals) -> Round:
    """The violation that `this` round has ended should cost about the value where it has ended."""
    ended, rho = vectors(this.residuals, this.weights)
    factor = tree.divide(tree.scalar(jnp.abs(kkt.value), rho), (rho * ended) @ ended)
    return next_round._replace(
        multipliers=kkt.multipliers.tree,
        weights=(jnp.where(factor > 0, factor, 1) * rho).tree,
        closing=jnp.asarray(False),
        restores=jnp.asarray(False),
        restored=jnp.asarray(True),
        slow=jnp.zeros_like(this.slow),
        stalls=jnp.zeros_like(this.stalls),
    )


def _is_least_violation(setup: Setup, rows: Rows, state: SolverState, wanted: Array) -> Array:
    """The check's word on a restoration. With a `tol`, the round itself has not asked."""
    if setup.tol is None:
        return state.termination.converged
    restoration = rounds.subproblem(setup, rows, state.outer.current)
    return control.once(wanted, lambda: closing_verdict(restoration, state).converged, wanted)


def _may_be_infeasible(next_round: Round, cosine: Array) -> Array:
    """Whether a round should ask if any point is feasible. None gives up before that."""
    rows_oppose = (next_round.slow >= rounds.SUSPECT) & (cosine < _UNOPPOSED)
    never_feasible = (next_round.incumbent.value == jnp.inf) & ~next_round.restored
    return never_feasible & (
        rows_oppose | (next_round.plunges >= rounds.SUSPECT) | _makes_no_progress(next_round)
    )


def _makes_no_progress(next_round: Round) -> Array:
    return (next_round.slow >= _MOST_SLOW) | (next_round.stalls >= _MOST_STALLS)


def _termination(
    inner: Termination, kkt: KktResiduals, this: Round, next_round: Round, infeasible: Array
) -> Termination:
    """The termination state of the whole problem, from the `inner` one of the round."""
    is_solved = inner.converged & ~this.restores
    converged = is_solved & kkt.met & kkt.accurate
    on_a_tail = inner.divergence.certain & kkt.met
    unbounded = jnp.where(this.restores, this.has_ray & kkt.feasible, on_a_tail)
    nothing_to_tighten = is_solved & next_round.closing
    hopeless = infeasible | unbounded | nothing_to_tighten | _makes_no_progress(next_round)
    stalled = inner.settled & (hopeless | this.has_ray) & ~converged & ~next_round.restores
    return inner._replace(
        converged=converged & ~next_round.restores,
        stalled=stalled,
        failed=inner.failed | ~jnp.isfinite(kkt.value),
        divergence=inner.divergence._replace(certain=unbounded & stalled),
    )


def _updated(
    this: Round,
    state: SolverState,
    kkt: KktResiduals,
    jacobian: Jacobian,
    *,
    cosine: Array,
    epsilon: float,
) -> Round:
    """The round after `this`. A small `cosine` means that the rows oppose each other."""
    worst = tree.peak(kkt.residuals / kkt.scales.sizes)
    worst_before = tree.peak(Vector(this.residuals) / kkt.scales.sizes)
    slow = ~kkt.met & (worst > _ENOUGH_FALL * worst_before)
    gross = worst > _GROSS
    unmoved = jnp.abs(worst / worst_before - 1) < _UNMOVED
    # If the point has not yielded though no other row holds it, rho is far too low.
    far_too_low = gross & unmoved & (cosine > _UNOPPOSED)
    growth = jnp.where(far_too_low, _FAST_GROWTH, _GROWTH)

    too_coarse = kkt.met & ~kkt.accurate & (this.rtol > epsilon)
    tightening = jnp.where(too_coarse, _TIGHTENING, 1)
    stalled = state.termination.stalled & ~rounds.ends_early(this, state)
    unbounded = rounds.seems_unbounded(state) | state.termination.divergence.certain
    onward = this._replace(
        multipliers=kkt.multipliers.tree,
        weights=_penalty_update(this, kkt, jacobian, slow=slow, growth=growth),
        tolerances=(1 / tightening * kkt.scales.tolerances).tree,
        residuals=kkt.residuals.tree,
        typical=kkt.typical.tree,
        rtol=this.rtol / tightening,
        closing=kkt.met & ~too_coarse,
        retreats=jnp.zeros_like(slow),
        raised=this.raised | slow,
        ceiling=jnp.where(kkt.feasible, jnp.fmin(this.ceiling, kkt.ceiling), this.ceiling),
        slow=jnp.where(slow, this.slow + 1, 0),
        stalls=jnp.where(stalled & ~far_too_low, this.stalls + 1, 0),
        plunges=this.plunges + unbounded.astype(this.plunges.dtype),
        incumbent=_incumbent(this.incumbent, state.best_point, kkt),
    )
    # Without convexity, a low rho may not hold the point near the set at all.
    repeated = this._replace(
        weights=tree.scale(_GROWTH, this.weights),
        closing=jnp.zeros_like(slow),
        retreats=jnp.ones_like(slow),
        raised=jnp.ones_like(slow),
        plunges=onward.plunges,
    )
    return control.select(unbounded & gross, repeated, tree.cast_like(onward, this))


def _incumbent(old: Point, best: Point, kkt: KktResiduals) -> Point:
    """The round's `best` point if it is feasible and lower, and else the `old` one."""
    is_better = kkt.feasible & (kkt.value < old.value)
    return control.select(is_better, rounds.candidate(best, kkt.value), old)


def _penalty_update(
    this: Round, kkt: KktResiduals, jacobian: Jacobian, *, slow: Array, growth: Array
) -> Tree:
    """The next rho. The rows of a term grow together, since unequal ones make a round harder."""
    limits = tree.maximum(kkt.scales.tolerances, _ENOUGH_FALL * Vector(this.residuals))
    may_grow = slow & (_GROWTH * kkt.dual_error <= 1)
    shrinkage = jnp.where(kkt.dual_error > 1, 1 / _GROWTH, 1)

    def of_term(rho: Tree, residuals: Tree, limits: Tree, sizes: Tree, lengths: Tree) -> Tree:
        grows = may_grow & exceeds(residuals, limits)
        grown = tree.scale(growth, scaling.evened(rho, sizes, lengths))
        return control.select(grows, grown, tree.scale(shrinkage, rho))

    by_term = kkt.residuals.tree, limits.tree, kkt.scales.sizes.tree, jacobian.row_lengths.tree
    new, old = vectors(tuple(map(of_term, this.weights, *by_term)), this.weights)
    is_too_stiff = _is_too_stiff(old, kkt)
    return jax.tree.map(jnp.where, is_too_stiff, jax.tree.map(jnp.minimum, new, old), new).tree


def _is_too_stiff(rho: Vector, kkt: KktResiduals) -> Vector:
    """Whether each row's rho size² is far above that of the rows with the worst residuals.

    If such a row grew on, its rounding would hide those residuals. So tiny rows catch up. At a
    feasible point they need not, since there a small duality gap is enough.
    """
    sizes = kkt.scales.sizes
    shares, stiffness = kkt.residuals / sizes, rho * sizes * sizes
    least_share = _NEARLY_WORST * tree.peak(shares)
    of_the_worst = jax.tree.map(
        lambda own, k: jnp.where(own > least_share, k, 0), shares, stiffness
    )
    most = _MOST_STIFFNESS * tree.peak(of_the_worst)
    return jax.tree.map(lambda own: (own > most) & ~kkt.feasible, stiffness)
