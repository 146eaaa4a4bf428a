"""Accelerated GRAAL with one gradient an iteration, restarts, and a search for the first stepsize.

The gradient at x-bar is not evaluated but averaged like x-bar itself, which is exact on quadratics.
Letters and line numbers are those of Algorithm 1; see `accelerated_graal`.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.fast_graal.reading import Reading
from graal_jax.methods.shared.adaptation import coupling_weight
from graal_jax.methods.shared.curvature import Evaluation, representable_stepsize, secant_curvature

# FRESH awaits the gradient at a new start. SEARCHING takes plain gradient steps, whose stepsize
# may change tenfold each time, until it matches the curvature. RUNNING is Algorithm 1.
FRESH, SEARCHING, RUNNING = 0, 1, 2

_SEARCH_FACTOR = 10.0
_OVERSHOOT = 100.0  # a step whose curvature would cut the stepsize this much is taken back
_SHORTEST_RUN = 4.0  # no restart until H is this many stepsizes


class Constants(NamedTuple):
    theta: Array
    gamma: Array
    nu: Array
    restarts: Array


@stored_as("momentum")
class Momentum(NamedTuple):
    phase: Array
    lead: Tree  # x - x-bar, which keeps steps that x itself would round away
    average: Tree  # x-bar
    average_gradient: Tree  # the stand-in for g(x-bar)
    stepsize: Array  # eta_k; 0 asks for a probe
    previous_stepsize: Array  # eta_{k-1}
    stepsize_sum: Array  # H_k
    previous_stepsize_sum: Array  # H_{k-1}
    bar_curvature: Array  # 1 / Lambda(x-bar_{k+1}; x-tilde_k)
    average_force: Array  # the gradients' norms, averaged like the gradients
    penalty_slope: Array  # <v, x - x-bar>, where v is the prox's subgradient at x


def init(x0: Tree, stepsize: Array) -> Momentum:
    zero, zeros = jnp.zeros_like(stepsize), tree.zeros_like(x0)
    return Momentum(jnp.int32(FRESH), zeros, x0, zeros, stepsize, *[zero] * 6)


def start_at(point: Tree, state: Momentum, now: Array) -> Momentum:
    return state._replace(
        phase=jnp.where(now, FRESH, state.phase),
        average=control.select(now, point, state.average),
        stepsize=jnp.where(now, 0, state.stepsize),
    )


def advance(
    state: Momentum, new: Reading, constants: Constants, prox: Any
) -> tuple[Tree, Momentum]:
    theta, gamma, nu, restarts = constants
    fresh, running = state.phase == FRESH, state.phase == RUNNING
    measured = secant_curvature(
        Evaluation(new.point, new.gradient, new.penalty),
        Evaluation(state.average, state.average_gradient, new.penalty),
        bound=jnp.maximum(new.scales.slope, state.average_force),
    )

    # Lines 10 to 12.
    grown = (1 + gamma) * state.stepsize
    allowance = nu * tree.divide(state.previous_stepsize_sum, state.previous_stepsize)
    curvature = jnp.maximum(measured, state.bar_curvature)
    grows = grown * curvature <= allowance
    eta = jnp.where(grows, grown, tree.divide(allowance, curvature))
    beta = tree.divide(tree.divide(eta, state.stepsize_sum + eta), coupling_weight(state, gamma))
    beta = jnp.where(grows, 1, jnp.minimum(beta, 1))

    # Restart once the momentum points uphill; step back from a non-finite point or an overshoot.
    uphill = tree.dot(new.gradient, state.lead) + state.penalty_slope
    restart = ~running | restarts & (uphill > 0) & (state.stepsize_sum > _SHORTEST_RUN * grown)
    overshot = restarts & (_OVERSHOOT * eta < state.stepsize)
    too_far = jnp.where(running, overshot, ~fresh & (state.stepsize * measured > 2))
    back = too_far | ~new.finite
    first_eta, searching = _first_stepsize(state, new, measured, back)
    restart |= back
    eta = representable_stepsize(jnp.where(restart, first_eta, eta), new.scales.slope)
    beta = jnp.where(back, 0, jnp.where(restart, 1, beta))
    # The averaged gradient is too rough to search from, so x-bar is evaluated first.
    revisit = back & (running | fresh)
    phase = jnp.where(revisit, FRESH, jnp.where(searching, SEARCHING, RUNNING))
    state = state._replace(
        phase=phase.astype(jnp.int32),
        stepsize=eta,
        previous_stepsize=jnp.where(restart, eta, state.stepsize),
        stepsize_sum=jnp.where(restart, eta, state.stepsize_sum + eta),
        previous_stepsize_sum=jnp.where(restart, eta, state.stepsize_sum),
        average_force=_blend(beta, new.scales.slope, state.average_force),
        bar_curvature=jnp.where(~restart & (beta < 1), measured, 0),
    )

    # Lines 5 to 9.
    x_bar = _blend(beta, new.point, state.average)
    g_bar = _blend(beta, new.gradient, state.average_gradient)
    alpha = jnp.where(revisit, 0, jnp.where(searching, 1, coupling_weight(state, gamma)))
    step = tree.scale(-eta, control.select(restart, g_bar, new.gradient))
    carried = tree.sub(state.lead, tree.sub(x_bar, state.average))
    lead = control.select(restart, step, tree.add_scaled(carried, 1, step))
    if prox is None:
        x_hat_lead = tree.add_scaled(lead, jnp.where(searching, 0, theta), step)
        x_tilde = tree.add_scaled(x_bar, alpha, x_hat_lead)
    else:  # no extrapolation, which would leave the feasible set
        moved = tree.add_scaled(x_bar, 1, lead)
        x = prox(moved, eta)
        x_tilde, lead = _blend(alpha, x, x_bar), tree.sub(x, x_bar)
        state = state._replace(penalty_slope=tree.divide(tree.dot(tree.sub(moved, x), lead), eta))
    return x_tilde, state._replace(lead=lead, average=x_bar, average_gradient=g_bar)


def _blend(weight: Array, x: Tree, z: Tree) -> Tree:
    """A convex combination that is exact at both ends, so that it cannot round out of a box."""
    return control.select(weight == 1, x, tree.mix(weight, x, z))


def _first_stepsize(
    state: Momentum, new: Reading, curvature: Array, back: Array
) -> tuple[Array, Array]:
    """The stepsize to start or restart with, and whether it is still being searched for."""
    eta, running = state.stepsize, state.phase == RUNNING
    fitting = tree.reciprocal(curvature)
    most = jnp.maximum(_SEARCH_FACTOR * eta, tree.divide(new.shortest_length(), new.scales.slope))
    most = jnp.where(running, eta, most)
    flat = most * curvature < 1
    forward = jnp.where(flat, most, fitting)
    backward = jnp.maximum(jnp.where(new.finite & ~running, fitting, 0), eta / _SEARCH_FACTOR)
    start = jnp.where(eta == 0, tree.divide(new.probe_length(), new.scales.slope), eta)
    fresh = state.phase == FRESH
    stepsize = jnp.where(fresh, start, jnp.where(back, backward, forward))
    return stepsize, fresh | back | flat & ~running
