"""The two accelerated methods of Tyurin (2025) for generalised smoothness."""

import math
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import safe_steps
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.smoothness import (
    Smoothness,
    as_smoothness,
    plain,
    require_subquadratic,
    shape_of,
)
from graal_jax.prox import Prox


@stored_as("tyurin")
class TyurinState(NamedTuple):
    """The state while y_k is awaited. It is the output."""

    count: Array  # type: ignore[assignment]  # k, the accelerated steps taken
    iterate: Tree  # u_{k-1}, which takes the long steps
    stepsize: Array  # gamma_{k-1}, or that of the latest plain gradient step
    long_stepsize: Array  # alpha_{k-1} / Gamma_{k-1}, for u's step along the gradient at y_k
    gap_bound: Array  # Gamma_k radius^2, which bounds f(y_k) - f* once k > 0
    warm_stepsize_sum: Array  # over the plain gradient steps

    def output(self) -> None:
        return None


def tyurin_agd(
    smoothness: Smoothness | ArrayLike,
    *,
    radius: ArrayLike,
    initial_gap: ArrayLike | None = None,
    domain: Prox | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Tyurin's Algorithm 2: acceleration with a stepsize that rises towards 1 / ell(0).

    One evaluation an iteration, and no values. The schedule depends only on the arguments and the
    first gradient.

    Proven for convex f and an ell that grows more slowly than s^2: O(sqrt(ell(0) / eps) `radius`)
    iterations reach a gap of eps, plus terms free of eps. `state.gap_bound` bounds the gap at every
    step. The recurrence and the bound are reconstructed.

    Args:
      smoothness: a `gj.Smoothness`, or the number L.
      radius: an upper bound on |x_0 - x*|. The cost grows about linearly with it.
      initial_gap: an upper bound on f(x_0) - f*; the paper's Gamma_0 is 2 `initial_gap` /
        `radius`^2. The cost grows with its logarithm. None takes |g(x_0)| `radius`.
      domain: a constraint from `gj.prox` that is the closure of the domain of f. It only keeps the
        iterates where f is defined: the minimiser must lie inside, with a gradient of 0.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> method = gj.tyurin_agd(gj.Smoothness(1.0, 1.0), radius=5.0)
      >>> print(gj.run(jnp.cosh, 5.0, method=method, num_evals=500).value.round(4))
      1.0

    Reference:
      Tyurin, "Near-optimal convergence of accelerated gradient methods under generalized and
      (L0, L1)-smoothness", arXiv:2508.06884, 2025.
    """
    ell = as_smoothness(smoothness)
    require_subquadratic("tyurin_agd", ell)
    _check_region(radius, domain)
    if initial_gap is not None:
        checks.require_positive("initial_gap", initial_gap)
    radius, initial_gap = plain(radius), plain(initial_gap)

    def advance(state: TyurinState, y: Evaluation) -> tuple[Tree, TyurinState]:
        first = 2 * safe_steps.first_gap(initial_gap, tree.norm(y.gradient), radius)
        bound = jnp.where(state.count == 0, first, state.gap_bound)
        gamma = 1 / ell(4 * ell.psi_inverse(bound))
        return _accelerate(state._replace(gap_bound=bound), y, gamma, radius, domain)

    return as_transformation("tyurin_agd", _init, advance)


def tyurin_warm_agd(
    smoothness: Smoothness | ArrayLike,
    *,
    radius: ArrayLike,
    warm_gap: ArrayLike | None = None,
    lower_bound: ArrayLike | None = None,
    gradient_bound: ArrayLike | None = None,
    domain: Prox | None = None,
) -> optax.GradientTransformationExtraArgs:
    """Tyurin's Algorithm 1: gradient descent, then acceleration with the stepsize 1 / (2 ell(0)).

    It switches once the gap is at most `warm_gap` / 2. One evaluation an iteration; it needs
    `value=` only with a `lower_bound`.

    Proven for convex f and any ell: k steps after the switch the gap is at most
    18 ell(0) `radius`^2 / k^2, for the default `warm_gap`, and `state.gap_bound` bounds it too. The
    recurrence and the bound are reconstructed.

    Ours: the default `warm_gap` for an ell that outgrows s^2, and a test for the switch that needs
    no f*. That test is cautious, and can take a hundred times as many gradient steps.

    Args:
      smoothness: a `gj.Smoothness`, or the number L.
      radius: an upper bound on |x_0 - x*|.
      warm_gap: delta. None takes the largest that the proof admits, L0 / (64 L1^2) for (L0, L1),
        but no more than ell(0) `radius`^2 / 64.
      lower_bound: a lower bound on f*, best f* itself, which lets the switch come sooner.
      gradient_bound: M, a bound on the gradient norm within 2 `radius` of the minimiser. It is
        needed only if ell outgrows s^2.
      domain: as in `tyurin_agd`.

    Reference:
      As for `tyurin_agd`.
    """
    ell = as_smoothness(smoothness)
    _check_region(radius, domain)
    checks.require_finite("lower_bound", lower_bound)
    _check_warm_gap(ell, warm_gap, gradient_bound)
    radius, warm_gap, lower_bound, gradient_bound = map(
        plain, (radius, warm_gap, lower_bound, gradient_bound)
    )

    def init(x0: Tree) -> TyurinState:
        delta = warm_gap
        if delta is None:
            delta = jnp.minimum(_largest_warm_gap(ell, gradient_bound), ell.l0 * radius**2 / 64)
        return _init(x0)._replace(gap_bound=tree.scalar(delta, x0))

    def advance(
        state: TyurinState, y: Evaluation, epsilon: float = 0.0
    ) -> tuple[Tree, TyurinState]:
        grad_norm = tree.norm(y.gradient)
        t = safe_steps.safe_stepsize("tyurin", ell, grad_norm)
        total = state.warm_stepsize_sum + t
        gap = safe_steps.gap_bound(y.loss, grad_norm, total, radius, lower_bound)
        warm = (state.count > 0) | (gap <= state.gap_bound / 2)
        descended = state._replace(stepsize=t, warm_stepsize_sum=total)
        return control.select(
            warm,
            _accelerate(state, y, 0.5 / tree.scalar(ell.l0, t), radius, domain),
            (tree.add_scaled(y.point, -t, y.gradient), descended),
        )

    return as_transformation("tyurin_warm_agd", init, advance, needs_value=lower_bound is not None)


def _init(x0: Tree) -> TyurinState:
    zero = tree.scalar(0, x0)
    return TyurinState(jnp.int32(0), x0, zero, zero, zero, zero)


def _accelerate(
    state: TyurinState, y: Evaluation, gamma: Array, radius: Any, domain: Prox | None
) -> tuple[Tree, TyurinState]:
    """Finish iteration k - 1 with the gradient at y_k, and take iteration k as far as y_{k+1}."""
    u = tree.add_scaled(state.iterate, -state.long_stepsize, y.gradient)
    u = control.select(state.count == 0, y.point, u if domain is None else domain(u, 0.0))
    big_gamma = state.gap_bound / tree.scalar(radius, gamma) ** 2
    alpha = tree.sqrt(gamma) * tree.sqrt(big_gamma)
    move = tree.add_scaled(tree.scale(alpha, tree.sub(u, y.point)), -gamma, y.gradient)
    return tree.add_scaled(y.point, 1 / (1 + alpha), move), state._replace(
        count=optax.safe_increment(state.count),
        iterate=u,
        stepsize=gamma,
        long_stepsize=tree.divide(alpha, big_gamma),
        gap_bound=state.gap_bound / (1 + alpha),
    )


def _psi_falls(ell: Smoothness) -> bool:
    return shape_of(ell).peak < math.inf if ell.power is None else ell.power > 2


def _largest_warm_gap(ell: Smoothness, gradient_bound: Any) -> Any:
    """The largest delta below which the gradient is so small that ell is at most 2 ell(0)."""
    doubling, peak, _ = shape_of(ell)
    if not _psi_falls(ell):
        return doubling**2 / (64 * ell.l0)
    # Past its peak psi must stay above delta for as far as the gradient can reach.
    reach = jnp.maximum(2 * gradient_bound / peak, 1) ** np.linspace(0, 1, 257)
    near = jnp.minimum(ell.psi(jnp.minimum(peak, doubling / 4)), ell.psi(peak) / 2)
    return jnp.minimum(near, jnp.min(ell.psi(peak * reach)))


def _check_region(radius: Any, domain: Prox | None) -> None:
    checks.require_positive("radius", radius)
    if domain is not None and not isinstance(domain, Prox):
        raise TypeError(
            f"`domain` must be a constraint such as `gj.prox.box(0, 1)`, but it is {domain!r}."
        )


def _check_warm_gap(ell: Smoothness, warm_gap: Any, gradient_bound: Any) -> None:
    if gradient_bound is not None:
        checks.require_positive("gradient_bound", gradient_bound)
    elif _psi_falls(ell):
        raise ValueError(
            f"{ell} outgrows s^2, so a small gap does not imply a small gradient. Pass "
            "`gradient_bound`, a bound on the gradient norm within 2 `radius` of the minimiser."
        )
    if warm_gap is None:
        return
    checks.require_positive("warm_gap", warm_gap)
    if not checks.is_concrete(ell, warm_gap, gradient_bound):
        return
    with jax.ensure_compile_time_eval():
        largest = float(_largest_warm_gap(ell, gradient_bound))
    if float(warm_gap) > 1.001 * largest:
        warnings.warn(
            f"`warm_gap` is {float(warm_gap):g}, above the {largest:.3g} that the proof admits, so "
            "the convergence guarantee is gone. Leave it at None to keep it.",
            stacklevel=3,
        )
