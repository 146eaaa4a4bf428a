"""Accelerated GRAAL: Algorithm 1 of Borodich and Kovalev (2025)."""

import functools
import warnings
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import first_stepsize, minibatches, stretches
from graal_jax.methods.shared.adaptation import (
    SHRINK_AFTER_NON_FINITE,
    capped,
    coupling_weight,
    has_returned,
)
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import (
    Evaluation,
    blank_evaluation,
    bregman_curvature,
    representable_stepsize,
    secant_curvature,
)
from graal_jax.methods.shared.minibatches import Fallback
from graal_jax.methods.shared.stretches import Launch, StretchState

# The point at which the next gradient is taken: x_0, x-bar or x-tilde.
AT_START, AT_BAR, AT_TILDE = 0, 1, 2

GOLDEN_RATIO = (1 + 5**0.5) / 2

_SHORTEST_STRETCH = 20  # iterations


def largest_gamma(theta: Any) -> Any:
    """The largest growth rate that eq. 19 admits. It is positive if theta > `GOLDEN_RATIO`."""
    t = theta / (1 + theta)
    return (t + t**2 - 1) / (2 + 2 * t**2)


def matching_nu(theta: Any, gamma: Any) -> Any:
    """The nu that solves the first relation of eq. 19."""
    return gamma / (4 * theta * (1 + gamma) ** 2)


def admissible(theta: Any, gamma: Any, nu: Any) -> Any:
    """Whether Theorem 1 holds. Its proof uses the first relation only as an upper bound on nu."""
    gamma_fits = (gamma > 0) & (gamma <= checks.TYPING_SLACK * largest_gamma(theta))
    return (
        gamma_fits & (nu > 0) & (4 * nu * theta * (1 + gamma) ** 2 <= checks.TYPING_SLACK * gamma)
    )


@stored_as("accelerated_graal")
class AcceleratedState(NamedTuple):
    """The state after K complete iterations, that is, once x-tilde_K has been evaluated."""

    count: Array  # type: ignore[assignment]  # K
    phase: Array  # AT_START, AT_BAR or AT_TILDE
    iterate: Tree  # x_K while x-bar_{K+1} is awaited, then x_{K+1}
    average: Tree  # x-bar_K, the output
    last: Evaluation  # the latest finite evaluation
    stepsize: Array  # eta_K
    previous_stepsize: Array  # eta_{K-1}
    stepsize_sum: Array  # H_K
    previous_stepsize_sum: Array  # H_{K-1}
    beta: Array  # beta_K
    curvature: Array  # 1 / lambda_K
    bar_curvature: Array  # 1 / Lambda(x-bar_{K+1}; x-tilde_K)
    initial_term: Array  # (1 + gamma theta) eta_0^2 |g(x_0)|^2, for Corollary 1
    certified: Array  # whether Corollary 1 applies to this run
    fallback: Fallback  # for minibatches

    @property
    def noisy(self) -> Array:
        return self.fallback.noise.is_shown

    @property
    def ignores_structure(self) -> bool:
        return True

    def output(self) -> Tree:
        return self.average

    def anew(self, anchor: Evaluation, stepsize: Array) -> "AcceleratedState":
        """The state that is about to take in `anchor` as its x_0."""
        return self._replace(
            count=jnp.int32(0),
            phase=jnp.int32(AT_START),
            average=anchor.point,
            last=anchor,
            stepsize=stepsize,
        )

    def overruled(self, iterate: Tree, answer: Tree, stepsize: Array) -> "AcceleratedState":
        """The state after a step that is not the algorithm's."""
        void = jnp.zeros_like(self.certified)
        return self._replace(iterate=iterate, average=answer, stepsize=stepsize, certified=void)


def accelerated_graal(
    initial_stepsize: ArrayLike | None = 1e-10,
    *,
    theta: ArrayLike = 3.0,
    gamma: ArrayLike | None = None,
    nu: ArrayLike | None = None,
    curvature: Literal["bregman", "secant"] = "bregman",
    restart: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Accelerated GRAAL, exactly as in its paper.

    Nesterov acceleration with a stepsize that follows the local curvature and may grow by the
    factor 1 + gamma in every iteration. An iteration costs one evaluation when the stepsize has
    just grown by that factor, and two otherwise. The state holds six parameter-sized vectors, or
    seven with `initial_stepsize=None` or `restart`.

    The answer is `gj.eval_params(state, params)`. Two rates are proven for it, in exact arithmetic,
    for convex f with a minimiser x* and constants that satisfy eq. 19. Let R = |x_0 - x*|.

    Corollary 2: if the gradient g is L-Lipschitz and eta_0 L <= 1, the iterations that reach a gap
    of eps number

        O(1 + sqrt(L R^2 / eps) + log(1 / (eta_0 L))).

    Corollary 3: if f is twice continuously differentiable with |Hessian| <= L0 + L1 |g|, and
    eta_0 L0 exp(L1 R) <= 1, they number

        O(1 + sqrt(L0 R^2 / eps) + (L1 R)^3 + (1 + (L1 R)^2) log(1 / (eta_0 L0))).

    The method cannot check these conditions on eta_0. The default meets the first if L <= 1e10, and
    the second if L1 R + log(L0) <= 23. `initial_stepsize=None` is not proven to meet either.

    Ours, for floating point only: a curvature estimate lost to rounding gives way to the secant
    one, the stepsize is kept within the dtype's range, and after a non-finite evaluation the
    method starts again from x-bar with a tenth of the stepsize.

    On minibatches it notices the noise, and from then on takes the steps of DoG. That is a
    heuristic of ours with no certificate; `state.noisy` says whether it has happened. It cannot
    happen if the same point always gets the same gradient.

    Args:
      initial_stepsize: eta_0. Each decade too small costs about 24 evaluations; one that is too
        large can cost far more. None takes about a tenth of the inverse curvature at the start,
        which costs two or three evaluations.
      theta: the extrapolation. The proof needs it to exceed the golden ratio.
      gamma: the growth rate of the stepsize. None takes the largest that eq. 19 admits.
      nu: the weight of the curvature in the stepsize rule. None takes it from eq. 19.
      curvature: "bregman" is the paper's estimate and needs `value=` in each update. "secant"
        uses gradients alone; it is the same on quadratics, and not proven beyond them.
      restart: start again from x-bar when the momentum points uphill, <g(x-tilde), x - x-bar> > 0,
        after 20 iterations at least. The new stepsize is 0.4 over the curvature, or 30 times the
        last if that is less. Each stretch is the paper's algorithm and has its certificate, but no
        rate is proven for the whole.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> fun = lambda x: jnp.sum((x - 1.0) ** 2)
      >>> opt, params = gj.accelerated_graal(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(600):
      ...     value, grads = jax.value_and_grad(fun)(params)
      ...     updates, state = update(grads, state, params, value=value)
      ...     params = optax.apply_updates(params, updates)
      >>> print(gj.eval_params(state, params).round(2))
      [1. 1.]

    Reference:
      Borodich and Kovalev, "Nesterov Finds GRAAL", arXiv:2507.09823, 2025.
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    checks.require_choice("curvature", curvature, ("bregman", "secant"))
    checks.require_choice("restart", restart, (False, True))
    resolved = _resolve_constants(theta, gamma, nu)
    uses_values, probes = curvature == "bregman", initial_stepsize is None
    provable = admissible(*resolved) & uses_values

    def init(x0: Tree) -> AcceleratedState | StretchState:
        eta = tree.scalar(0 if initial_stepsize is None else initial_stepsize, x0)
        state = _initial_state(x0, eta, provable)
        return stretches.init(x0, state) if probes or restart else state

    def advance(state: Any, new: Evaluation, epsilon: float | None = None) -> tuple[Tree, Any]:
        step = functools.partial(_iterate, resolved=resolved, epsilon=epsilon)
        moved: tuple[Tree, Any]
        if probes or restart:
            rule = _restart if restart else None
            moved = stretches.advance(state, new, step, rule, probes, provable)
        else:
            moved = step(state, new)
        return minibatches.advance(state, new, moved)

    return as_transformation("accelerated_graal", init, advance, needs_value=uses_values)


def _initial_state(x0: Tree, eta: Array, certified: Array | bool) -> AcceleratedState:
    zero = jnp.zeros_like(eta)
    return AcceleratedState(
        count=jnp.int32(0),
        phase=jnp.int32(AT_START),
        iterate=x0,
        average=x0,
        last=blank_evaluation(x0),
        stepsize=eta,
        previous_stepsize=eta,
        stepsize_sum=eta,
        previous_stepsize_sum=eta,
        beta=zero + 1,
        curvature=zero,
        bar_curvature=zero,
        initial_term=zero,
        certified=jnp.asarray(certified),
        fallback=minibatches.init(x0),
    )


def _iterate(
    state: AcceleratedState,
    new: Evaluation,
    resolved: tuple[Any, Any, Any],
    epsilon: float | None,
) -> tuple[Tree, AcceleratedState]:
    """Algorithm 1, up to its next evaluation. `epsilon` is the precision of the values, if any."""
    theta, gamma, nu = (tree.scalar(constant, new.point) for constant in resolved)
    grad_norm = tree.norm(new.gradient)
    finite = jnp.isfinite(grad_norm) & jnp.isfinite(new.loss)
    new, grad_norm = control.select(finite, new, state.last), jnp.where(finite, grad_norm, 0)

    # Both terms of line 10 pair x-bar with the point evaluated just before or just after it.
    at_bar = state.phase == AT_BAR
    bar, tilde = control.select(at_bar, (new, state.last), (state.last, new))
    measured = (
        secant_curvature(bar, tilde) if epsilon is None else bregman_curvature(bar, tilde, epsilon)
    )

    started = _start(state, new.point, grad_norm, theta, gamma)
    finished = _finish_iteration(state, measured, grad_norm, gamma, nu)
    current = control.select(state.phase == AT_START, started, finished)
    current = control.select(at_bar, state._replace(bar_curvature=measured), current)
    target, current = _next_point(current, new, tilde.gradient, at_bar, theta, gamma)
    return control.select(finite, (target, current), (state.average, _step_back(state)))


def _start(
    state: AcceleratedState, x0: Tree, grad_norm: Array, theta: Array, gamma: Array
) -> AcceleratedState:
    """Line 3."""
    eta = representable_stepsize(state.stepsize, grad_norm)
    # Traced settings could not be checked: let wrong ones surface as a non-finite point.
    eta = jnp.where((state.stepsize >= 0) & (theta >= 0) & (gamma > 0), eta, jnp.nan)
    is_first_start = state.initial_term == 0
    return state._replace(
        iterate=x0,
        average=x0,
        stepsize=eta,
        previous_stepsize=eta,
        stepsize_sum=eta,
        previous_stepsize_sum=eta,
        beta=jnp.ones_like(eta),
        bar_curvature=jnp.zeros_like(eta),
        initial_term=(1 + gamma * theta) * (eta * grad_norm) ** 2,
        certified=state.certified & (is_first_start | has_returned(x0, state.average)),
    )


def _next_point(
    state: AcceleratedState,
    new: Evaluation,
    tilde_gradient: Tree,
    at_bar: Array,
    theta: Array,
    gamma: Array,
) -> tuple[Tree, AcceleratedState]:
    """Lines 5 to 9. They pause after line 7 when x-bar is a point not yet evaluated."""
    pause = ~at_bar & (state.beta < 1)
    alpha = coupling_weight(state, gamma)
    x = tree.add_scaled(state.iterate, -state.stepsize, tilde_gradient)
    x_bar = control.select(pause, tree.mix(state.beta, new.point, state.average), new.point)
    x_hat = tree.add_scaled(x, theta, tree.sub(x, state.iterate))
    x_tilde = tree.mix(alpha, x_hat, x_bar)
    return control.select(pause, x_bar, x_tilde), state._replace(
        phase=jnp.where(pause, jnp.int32(AT_BAR), jnp.int32(AT_TILDE)),
        iterate=control.select(pause, state.iterate, x),
        last=new,
    )


def _finish_iteration(
    state: AcceleratedState, measured: Array, grad_norm: Array, gamma: Array, nu: Array
) -> AcceleratedState:
    """Lines 10 to 12, with the curvature 1 / lambda, which is 0 where lambda is infinite."""
    curvature = jnp.maximum(state.bar_curvature, measured)
    grown = (1 + gamma) * state.stepsize
    allowance = nu * tree.divide(state.previous_stepsize_sum, state.previous_stepsize)
    eta = representable_stepsize(capped(grown, allowance, curvature), grad_norm)
    total = state.stepsize_sum + eta
    beta = tree.divide(tree.divide(eta, total), coupling_weight(state, gamma))
    return state._replace(
        count=optax.safe_increment(state.count),
        average=state.last.point,
        stepsize=eta,
        previous_stepsize=state.stepsize,
        stepsize_sum=total,
        previous_stepsize_sum=state.stepsize_sum,
        # On the growth branch beta is 1 by algebra, but not after rounding.
        beta=jnp.where(eta >= grown, 1, jnp.minimum(beta, 1)),
        curvature=curvature,
        bar_curvature=jnp.zeros_like(curvature),
    )


def _step_back(state: AcceleratedState) -> AcceleratedState:
    """Start again from x-bar. Corollary 1 survives only if that is still x_0, as for K <= 1."""
    unmoved = state.count <= 1
    shrink = jnp.where(state.phase == AT_START, 1, SHRINK_AFTER_NON_FINITE)
    return state._replace(
        count=jnp.where(unmoved, 0, state.count),
        phase=jnp.int32(AT_START),
        stepsize=shrink * state.stepsize,
        certified=state.certified & unmoved,
    )


def _restart(run: AcceleratedState, new: Evaluation) -> Launch:
    """From the newest x-bar, once the momentum x - x-bar points uphill at x-tilde."""
    uphill = tree.dot(new.gradient, tree.sub(run.iterate, run.last.point)) > 0
    now = uphill & (run.phase == AT_TILDE) & (run.count >= _SHORTEST_STRETCH)
    grown = first_stepsize.MOST_GROWTH * run.stepsize
    stepsize = capped(grown, first_stepsize.MOST_PRODUCT, run.curvature)
    return Launch(now, run.last, first_stepsize.begin(stepsize, False))


def _resolve_constants(theta: Any, gamma: Any, nu: Any) -> tuple[Any, Any, Any]:
    checks.require_positive("theta", theta, or_zero=gamma is not None and nu is not None)
    if gamma is None:
        if checks.is_concrete(theta) and float(theta) <= GOLDEN_RATIO:
            raise ValueError(
                f"No `gamma` satisfies eq. 19 for theta={theta}. Take `theta` above the golden "
                "ratio 1.618, or give `gamma` yourself and do without the guarantee."
            )
        gamma = largest_gamma(theta)
    checks.require_positive("gamma", gamma)
    nu = matching_nu(theta, gamma) if nu is None else nu
    checks.require_positive("nu", nu)
    if checks.is_concrete(theta, gamma, nu):
        theta, gamma, nu = float(theta), float(gamma), float(nu)
        if not admissible(theta, gamma, nu):
            warnings.warn(
                f"theta={theta:g}, gamma={gamma:g} and nu={nu:g} break eq. 19 of the paper, so the "
                "convergence guarantee is gone. Leave `gamma` and `nu` at None to keep it.",
                stacklevel=3,
            )
    return theta, gamma, nu
