"""Gradient descent with the stepsizes of Barzilai and Borwein (1988)."""

from typing import Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.adaptation import directional_curvature
from graal_jax.methods.shared.curvature import secant_curvature
from graal_jax.methods.shared.self_starting import (
    Arrival,
    Recurrence,
    Startup,
    latest_iterate,
    self_starting,
)


@stored_as("barzilai_borwein")
class BarzilaiBorweinState(NamedTuple):
    progress: Startup
    stepsize: Array

    def output(self) -> Tree:
        return latest_iterate(self)


def barzilai_borwein(
    initial_stepsize: ArrayLike | None = None, *, rule: Literal["short", "long"] = "short"
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose stepsize fits the secant equation, with no line search.

    One evaluation an iteration, and no values. It converges on strongly convex quadratics, though
    not monotonically. Beyond them it is a heuristic: often fast, but it can cycle or diverge.

    Ours: where the last step showed no positive curvature, the stepsize doubles.

    Args:
      initial_stepsize: that of the first step. None spends an evaluation or a few on probing the
        curvature.
      rule: with s the last step and y the change of the gradient over it, "short" is
        <s, y> / <y, y> and "long" is <s, s> / <s, y>.

    Reference:
      Barzilai and Borwein, "Two-point step size gradient methods", 1988.
    """
    checks.require_choice("rule", rule, ("short", "long"))

    def adapt(state: BarzilaiBorweinState, arrival: Arrival) -> BarzilaiBorweinState:
        curvature = secant_curvature(arrival.last, arrival.new)
        if rule == "long":
            curvature = directional_curvature(arrival.last, arrival.new, curvature)
        stepsize = jnp.where(curvature > 0, tree.reciprocal(curvature), 2 * state.stepsize)
        return state._replace(stepsize=arrival.usable(stepsize))

    def move(state: BarzilaiBorweinState, prox: None) -> tuple[Tree, BarzilaiBorweinState]:
        x, gradient, _ = state.progress.last
        return tree.add_scaled(x, -state.stepsize, gradient), state

    recurrence = Recurrence(BarzilaiBorweinState, adapt, move, first_product=1.0)
    return self_starting("barzilai_borwein", initial_stepsize, recurrence)
