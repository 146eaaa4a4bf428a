"""Adaptive gradient descent of Malitsky and Mishchenko (2020, 2024), and its momentum heuristic."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.adaptation import capped
from graal_jax.methods.shared.curvature import lipschitz_curvature
from graal_jax.methods.shared.self_starting import (
    Arrival,
    Recurrence,
    Startup,
    latest_iterate,
    self_starting,
)
from graal_jax.prox import Prox
from graal_jax.prox.proximal import proximal_step

# The 2020 rule allows any second stepsize if the gradient did not change. We allow this factor.
_BLIND_GROWTH = 10


@stored_as("adgd")
class AdgdState(NamedTuple):
    """The state once x_k has been evaluated."""

    progress: Startup
    stepsize: Array  # lambda_k
    stepsize_growth: Array  # theta_k = lambda_k / lambda_{k-1}

    def output(self) -> Tree:
        return latest_iterate(self)


@stored_as("adgd_accelerated")
class AdgdAcceleratedState(NamedTuple):
    """The state once x_k has been evaluated."""

    progress: Startup
    landing: Tree  # y_{k+1}, the end of the gradient step
    stepsize: Array  # lambda_k
    stepsize_growth: Array  # theta_k
    convexity: Array  # mu_k, the estimate of strong convexity; 0 until there is one
    convexity_growth: Array  # Theta_k

    def output(self) -> Tree:
        return latest_iterate(self)


def adgd(
    initial_stepsize: ArrayLike | None = None, *, rule: Literal["2020", "2024"] = "2024"
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose stepsize follows |x_k - x_{k-1}| / |g_k - g_{k-1}|.

    One evaluation an iteration, and no values.

    Proven for convex f with a locally Lipschitz gradient: a gap of O(1 / k), at a weighted average
    of the iterates ("2020") or at the best of them ("2024"). The answer is the last iterate. The
    rules are the authors'; the constants of the bounds that we test are reconstructed.

    Args:
      initial_stepsize: lambda_0. None spends an evaluation or a few on probing the curvature.
      rule: "2024" (AdProxGD) allows longer steps and takes a prox. "2020" is the original.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, 0.25])) ** 2)
      >>> result = gj.minimize(fun, jnp.zeros(2), method=gj.adgd(), prox=gj.prox.l1(1.0))
      >>> print(f"{result.params[0]:.3f}", result.params[1] == 0)
      1.500 True

    References:
      Malitsky and Mishchenko, "Adaptive gradient descent without descent", 2020.
      Malitsky and Mishchenko, "Adaptive proximal gradient method for convex optimization",
      arXiv:2308.02261, 2024.
    """
    checks.require_choice("rule", rule, ("2020", "2024"))
    original = rule == "2020"

    def begin(progress: Startup, stepsize: Array) -> AdgdState:
        return AdgdState(progress, stepsize, jnp.full_like(stepsize, 1 / 3))

    def adapt(state: AdgdState, arrival: Arrival) -> AdgdState:
        curvature = lipschitz_curvature(arrival.last, arrival.new)
        if original:
            stepsize = _original_rule(state, curvature, arrival.first, memory=1)
        else:
            stepsize = _proximal_rule(state, curvature)
        stepsize = arrival.usable(stepsize)
        growth = tree.divide(stepsize, state.stepsize)
        return state._replace(stepsize=stepsize, stepsize_growth=growth)

    def move(state: AdgdState, prox: Prox | None) -> tuple[Tree, AdgdState]:
        x, gradient, _ = state.progress.last
        return proximal_step(prox, x, gradient, state.stepsize), state

    recurrence = Recurrence(begin, adapt, move, first_product=0.5 if original else 1.0)
    name = 'adgd(rule="2020")' if original else "adgd"
    return self_starting(name, initial_stepsize, recurrence, takes_prox=not original)


def adgd_accelerated(
    initial_stepsize: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """AdGD with Nesterov's momentum for strongly convex f, whose modulus it also estimates.

    One evaluation an iteration, and no values. It is the authors' heuristic: no rate is proven,
    nor even convergence.

    Args:
      initial_stepsize: lambda_0. None spends an evaluation or a few on probing the curvature.

    Reference:
      Malitsky and Mishchenko, "Adaptive gradient descent without descent", 2020.
    """

    def begin(progress: Startup, stepsize: Array) -> AdgdAcceleratedState:
        zero = jnp.zeros_like(stepsize)
        return AdgdAcceleratedState(progress, progress.last.point, stepsize, zero, zero, zero)

    def adapt(state: AdgdAcceleratedState, arrival: Arrival) -> AdgdAcceleratedState:
        curvature = lipschitz_curvature(arrival.last, arrival.new)
        stepsize = arrival.usable(_original_rule(state, curvature, arrival.first, memory=0.5))
        known = state.convexity > 0
        grown = jnp.sqrt(1 + state.convexity_growth / 2) * state.convexity
        mu = jnp.where(known, jnp.minimum(grown, curvature / 2), curvature / 2)
        # An estimate of 0 could never grow again.
        mu = jnp.where(curvature > 0, mu, state.convexity)
        return state._replace(
            stepsize=stepsize,
            stepsize_growth=tree.divide(stepsize, state.stepsize),
            convexity=mu,
            # The authors set mu_0 = 1 / lambda_0.
            convexity_growth=jnp.where(
                known, tree.divide(mu, state.convexity), mu * state.stepsize
            ),
        )

    def move(state: AdgdAcceleratedState, prox: None) -> tuple[Tree, AdgdAcceleratedState]:
        x, gradient, _ = state.progress.last
        root = tree.sqrt(state.stepsize * state.convexity)
        momentum = jnp.where((root > 0) & (root < 1), (1 - root) / (1 + root), 0)
        y = tree.add_scaled(x, -state.stepsize, gradient)
        target = tree.add_scaled(y, momentum, tree.sub(y, state.landing))
        # They also set y_1 = x_0.
        return target, state._replace(landing=control.select(state.progress.count == 0, x, y))

    recurrence = Recurrence(begin, adapt, move, first_product=0.5)
    return self_starting("adgd_accelerated", initial_stepsize, recurrence)


def _original_rule(
    state: AdgdState | AdgdAcceleratedState, curvature: Array, first: Array, memory: float
) -> Array:
    """min(sqrt(1 + memory theta) lambda, 1 / (2 L)), with theta_0 infinite."""
    growth = jnp.sqrt(1 + memory * state.stepsize_growth)
    informed = jnp.where(
        first, 0.5 * tree.reciprocal(curvature), capped(growth * state.stepsize, 0.5, curvature)
    )
    blind = jnp.where(first, _BLIND_GROWTH, jnp.minimum(growth, _BLIND_GROWTH)) * state.stepsize
    return jnp.where(curvature > 0, informed, blind)


def _proximal_rule(state: AdgdState, curvature: Array) -> Array:
    """lambda min(sqrt(2/3 + theta), 1 / sqrt(2 lambda^2 L^2 - 1)), with no square to overflow."""
    product = 2**0.5 * state.stepsize * curvature
    excess = tree.sqrt(product - 1) * tree.sqrt(product + 1)
    return state.stepsize * capped(jnp.sqrt(2 / 3 + state.stepsize_growth), 1, excess)
