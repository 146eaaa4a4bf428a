"""AdaNAG and AdaNAG-G of Suh and Ma (2025)."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.adaptation import capped, cocoercive_curvature
from graal_jax.methods.shared.self_starting import (
    Arrival,
    Recurrence,
    Startup,
    latest_iterate,
    self_starting,
)


@stored_as("adanag_weights")
class Weights(NamedTuple):
    """The coefficients of one iteration. They do not depend on the objective."""

    tau: Any  # x takes the share 1 / tau from z
    a: Any  # z steps a tau times as far as y
    b: Any  # B, the weight of the squared gradient in the Lyapunov function


@stored_as("adanag")
class AdanagState(NamedTuple):
    """The state once x_k has been evaluated."""

    progress: Startup
    iterate: Tree  # z_{k+1}, which takes the long steps
    stepsize: Array  # s_k
    weights: Weights  # those of iteration k

    def output(self) -> Tree:
        return latest_iterate(self)


class _Schedule(NamedTuple):
    first: Weights
    following: Callable[[Any, Any], Weights]  # (k, tau_{k-1}) -> the weights of iteration k
    first_product: float  # s_0 L_0


def adanag(
    initial_stepsize: ArrayLike | None = None,
    *,
    variant: Literal["plain", "g12", "g_half"] = "plain",
) -> optax.GradientTransformationExtraArgs:
    """AdaNAG: Nesterov's method with a stepsize from the local curvature.

    One evaluation an iteration; it needs `value=`.

    Proven for convex, L-smooth f: a gap of O(L' R^2 / k^2) at the last iterate, or O(L' R^2 / k)
    for "g_half", where L' = max(L, 1 / s_0) and R = |x_0 - x*|, with a further term in
    (s_0 |g(x_0)|)^2. The recurrence follows third-party implementations; the bounds that we test
    are reconstructed, and their constants are not the paper's.

    Args:
      initial_stepsize: s_0. None probes the curvature L_0 along the gradient, and takes
        0.4255 / L_0, 0.0262 / L_0 or 0.6928 / L_0, by variant.
      variant: the stepsize of "plain" never grows. Those of AdaNAG-G12 ("g12") and AdaNAG-G-1/2
        ("g_half") may, but not geometrically.

    Reference:
      Suh and Ma, "An adaptive and parameter-free Nesterov's accelerated gradient method for
      convex optimization", arXiv:2505.11670, 2025.
    """
    checks.require_choice("variant", variant, tuple(_SCHEDULES))
    schedule = _SCHEDULES[variant]

    def begin(progress: Startup, stepsize: Array) -> AdanagState:
        weights = Weights(*(tree.scalar(weight, stepsize) for weight in schedule.first))
        return AdanagState(progress, progress.last.point, stepsize, weights)

    def adapt(state: AdanagState, arrival: Arrival) -> AdanagState:
        now = state.weights
        then = schedule.following(tree.scalar(state.progress.count, now), now.tau)
        total = then.a * then.tau * (then.tau - 1)  # A_k
        # A_{k-1} + a_k tau_k, where A_{-1} is 0.
        reached = now.a * now.tau * jnp.where(arrival.first, 1, now.tau)
        allowance = 1 / (total / now.b + (then.b + (then.a * then.tau) ** 2) / total)
        curvature = cocoercive_curvature(arrival.last, arrival.new, arrival.epsilon)
        stepsize = capped(state.stepsize * (reached / total), allowance, curvature)
        return state._replace(stepsize=arrival.usable(stepsize), weights=then)

    def move(state: AdanagState, prox: None) -> tuple[Tree, AdanagState]:
        (x, gradient, _), now = state.progress.last, state.weights
        then = schedule.following(tree.scalar(state.progress.count, now) + 1, now.tau)
        y = tree.add_scaled(x, -state.stepsize, gradient)
        z = tree.add_scaled(state.iterate, -state.stepsize * now.a * now.tau, gradient)
        return tree.mix(1 / then.tau, z, y), state._replace(iterate=z)

    recurrence = Recurrence(begin, adapt, move, schedule.first_product)
    return self_starting("adanag", initial_stepsize, recurrence, needs_value=True)


def _nesterov_weights(k: Any, previous_tau: Any) -> Weights:
    tau = (1 + (1 + 4 * previous_tau**2) ** 0.5) / 2
    a = (1 - 1 / tau) / 2
    return Weights(tau, a, (a * tau) ** 2)


def _plain_schedule() -> _Schedule:
    """tau_k is term k + 2 of Nesterov's sequence. Iteration 0 has its own a and B."""
    terms = [_nesterov_weights(-1, 1.0)]
    for k in range(4):
        terms.append(_nesterov_weights(k, terms[-1].tau))
    tau, (a1, a2, a3) = terms[1].tau, (term.a for term in terms[2:])
    q = 1 / (1 / a3 + 1 / a2**2)
    a = 2 * tau / (tau - 1) / (1 / q - 1 / a1)
    return _Schedule(Weights(tau, a, a * tau * (tau - 1) / 2), _nesterov_weights, tau * q / a)


def _general_schedule(
    tau: Callable[[Any], Any], a: Callable[[Any], Any], first_product: float
) -> _Schedule:
    def following(k: Any, previous_tau: Any) -> Weights:
        surplus = ((tau(k) - 1) / previous_tau) ** 2 / a(k - 1) - 1
        return Weights(tau(k), a(k), (a(k) * tau(k)) ** 2 * surplus)

    return _Schedule(following(0, tau(-1)), following, first_product)


_SCHEDULES = {
    "plain": _plain_schedule(),
    "g12": _general_schedule(
        lambda k: (k + 14) / 12, lambda k: ((k + 3) / (k + 14)) ** 2 / 2, 21 / 802
    ),
    "g_half": _general_schedule(lambda k: 2 * (k + 3) ** 0.5, lambda k: 1 / 2, 2 * 3**0.5 / 5),
}
