"""What a round of the method of multipliers is, when it ends, and how the next one begins."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.meshes import on_mesh
from graal_jax.base.tree import Tree
from graal_jax.drivers.multipliers import lagrangian
from graal_jax.drivers.solving.start import first_carry
from graal_jax.drivers.solving.step import Carry, Point, Solver
from graal_jax.methods.lbfgs.steps import LbfgsState, warm_started

_ROW_ROUNDINGS, _LEAST_RTOL = 16, 1e-9
_FORCING = 0.03
_DAMPING_POWER = 0.75
SUSPECT = 3  # slow rounds in a row, after which the set may be empty


@stored_as("round")
class Round(NamedTuple):
    """What stays fixed during a round."""

    multipliers: Tree
    weights: Tree  # 0 in the first round, which is one evaluation of the smooth part alone
    tolerances: Tree  # of the rows' residuals
    residuals: Tree  # their magnitudes when it began
    typical: Tree  # the largest size that each variable has had
    rtol: Array
    closing: Array  # the rows ask for no more, so it runs on to the convergence test
    retreats: Array  # it starts where the round before it did
    raised: Array  # the weights are no longer the first ones
    ceiling: Array  # on the least value, from the feasible points so far
    slow: Array  # rounds in a row in which the worst residual did not fall enough
    stalls: Array  # rounds in a row that stalled
    plunges: Array  # rounds in all whose value fell as if there were no minimiser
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


def init(solver: Solver, x0: Tree) -> Duals:
    c = tree.zeros_like(jax.eval_shape(lagrangian.rows_of(solver).of, x0))
    zeros, count, no = tree.magnitudes(c), jnp.int32(0), jnp.asarray(False)
    value, aux = jax.eval_shape(solver.objective.smooth, x0)
    value = tree.scalar(jnp.inf, (x0, value))
    rtol = tree.scalar(max(_ROW_ROUNDINGS * solver.epsilon, _LEAST_RTOL), x0)
    none = Point(x0, None, value, jnp.zeros_like(rtol), tree.zeros_like(aux), None)
    unknown = jax.tree.map(lambda zero: zero + jnp.inf, zeros)
    flags, counts = (no, no, no), (count, count, count)
    sizes = tree.magnitudes(tree.widen(x0))
    first = Round(c, zeros, zeros, unknown, sizes, rtol, *flags, rtol + jnp.inf, *counts, none)
    return Duals(first, first, no, jnp.zeros(len(c) + 1, bool))


def warm(fresh: Duals, earlier: Round, wanted: Array) -> Duals:
    """With the multipliers and the weights of a like problem, if they are `wanted`."""
    new = fresh.current._replace(
        multipliers=earlier.multipliers, weights=earlier.weights, raised=earlier.raised
    )
    new = control.select(wanted, new, fresh.current)
    return fresh._replace(current=new, following=new)


def solver_of(this: Round, solver: Solver) -> Solver:
    """Between kinks there is no curvature, so undamped, Newton's step would follow rounding."""
    rows, damping = lagrangian.rows_of(solver), solver.epsilon**_DAMPING_POWER
    objective = lagrangian.augmented(solver.objective, rows, *this[:3], damping)
    return solver._replace(objective=objective, ends_early=lambda carry: ends_early(this, carry))


def ends_early(this: Round, carry: Carry) -> Array:
    return this.is_first | has_plunged(carry) | ~this.closing & _is_solved(this, carry)


def has_plunged(carry: Carry) -> Array:
    return carry.watch.divergence.has_plunged(carry.best.loss)


def _is_solved(this: Round, carry: Carry) -> Array:
    """As in Rockafellar's criterion, what is left to gain is set against the multipliers' change.

    The gain is that along the line of the last step, plus that of the next L-BFGS step. A proof
    that the set is empty needs more digits, so slow rounds are solved ever more exactly.
    """
    step = carry.best.step
    gain = step.descent * (step.descent / jnp.maximum(step.curvature, 0))
    forcing = _FORCING * 0.1 ** jnp.maximum(this.slow - SUSPECT, 0).astype(gain.dtype)
    if isinstance(carry.state, LbfgsState):
        gain += tree.divide(carry.state.region.planned, carry.state.region.fraction)
    else:  # One line shows only a small part of the gain.
        forcing *= _FORCING
    return carry.best.accepted & (gain < forcing * carry.best_point.aux.residual)


def opened(solver: Solver, old: Carry) -> Carry:
    """If the round is over, the next one. It keeps the metric, and starts at the best point."""
    duals, best = old.monitor.duals, old.best_point.params
    retreats = duals.following.retreats
    x = control.select(retreats, tree.cast_like(old.monitor.origin, best), best)
    state = solver.method.init(x)
    if isinstance(state, LbfgsState):
        state = warm_started(state, control.select(retreats, state.metric, old.state.metric))
    new = first_carry(solver_of(duals.following, solver), x, old.monitor.newton is not None, state)
    typical = control.select(retreats, new.monitor.typical, old.monitor.typical)
    new = new._replace(monitor=new.monitor._replace(typical=typical))
    new = new.with_watch(new.watch._replace(evals=old.watch.evals))
    new = new.with_duals(duals._replace(current=duals.following, over=jnp.zeros_like(duals.over)))
    return control.select(duals.over, *on_mesh((tree.cast_like(new, old), old)))
