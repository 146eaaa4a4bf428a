"""Gradient descent with a stepsize that is given, or that follows from known smoothness."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.safe_steps import RULES, require_rule, safe_stepsize
from graal_jax.methods.shared.smoothness import Smoothness, as_smoothness, plain


@stored_as("gd")
class GdState(NamedTuple):
    stepsize: Array  # that of the latest step

    def output(self) -> None:
        return None


def gd(stepsize: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Gradient descent with a constant stepsize.

    One evaluation an iteration, and no values.

    Proven for convex, L-smooth f and a stepsize t <= 1 / L: a gap of at most R^2 / (2 t k) after
    k steps, where R = |x_0 - x*|.

    Args:
      stepsize: t; 1 / L is the textbook's.

    Reference:
      Eqs. 2 and 3 of Borodich and Kovalev, arXiv:2507.09823.
    """
    checks.require_positive("stepsize", stepsize)
    stepsize = plain(stepsize)
    return _descent("gd", lambda gradient: tree.scalar(stepsize, gradient))


def generalized_gd(
    smoothness: Smoothness | ArrayLike,
    *,
    rule: Literal[
        "tyurin", "vankov_optimal", "vankov_simplified", "vankov_clipped", "gorbunov"
    ] = "tyurin",
) -> optax.GradientTransformationExtraArgs:
    """Gradient descent whose stepsize t shortens as the gradient norm s grows.

    One evaluation an iteration, and no values.

    Proven for convex f with this `smoothness`: the value, the gradient norm and the distance to a
    minimiser never rise, and the gap at x_k is at most R^2 / (2 (t_0 + ... + t_k)), where
    R = |x_0 - x*|. That is O(L0 R^2 / k) once the gradient is small. Vankov's stepsizes follow a
    third-party implementation; the other two, and the bound, are reconstructed.

    Args:
      smoothness: a `gj.Smoothness`, or the number L.
      rule: "tyurin" is the mean of 1 / ell over [s, 2 s], for any ell. The rest are for (L0, L1):
        "vankov_optimal" is the same, "vankov_simplified" is 1 / (L0 + 1.5 L1 s), "vankov_clipped"
        is 1 / max(2 L0, 3 L1 s), and "gorbunov" is 0.2836 / (L0 + L1 s).

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> method = gj.generalized_gd(gj.Smoothness(1.0, 1.0))
      >>> print(gj.minimize(jnp.cosh, 30.0, method=method).value)
      1.0

    References:
      Tyurin, "Toward a unified theory of gradient descent under generalized smoothness", 2025.
      Vankov et al., arXiv:2410.10800. Gorbunov et al., arXiv:2409.14989.
    """
    ell = as_smoothness(smoothness)
    require_rule(rule, RULES, ell)
    return _descent("generalized_gd", lambda g: safe_stepsize(rule, ell, tree.norm(g)))


def _descent(
    name: str, stepsize_at: Callable[[Tree], Array]
) -> optax.GradientTransformationExtraArgs:
    def init(x0: Tree) -> GdState:
        return GdState(tree.scalar(0, x0))

    def advance(state: GdState, new: Evaluation) -> tuple[Tree, GdState]:
        stepsize = stepsize_at(new.gradient)
        return tree.add_scaled(new.point, -stepsize, new.gradient), GdState(stepsize)

    return as_transformation(name, init, advance)
