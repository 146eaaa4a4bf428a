"""The similar triangles method, and two forms of it for generalised smoothness."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.safe_steps import GORBUNOV_FACTOR, first_gap
from graal_jax.methods.shared.smoothness import (
    Smoothness,
    as_smoothness,
    plain,
    require_affine,
    require_subquadratic,
)
from graal_jax.prox import Prox
from graal_jax.prox.proximal import proximal_step


@stored_as("similar_triangles")
class TrianglesState(NamedTuple):
    """The state after k iterations."""

    count: Array  # type: ignore[assignment]  # k
    iterate: Tree  # z_k, which takes the long steps
    average: Tree  # x_k, the output
    stepsize: Array  # t; the step of z is a t
    weight_sum: Array  # the sum of the weights a so far

    def output(self) -> Tree:
        return self.average


def agd(stepsize: ArrayLike) -> optax.GradientTransformationExtraArgs:
    """Nesterov's accelerated gradient descent, as the similar triangles method. It takes a prox.

    One evaluation an iteration, and no values.

    Proven for convex, L-smooth f and a stepsize t <= 1 / L: a gap of at most
    2 R^2 / (t (k + 1)^2) at `gj.eval_params` after k steps, where R = |x_0 - x*|.

    Args:
      stepsize: t; 1 / L is the textbook's.

    Reference:
      Gasnikov and Nesterov, "Universal fast gradient method for stochastic composite optimization
      problems", 2016.
    """
    checks.require_positive("stepsize", stepsize)
    stepsize = plain(stepsize)

    def advance(
        state: TrianglesState, y: Evaluation, prox: Prox | None
    ) -> tuple[Tree, TrianglesState]:
        return _iterate(state, y, tree.scalar(stepsize, y.point), _nesterov_weight, prox=prox)

    return as_transformation("agd", _init, advance, takes_prox=True)


def l0l1_stm(
    smoothness: Smoothness | ArrayLike, *, running_max: bool = True
) -> optax.GradientTransformationExtraArgs:
    """The similar triangles method with the stepsize 0.2836 / (L0 + L1 |gradient|).

    One evaluation an iteration, and no values.

    Proven for convex, (L0, L1)-smooth f, with `running_max`: a gap of at most
    7.06 L0 (1 + L1 R exp(L1 R)) R^2 / (k (k + 3)) at `gj.eval_params`, where R = |x_0 - x*|. The
    recurrence and the bound are reconstructed.

    Args:
      smoothness: `gj.Smoothness(l0, l1)`, or the number L.
      running_max: use the largest gradient norm so far (STM-Max), so that the stepsize never
        grows. False uses the latest: a heuristic, often much faster. The literature calls both
        (L0, L1)-STM.

    Reference:
      Gorbunov et al., "Methods for convex (L0, L1)-smooth optimization: clipping, acceleration,
      and adaptivity", arXiv:2409.14989.
    """
    ell = as_smoothness(smoothness)
    require_affine("l0l1_stm", ell)
    checks.require_choice("running_max", running_max, (False, True))

    def advance(state: TrianglesState, y: Evaluation) -> tuple[Tree, TrianglesState]:
        stepsize = GORBUNOV_FACTOR / ell(tree.norm(y.gradient))
        if running_max:
            stepsize = jnp.where(state.count == 0, stepsize, jnp.minimum(stepsize, state.stepsize))
        return _iterate(state, y, stepsize, _linear_weight)

    return as_transformation("l0l1_stm", _init, advance)


def li_nag(
    smoothness: Smoothness | ArrayLike, *, radius: ArrayLike, initial_gap: ArrayLike | None = None
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's method with one stepsize that is safe for every gradient it can meet.

    With G a bound on those gradients and L = ell(2 G), the stepsize is
    t = min(1 / (16 L^2), 1 / (2 L)). It can be so small that the method hardly moves. One
    evaluation an iteration, and no values.

    Proven for convex f and an ell that grows more slowly than s^2: a gap of at most
    4 (f(x_0) - f* + R^2) / (t k^2 + 4) at `gj.eval_params`, where R = |x_0 - x*|. The stepsize is
    that of the paper's Theorem 4.4; the bound is reconstructed.

    Args:
      smoothness: a `gj.Smoothness`, or the number L.
      radius: an upper bound on R.
      initial_gap: an upper bound on f(x_0) - f*. None takes |g(x_0)| `radius`.

    Reference:
      Li et al., "Convex and non-convex optimization under generalized smoothness",
      arXiv:2306.01264, 2023.
    """
    ell = as_smoothness(smoothness)
    require_subquadratic("li_nag", ell)
    checks.require_positive("radius", radius)
    if initial_gap is not None:
        checks.require_positive("initial_gap", initial_gap, or_zero=True)
    radius, initial_gap = plain(radius), plain(initial_gap)

    def safe_stepsize(gradient: Tree) -> Array:
        s = tree.norm(gradient)
        energy = first_gap(initial_gap, s, radius) + tree.scalar(radius, s) ** 2
        # The least G with G >= 8 sqrt(ell(2 G) energy) has psi(G / 2) = 8 energy.
        lipschitz = ell(2 * jnp.maximum(s, 2 * ell.psi_inverse(8 * energy)))
        return jnp.minimum((0.25 / lipschitz) ** 2, 0.5 / lipschitz)

    def advance(state: TrianglesState, y: Evaluation) -> tuple[Tree, TrianglesState]:
        t = control.cond(
            state.count == 0, lambda: safe_stepsize(y.gradient), lambda: state.stepsize
        )
        _, moved = _iterate(state, y, t, _nesterov_weight)
        x = tree.add_scaled(y.point, -t, y.gradient)
        # The paper's A starts at 1 / t, and its B is our sum.
        a = _nesterov_weight(moved)
        share = a * t / (1 + (moved.weight_sum + a) * t)
        return tree.mix(share, moved.iterate, x), moved._replace(average=x)

    return as_transformation("li_nag", _init, advance)


def _init(x0: Tree) -> TrianglesState:
    return TrianglesState(jnp.int32(0), x0, x0, tree.scalar(0, x0), tree.scalar(0, x0))


def _nesterov_weight(state: TrianglesState) -> Array:
    return (1 + jnp.sqrt(1 + 4 * state.weight_sum)) / 2


def _linear_weight(state: TrianglesState) -> Array:
    return tree.scalar(state.count, state.weight_sum) / 2 + 1


def _iterate(
    state: TrianglesState,
    y: Evaluation,
    stepsize: Array,
    weight: Callable[[TrianglesState], Array],
    prox: Prox | None = None,
) -> tuple[Tree, TrianglesState]:
    """Step z along the gradient at y, average it into x, and return the next y."""
    z, x = control.select(state.count == 0, (y.point, y.point), (state.iterate, state.average))
    a = weight(state)
    z = proximal_step(prox, z, y.gradient, a * stepsize)
    x = tree.mix(a / (state.weight_sum + a), z, x)
    state = TrianglesState(optax.safe_increment(state.count), z, x, stepsize, state.weight_sum + a)
    a = weight(state)
    return tree.mix(a / (state.weight_sum + a), z, x), state
