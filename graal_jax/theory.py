"""The guarantees of the GRAAL methods, as functions to evaluate along a run.

Equations and theorems are numbered as in Borodich and Kovalev, "Nesterov Finds GRAAL",
arXiv:2507.09823. All of them assume a convex, differentiable objective f with gradient g, and exact
arithmetic. D(x; z) = f(x) - f(z) - <g(z), x - z> is the Bregman divergence.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.tree import Tree
from graal_jax.drivers.run import run
from graal_jax.methods.accelerated_graal import (
    AT_BAR,
    AT_START,
    AcceleratedState,
    accelerated_graal,
    admissible,
    largest_gamma,
    matching_nu,
)
from graal_jax.methods.lbfgs import guard as guards
from graal_jax.methods.lbfgs.steps import LbfgsState
from graal_jax.methods.proximal_graal import ProximalGraalState
from graal_jax.methods.shared.best import value_rounding
from graal_jax.methods.shared.states import method_states
from graal_jax.methods.shared.stretches import StretchState
from graal_jax.solver.result import Result, Trace
from graal_jax.storage.batches import over_batch

__all__ = [
    "Sequences",
    "admissible",
    "certificate",
    "gap_bound",
    "l0_l1_bound",
    "largest_gamma",
    "lyapunov",
    "matching_nu",
    "sequences",
    "smooth_bound",
]

_ROUNDINGS_PER_STEP = 4
_CERTIFIABLE = AcceleratedState, ProximalGraalState, StretchState


def certificate(state: optax.OptState, radius: ArrayLike) -> Array:
    """An upper bound on f(`gj.eval_params(state, params)`) - f*, from the state alone.

    It needs no smoothness constant and no f*. For `accelerated_graal` it is Corollary 1:

        (radius^2 + (1 + gamma theta) eta_0^2 |g(x_0)|^2) / (2 H_{K-1}).

    For `proximal_graal` it is our own bound, on F = f plus the prox's penalty:

        (radius^2 / 2 + eta_0 (F(x_0) - F-bar_K) + |z_0 - x_0|^2 / 6) / (A_K - eta_0).

    After a restart it is that of the latest run, with the radius raised by the distance from the
    start to where that run began. It is never less than one rounding of the objective's value.
    It is inf where nothing is proven: before the first iteration, with constants that break
    eq. 19, with `curvature="secant"`, after the method has stepped back from a non-finite
    evaluation, and once `state.noisy` is true. The state cannot tell if another link of a chain
    changed gradients or updates, nor of noise that it has not yet noticed. The bound holds only
    without either.

    For `guarded_lbfgs` it is the bound that the guard's cut gives, and inf with a prox.

    Args:
      state: that of `accelerated_graal`, `proximal_graal` or `guarded_lbfgs`, alone or in a chain
        or wrapper. A batch of states gives a batch of bounds. Another method, or several, is an
        error.
      radius: an upper bound on the distance from the start to a minimiser.

    Example:
      >>> import graal_jax as gj
      >>> p = gj.problems.worst_case(9)
      >>> result = gj.run(p.fun, p.x0, args=p.args, method=gj.accelerated_graal(), num_evals=400)
      >>> bound = gj.theory.certificate(result.state, radius=3.0)
      >>> print(result.value - p.optimal_value <= bound < 0.05)
      True
    """
    found = method_states(state)
    if len(found) != 1 or not (isinstance(found[0], _CERTIFIABLE) or _is_guarded(found[0])):
        names = [type(method_state).__name__ for method_state in found] or "none of our methods"
        raise ValueError(
            "The certificate is proven for one `accelerated_graal`, `proximal_graal` or "
            f"`guarded_lbfgs`, but `state` holds {names}. Solve with one of those, as in "
            "`method=gj.accelerated_graal()`, and pass `result.state`; or use `gap_bound`."
        )
    checks.require_positive("radius", radius, or_zero=True)
    if _is_guarded(found[0]):
        return _cut_bound(found[0], found[0].guard.origin, radius)
    run, offset = _latest_run(found[0])
    distance = jnp.asarray(radius, run.stepsize.dtype)
    bound_of = _proximal_bound if isinstance(run, ProximalGraalState) else _accelerated_bound
    rounding = jnp.finfo(distance.dtype).eps * jnp.abs(run.last.loss)
    proven = run.certified & (run.count >= 1) & (distance >= 0)
    return jnp.where(proven, jnp.maximum(bound_of(run, distance + offset), rounding), jnp.inf)


def _accelerated_bound(run: AcceleratedState, radius: Array) -> Array:
    return tree.divide(radius**2 + run.initial_term, 2 * run.previous_stepsize_sum)


def _proximal_bound(run: ProximalGraalState, radius: Array) -> Array:
    epsilon = tree.epsilon(radius)
    fall = run.first_total - run.mean_total + value_rounding(run.first_total, epsilon)
    energy = radius**2 / 2 + run.first_stepsize * fall + run.first_step**2 / 6
    weight = run.weight - run.first_stepsize
    bound = jnp.where((weight > 0) & jnp.isfinite(energy), tree.divide(energy, weight), jnp.inf)
    return jnp.maximum(bound + 2 * run.rounding_loss, epsilon * jnp.abs(run.mean_total))


def _is_guarded(state: Any) -> bool:
    return isinstance(state, LbfgsState) and state.guard is not None


def _cut_bound(state: Any, origin: Tree, radius: ArrayLike) -> Array:
    """On the gap at the best point, if a minimiser lies within `radius` of `origin`."""
    of_batch = over_batch(lambda parts: guards.bound(*parts), state.stepsize)
    slope, offset = of_batch((state.guard, state.best, origin))
    distance = jnp.asarray(radius, slope.dtype)
    bound = jnp.maximum(slope * distance + offset, state.best.uncertainty(tree.epsilon(origin)))
    return jnp.where((distance >= 0) & ~jnp.isnan(bound), bound, jnp.inf)


def _latest_run(state: Any) -> tuple[Any, ArrayLike]:
    """The state of the method itself, and how far from the start it began."""
    return (state.run, state.offset) if isinstance(state, StretchState) else (state, 0)


def _certificate_of_answer(result: Result, radius: Array) -> Array:
    """`certificate` is about x-bar and exact steps. This carries it over to `result.params`."""
    run, _ = _latest_run(result.state)
    last = run.last
    # Each step is rounded, which is as if the minimiser had moved away by that much.
    rounding = tree.epsilon(result.params) * tree.norm(last.point)
    bound = certificate(result.state, radius + _ROUNDINGS_PER_STEP * run.count * rounding)
    # A point that has met `tol` is kept even if x-bar is lower.
    if isinstance(run, ProximalGraalState):
        floor = run.mean_total  # the bound is on this mean, which is at least F(x-bar)
    else:
        floor = last.loss + tree.dot(last.gradient, tree.sub(run.average, last.point))
    excess = jnp.where(result.converged, jnp.maximum(result.value - floor, 0), 0)
    return bound + (excess + result.monitor.summary.gap.slope * rounding).astype(bound.dtype)


def gap_bound(result: Result, radius: ArrayLike) -> Array:
    """An upper bound on f(`result.params`) - f*, for convex f and any method.

    It is the smaller of `certificate`, where the method has one, as the default does, and what
    convexity gives:

        |g| radius + max(<g, params - x_0>, 0).

    With a prox, f includes the penalty, the proximal residual stands for g, and a term that
    vanishes at a solution is added. The bound is never less than the rounding of the value. It is
    inf for a chain around one of our methods, whose links may have changed the gradient, for a
    prox with no closed form, and once `result.state.noisy` is true.
    If another optimiser freezes some leaves, f* is the least value with those held at their start.
    For a result migrated from format 1 it is the certificate, or inf if there is none.

    Args:
      result: what a driver returned; a batch gives a batch of bounds.
      radius: an upper bound on the distance from the start x_0 to a minimiser. A resumed solve
        keeps its x_0, unless the objective or the prox has changed. Then x_0 is the answer from
        which it resumed.

    Example:
      >>> import graal_jax as gj
      >>> p = gj.problems.worst_case(9)
      >>> result = gj.minimize(p.fun, p.x0, args=p.args)
      >>> print(gj.theory.gap_bound(result, radius=3.0) < 1e-4)
      True
    """
    if not isinstance(result, Result):
        raise TypeError(
            f"`result` must come from a driver, such as `gj.minimize`, but it is a "
            f"{type(result).__name__}. For an optimiser's state, use `certificate`."
        )
    checks.require_positive("radius", radius, or_zero=True)
    summary, state = result.monitor.summary, result.state
    if result.monitor.terms is not None:
        return jnp.full_like(summary.gain, jnp.inf)
    slope, offset = summary.gap
    distance = jnp.asarray(radius, slope.dtype)
    bound = jnp.where(slope > 0, slope * distance, 0) + offset
    if _is_guarded(state):
        # A point that has met `tol` is kept even if another is lower.
        above = jnp.maximum(result.value - state.best.loss, 0).astype(bound.dtype)
        bound = jnp.fmin(bound, _cut_bound(state, result.monitor.origin, distance) + above)
    if isinstance(result.state, _CERTIFIABLE):
        of_batch = over_batch(lambda pair: _certificate_of_answer(*pair), result.value)
        radii = jnp.broadcast_to(distance, jnp.shape(result.value))
        bound = jnp.where(state.noisy, jnp.inf, jnp.fmin(bound, of_batch((result, radii))))
    rounding = value_rounding(result.value, tree.epsilon(result.params)) + summary.noise
    bound = jnp.maximum(bound, rounding.astype(bound.dtype))
    return jnp.where((distance >= 0) & ~jnp.isnan(bound + slope), bound, jnp.inf)


class Sequences(NamedTuple):
    """The sequences of Algorithm 1. All but the constants have a first axis for k = 0, ..., K.

    Attributes:
      x: x_k, which takes the gradient steps; a pytree, like the next two.
      x_bar: x-bar_k, the output.
      x_tilde: x-tilde_k, where the gradient is taken.
      stepsize: eta_k.
      stepsize_sum: H_k.
      alpha: alpha_k.
      beta: beta_k.
      inverse_curvature: lambda_k; inf for k = 0.
      value_bar: f(x-bar_k).
      value_tilde: f(x-tilde_k).
      grad_norm: |g(x-tilde_k)|.
      divergence: D(x-bar_k; x-tilde_k).
      theta: the extrapolation.
      gamma: the growth rate.
      nu: the weight of the curvature.
    """

    x: Tree
    x_bar: Tree
    x_tilde: Tree
    stepsize: Array
    stepsize_sum: Array
    alpha: Array
    beta: Array
    inverse_curvature: Array
    value_bar: Array
    value_tilde: Array
    grad_norm: Array
    divergence: Array
    theta: Array
    gamma: Array
    nu: Array


def sequences(
    fun: Callable[..., Any],
    x0: Tree,
    *,
    num_iterations: int,
    args: Any = (),
    initial_stepsize: ArrayLike = 1e-10,
    theta: ArrayLike = 3.0,
    gamma: ArrayLike | None = None,
    nu: ArrayLike | None = None,
) -> Sequences:
    """Run `gj.accelerated_graal` for K = `num_iterations` iterations and return its sequences.

    It spends 2 K + 1 evaluations, and keeps four vectors for each. After a non-finite evaluation
    the method departs from the paper, so the entries from there on are NaN.

    `fun`, `x0` and `args` are those of `gj.run`; the rest are those of `gj.accelerated_graal`.

    Example:
      >>> import graal_jax as gj
      >>> p = gj.problems.exponential_valley()
      >>> path = gj.theory.sequences(p.fun, p.x0, args=p.args, num_iterations=100)
      >>> path.x_bar.shape, path.stepsize.shape
      ((101, 2), (101,))
    """
    count = checks.require_count("num_iterations", num_iterations)
    method = accelerated_graal(initial_stepsize, theta=theta, gamma=gamma, nu=nu)
    gamma = largest_gamma(theta) if gamma is None else gamma
    nu = matching_nu(theta, gamma) if nu is None else nu
    result = run(fun, x0, num_evals=2 * count + 1, args=args, method=method, record=_snapshot)
    return _by_iteration(result.trace, (theta, gamma, nu), count)


def _snapshot(params: Tree, state: AcceleratedState) -> tuple[Tree, AcceleratedState]:
    return tree.widen(params), state._replace(average=None)


@functools.partial(jax.jit, static_argnames="count")
def _by_iteration(trace: Trace, constants: tuple[Any, Any, Any], count: int) -> Sequences:
    points, states = trace.record
    theta, gamma, nu = (jnp.asarray(constant, states.stepsize.dtype) for constant in constants)
    (at_tilde,) = jnp.nonzero(states.phase != AT_BAR, size=count + 1)
    first = jnp.arange(count + 1) == 0

    # The state that asks for x-tilde_k holds x_k and x-bar_k; the next one holds the rest.
    x_tilde, before = _pick((points, states), at_tilde)
    after = _pick(states, at_tilde + 1)
    value_bar = jnp.where(first, after.last.loss, before.last.loss)
    slope = jax.vmap(tree.dot)(after.last.gradient, tree.sub(before.last.point, x_tilde))
    grown = (1 + gamma) * before.stepsize
    columns = (
        before.iterate,
        before.last.point,
        x_tilde,
        after.stepsize,
        after.stepsize_sum,
        jnp.where(first, 1, grown / (before.stepsize_sum + grown)),
        after.beta,
        1 / after.curvature,
        value_bar,
        after.last.loss,
        jax.vmap(tree.norm)(after.last.gradient),
        value_bar - after.last.loss - slope,
    )
    unbroken = jnp.cumsum(states.phase == AT_START)[at_tilde + 1] == 1
    kept = jax.vmap(_nan_unless)(unbroken, columns)
    return Sequences._make((*kept, theta, gamma, nu))


def _pick(stacked: Tree, indices: Array) -> Tree:
    return jax.tree.map(lambda leaf: leaf[indices], stacked)


def _nan_unless(condition: Array, leaves: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.where(condition, leaf, jnp.nan), leaves)


def lyapunov(path: Sequences, point: Tree, value: ArrayLike) -> Array:
    """The Lyapunov function Psi_k(`point`) of eq. 21, for k = 0, ..., K.

    By Theorem 1 it never rises, whatever the point. The paper defines it from k = 1; entry 0 is the
    right-hand side of Corollary 1, which bounds Psi_1. Psi multiplies f by H_k, which grows without
    bound, so once a run has converged it shows only rounding. Use float64 for long runs.

    Args:
      path: what `sequences` returned for one run.
      point: any point, usually a minimiser.
      value: the objective at `point`.
    """
    _require_one_run(path)
    point = jax.tree.map(jnp.asarray, point)
    shapes = jax.tree.map(lambda leaf: leaf.shape[1:], path.x)
    if jax.tree.map(jnp.shape, point) != shapes or jnp.ndim(value):
        raise ValueError(f"`point` must be shaped like `x0`, {shapes}, and `value` be a scalar.")
    return _lyapunov(path, point, value)


@jax.jit
def _lyapunov(path: Sequences, point: Tree, value: ArrayLike) -> Array:
    theta, gamma, eta = path.theta, path.gamma, path.stepsize
    distance = jax.vmap(lambda x: tree.norm(tree.sub(x, point)))(path.x)
    step = eta * path.grad_norm  # |x_{k+1} - x_k|, by line 6
    psi = (
        distance[1:] ** 2 / 2
        + path.stepsize_sum[:-1] * (path.value_bar[1:] - value)
        + theta * eta[1:] / path.inverse_curvature[1:] * eta[:-1] * path.divergence[:-1]
        + gamma * theta / 2 * step[:-1] ** 2
    )
    return jnp.append(_initial_energy(path, distance[0]) / 2, psi)


def _initial_energy(path: Sequences, distance: Any) -> Array:
    """Twice the right-hand side of Corollary 1."""
    first_step = path.stepsize[0] * path.grad_norm[0]
    return distance**2 + (1 + path.gamma * path.theta) * first_step**2


def smooth_bound(path: Sequences, lipschitz: ArrayLike) -> Array:
    """Theorem 2: a lower bound on H_k for k = 0, ..., K, if f is L-smooth with L = `lipschitz`.

    It is (c (k - m))^2 / L for k > m, and 0 before. With Corollary 1 it gives the accelerated
    rate. Of `path` it uses only the length, the constants and eta_0.
    """
    _require_one_run(path)
    checks.require_positive("lipschitz", lipschitz)
    c = _growth_constant(path)
    m = jnp.ceil(jnp.maximum(2, _warm_up(path, c, lipschitz)))
    return (c * jnp.maximum(jnp.arange(len(path.stepsize)) - m, 0)) ** 2 / lipschitz


def l0_l1_bound(path: Sequences, l0: ArrayLike, l1: ArrayLike, radius: ArrayLike) -> Array:
    """Theorem 3: a lower bound on H_k for k = 0, ..., K, if f is (`l0`, `l1`)-smooth.

    It is (c (k - |T2(k)| - |T4(k)| - 1))^2 / L0 where the bracket is positive, and 0 elsewhere.
    T2 holds the iterations in which a high curvature cut the stepsize, and T4 those spent growing
    it back (eq. 36). `radius` is an upper bound on the distance from the start to a minimiser.
    """
    _require_one_run(path)
    checks.require_positive("l0", l0)
    checks.require_positive("l1", l1, or_zero=True)
    checks.require_positive("radius", radius, or_zero=True)
    return _l0_l1_bound(path, l0, l1, radius)


@jax.jit
def _l0_l1_bound(path: Sequences, l0: Array, l1: Array, radius: Array) -> Array:
    theta, gamma = path.theta, path.gamma
    spread = jnp.max(jnp.stack([1 / (gamma * theta), 2 * (1 + gamma), (1 + 2 * theta) ** 2]))
    reach = jnp.sqrt(spread * _initial_energy(path, radius))  # eq. 33
    c = _growth_constant(path) * 2**0.5 / 3  # eq. 39, in terms of eq. 24
    # lambda_min of eq. 34 underflows, so it enters through its logarithm.
    recovery = 4 * (jnp.log(2 / 9) + 3 * l1 * reach) / jnp.log1p(gamma)
    m = jnp.ceil(jnp.maximum(1, jnp.maximum(_warm_up(path, c, l0), recovery)))

    k = jnp.arange(len(path.stepsize))
    cut = path.beta < 1
    in_t1 = cut & (path.inverse_curvature >= 2 / (9 * l0))
    last_cut = jax.lax.cummax(jnp.where(cut, k, 0))  # eq. 37
    in_t2 = cut & ~in_t1
    in_t4 = (k > 0) & ~cut & ~in_t1[last_cut] & (k - last_cut <= m)
    bound = (c * jnp.maximum(k - jnp.cumsum(in_t2 | in_t4) - 1, 0)) ** 2 / l0
    return jnp.where(jnp.isnan(path.stepsize), jnp.nan, bound)


def _growth_constant(path: Sequences) -> Array:
    """c of eq. 24."""
    gamma = path.gamma
    second = gamma / (16 * (gamma * (1 + gamma) ** 5 * (2 + gamma) ** 3) ** 0.25)
    return jnp.sqrt(path.nu) * jnp.minimum(1 / (3 * (2 + gamma)), second)


def _warm_up(path: Sequences, c: Array, smoothness: ArrayLike) -> Array:
    """The iterations that eta_0 needs to grow to 4 c^2 / (gamma L)."""
    shortfall = jnp.log(4 * c**2 / (path.gamma * smoothness)) - jnp.log(path.stepsize[0])
    return shortfall / jnp.log1p(path.gamma)


def _require_one_run(path: Sequences) -> None:
    if not isinstance(path, Sequences):
        raise TypeError(f"`path` must come from `gj.theory.sequences`, but it is {type(path)}.")
    if path.stepsize.ndim != 1:
        raise ValueError("`path` holds a batch of runs. Call this function under `jax.vmap`.")
