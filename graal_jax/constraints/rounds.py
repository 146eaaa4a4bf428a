"""What a round of the method of multipliers is, when it ends, and how the next one begins."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import vectors
from graal_jax.constraints import lagrangian
from graal_jax.constraints.lagrangian import Rows, Weighted
from graal_jax.prox import Prox
from graal_jax.prox.proximal import feasible
from graal_jax.solver.divergence import PLUNGE
from graal_jax.solver.setup import Setup
from graal_jax.solver.start import fresh_state
from graal_jax.solver.state import Point, SolverState

_ROW_ROUNDINGS, _LEAST_RTOL = 16, 1e-9
_FORCING = 0.03
_DAMPING_POWER = 0.75
SUSPECT = 3  # slow rounds in a row, after which the set may be empty


@stored_as("round")
class Round(NamedTuple):
    """What stays fixed during a round."""

    multipliers: Tree
    weights: Tree  # the penalty parameters rho; 0 in the first round, which only evaluates f
    tolerances: Tree  # of the rows' residuals
    residuals: Tree  # their magnitudes when it began
    typical: Tree  # the largest size that each variable has had
    rtol: Array
    closing: Array  # the rows ask for no more, so it runs on to the check
    retreats: Array  # it starts where the round before it did
    raised: Array  # the penalty parameters are no longer the first ones
    ceiling: Array  # on the least value, from the feasible points so far
    slow: Array  # rounds in a row in which the worst residual did not fall enough
    stalls: Array  # rounds in a row that stalled
    plunges: Array  # rounds in all that seemed unbounded
    restores: Array  # it minimises the violation alone, to learn whether any point is feasible
    restored: Array  # an earlier one has done so
    has_ray: Array  # the value falls for ever along one, if any point is feasible
    incumbent: Point  # the lowest feasible point at which a round has ended, or a value of inf

    @property
    def is_first(self) -> Array:
        return tree.peak(self.weights) == 0


@stored_as("duals")
class Duals(NamedTuple):
    current: Round
    following: Round  # if the current one ends at its best point so far
    over: Array  # whether it has ended
    conflicts: Array  # for each mapped term and then the prox, whether it is in a contradiction


def init(setup: Setup, rows: Rows, x0: Tree) -> Duals:
    c = tree.zeros_like(jax.eval_shape(rows.of, x0))
    zeros, count, no = tree.magnitudes(c), jnp.int32(0), jnp.asarray(False)
    value, aux = jax.eval_shape(setup.objective.smooth, x0)
    value = tree.scalar(jnp.inf, (x0, value))
    rtol = tree.scalar(max(_ROW_ROUNDINGS * setup.epsilon, _LEAST_RTOL), x0)
    first = Round(
        multipliers=c,
        weights=zeros,
        tolerances=zeros,
        residuals=jax.tree.map(lambda zero: zero + jnp.inf, zeros),
        typical=tree.magnitudes(tree.widen(x0)),
        rtol=rtol,
        closing=no,
        retreats=no,
        raised=no,
        ceiling=rtol + jnp.inf,
        slow=count,
        stalls=count,
        plunges=count,
        restores=no,
        restored=no,
        has_ray=no,
        incumbent=Point(
            params=x0,
            gradient=None,
            value=value,
            grad_norm=jnp.zeros_like(rtol),
            aux=tree.zeros_like(aux),
            stepsize=None,
        ),
    )
    return Duals(current=first, following=first, over=no, conflicts=jnp.zeros(len(c) + 1, bool))


def candidate(point: Point, value: Array) -> Point:
    """A point of a round as an answer to the whole problem: with `value`, and the user's `aux`."""
    return point._replace(gradient=None, value=value, aux=point.aux.given, stepsize=None)


def warm(fresh: Duals, earlier: Round, wanted: Array) -> Duals:
    """`fresh` with the multipliers and penalty parameters of a like problem, if `wanted`."""
    new = fresh.current._replace(
        multipliers=earlier.multipliers, weights=earlier.weights, raised=earlier.raised
    )
    new = control.select(wanted, new, fresh.current)
    return fresh._replace(current=new, following=new)


def subproblem(setup: Setup, rows: Rows, this: Round) -> Setup:
    """The problem of a round, which is to minimise the augmented Lagrangian."""
    weight = tree.scalar(~this.restores, this.rtol)

    def weighted(prox: Prox) -> Prox:
        # Not 0, since the ratios of the stepsizes still choose the projection.
        least = setup.epsilon**3 if prox.is_oblique else 0
        return prox if prox.is_constraint else Weighted(prox, jnp.maximum(weight, least))

    objective = lagrangian.augmented(
        setup.objective._replace(prox=setup.prox and weighted(setup.prox)),
        rows._replace(prox=weighted(rows.prox)),
        multipliers=this.multipliers,
        rho=this.weights,
        tolerances=this.tolerances,
        # Between kinks there is no curvature, so undamped, Newton's step would follow rounding.
        damping=weight * setup.epsilon**_DAMPING_POWER,
        weight=weight,
    )
    # The user's `tol` is in the objective's units, which mean nothing for the violation.
    tol = None if setup.tol is None else weight * tree.scalar(setup.tol, weight)
    return setup._replace(
        objective=objective,
        tol=tol,
        is_a_violation=this.restores,
        futile_gain=weight * _futile_gain(this),
        needed_gain=partial(_needed_gain, this),
        ends_early=partial(ends_early, this),
    )


def _futile_gain(this: Round) -> Array:
    """Once the rows are met, a gain below the cost of the multipliers' last change is futile."""
    rho, residuals = vectors(this.weights, this.residuals)
    return jnp.where(this.closing, (rho * residuals) @ residuals, 0)


def _needed_gain(this: Round, state: SolverState) -> Array:
    """Until the rows are met, a gain that Rockafellar's criterion would not allow is worth a step.

    The check asks less of the point than the rows do. If it ended such a round, the rows would seem
    not to yield, and rho would grow for nothing.
    """
    residual = state.best_point.aux.residual
    return jnp.where(this.closing | (residual == 0), jnp.inf, _FORCING * residual)


def ends_early(this: Round, state: SolverState) -> Array:
    """Whether the round ends without passing the check."""
    is_feasible = state.best.started & (state.best_point.aux.residual == 0)
    # While the rounds go well, a check would be wasted on one that cannot be the last.
    needs_no_check = state.termination.tests.due & ~is_feasible & (this.slow == 0)
    is_solved_enough = ~this.closing & (_is_solved(this, state) | needs_no_check)
    is_done = jnp.where(this.restores, is_feasible, is_solved_enough)
    return this.is_first | seems_unbounded(state) | is_done


def seems_unbounded(state: SolverState) -> Array:
    return state.termination.divergence.has_plunged(state.best.loss)


def _is_solved(this: Round, state: SolverState) -> Array:
    """As in Rockafellar's criterion, what is left to gain is set against the multipliers' change.

    The gain is that along the line of the last step, plus that of the model's next step. After many
    slow rounds that may be too rough, so they are solved ever more exactly.
    """
    step = state.best.step
    gain = step.descent * (step.descent / jnp.maximum(step.curvature, 0))
    forcing = _FORCING * 0.1 ** jnp.maximum(this.slow - SUSPECT, 0).astype(gain.dtype)
    if (fall := state.stepper.predicted_fall) is None:
        forcing *= _FORCING  # One line shows only a small part of the gain.
    else:
        gain += fall
    return state.best.accepted & (gain < forcing * state.best_point.aux.residual)


def opened(setup: Setup, rows: Rows, old: SolverState) -> SolverState:
    """The start of the next round if this one is over, and else `old`.

    The next round keeps the metric and starts at the best point, unless it retreats.
    """
    duals, best = old.outer, old.best_point.params
    retreats = duals.following.retreats
    x = control.select(retreats, tree.cast_like(old.monitor.origin, best), best)
    # Far out on a ray, the rounding of the rows hides any contradiction.
    x = control.select(
        duals.following.restores & (duals.following.plunges > 0), feasible(setup.prox, setup.x0), x
    )
    new = fresh_state(subproblem(setup, rows, duals.following), x, tests=True)
    learned, typical = control.select(
        retreats | duals.current.restores | duals.following.restores,
        (new.stepper.learned, new.monitor.typical),
        (old.stepper.learned, old.monitor.typical),
    )
    duals = duals._replace(current=duals.following, over=jnp.zeros_like(duals.over))
    new = new._replace(stepper=new.stepper.warm_started(learned), budget=old.budget, outer=duals)
    # A bounded problem may lie deeper than its first step suggested.
    diverging = new.termination.divergence
    deeper = jnp.where(retreats, PLUNGE * jnp.abs(tree.scalar(old.best.loss, x)), 0)
    diverging = diverging._replace(depth=jnp.fmax(diverging.depth, deeper))
    new = new.with_monitor(typical=typical).with_termination(evals=old.evals, divergence=diverging)
    return control.select(old.outer.over, tree.cast_like(new, old), old)
