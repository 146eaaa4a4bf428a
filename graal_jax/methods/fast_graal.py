"""`fast_graal`: momentum steps or, with a memory, quasi-Newton steps.

The momentum steps are Accelerated GRAAL with one gradient an iteration, restarts, and a search for
the first stepsize. The gradient at x-bar is not evaluated but averaged like x-bar itself, which is
exact on quadratics. Letters and line numbers are those of Algorithm 1; see `accelerated_graal`.

A safeguard chooses how bold they may be. Progress is a record low of the gradient norm, or a point
that convexity proves better than the best so far. Without it the method goes back to the best point
and down one level. It returns to the top once the gradient norm has fallen tenfold, so either that
norm tends to 0 or the level settles.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.base.vector import Vector, vectors
from graal_jax.methods.accelerated_graal import matching_nu
from graal_jax.methods.lbfgs import steps as lbfgs
from graal_jax.methods.shared.adaptation import coupling_weight, given_stepsize
from graal_jax.methods.shared.best import Stagnation, no_progress_yet, progress_after
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation, representable_stepsize, secant_curvature
from graal_jax.prox import Prox, proximal

# With nothing known yet, the first step is this share of max(|x|, 1) long.
_PROBE = 0.1

# FRESH awaits the gradient at a new start. SEARCHING takes plain gradient steps, whose stepsize
# may change tenfold each time, until it matches the curvature. RUNNING is Algorithm 1.
FRESH, SEARCHING, RUNNING = 0, 1, 2

_SEARCH_FACTOR = 10.0
_OVERSHOOT = 100.0  # a step whose curvature would cut the stepsize this much is taken back
_SHORTEST_RUN = 4.0  # no restart until H is this many stepsizes

BOLD, CAUTIOUS, PROVEN = 1, 2, 3

# theta, gamma and nu for each level of momentum steps.
_CONSTANTS = {
    BOLD: (0.0, 0.15, 1.5),
    CAUTIOUS: (0.0, 0.1, 0.25),
    PROVEN: (3.0, 0.1, matching_nu(3.0, 0.1)),
}
_PATIENCE = 60
_RECOVERY = 0.1


class Measurement(NamedTuple):
    """An evaluation, with the norms that the momentum steps and their safeguard need."""

    point: Tree
    gradient: Tree  # 0 if it was not finite
    finite: Array
    penalty: Array  # h(point)
    scales: proximal.Scales
    residual_norm: Array  # |gradient|, or that of the proximal residual

    def probe_length(self) -> Array:
        return _PROBE * jnp.maximum(self.scales.size, 1)

    def shortest_length(self) -> Array:
        """A shorter step would be lost to rounding."""
        return tree.epsilon(self.point) * self.scales.size + 1e-30


def _measured(new: Evaluation, prox: Prox | None) -> Measurement:
    grad_norm = tree.norm(new.gradient)
    finite = jnp.isfinite(grad_norm) & jnp.isfinite(new.loss)
    gradient = control.select(finite, new.gradient, tree.zeros_like(new.gradient))
    grad_norm = jnp.where(finite, grad_norm, 0)
    size = tree.length(new.point)
    if prox is None:
        penalty, residual_norm = jnp.zeros_like(size), grad_norm
        scales = proximal.Scales(size, grad_norm)
    else:
        penalty = prox.penalty(new.point)
        coarse = proximal.measure_scales(jnp.maximum(size, 1), grad_norm, penalty)
        stepsize = proximal.measuring_stepsize(coarse, jnp.inf)
        residual_norm = proximal.residual_norm(prox, new.point, gradient, stepsize)
        scales = coarse._replace(size=size)
    return Measurement(new.point, gradient, finite, penalty, scales, residual_norm)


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


def _new_momentum(x0: Tree, stepsize: Array) -> Momentum:
    zero, zeros = jnp.zeros_like(stepsize), tree.zeros_like(x0)
    return Momentum(
        phase=jnp.int32(FRESH),
        lead=zeros,
        average=x0,
        average_gradient=zeros,
        stepsize=stepsize,
        previous_stepsize=zero,
        stepsize_sum=zero,
        previous_stepsize_sum=zero,
        bar_curvature=zero,
        average_force=zero,
        penalty_slope=zero,
    )


def _restarted_at(point: Tree, state: Momentum, now: Array) -> Momentum:
    return state._replace(
        phase=jnp.where(now, FRESH, state.phase),
        average=control.select(now, point, state.average),
        stepsize=jnp.where(now, 0, state.stepsize),
    )


def _momentum_step(
    state: Momentum, new: Measurement, constants: Constants, prox: Prox | None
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
    has_run_enough = state.stepsize_sum > _SHORTEST_RUN * grown
    turns_uphill = restarts & (uphill > 0) & has_run_enough
    overshot = restarts & (_OVERSHOOT * eta < state.stepsize)
    search_overshot = ~fresh & (state.stepsize * measured > 2)
    too_far = jnp.where(running, overshot, search_overshot)
    back = too_far | ~new.finite
    first_eta, searching = _first_stepsize(state, new, measured, back)
    restart = ~running | turns_uphill | back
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
    x_tilde, g = vectors(new.point, new.gradient)
    old_x_bar, old_g_bar, old_lead = vectors(state.average, state.average_gradient, state.lead)
    x_bar, g_bar = _blend(beta, x_tilde, old_x_bar), _blend(beta, g, old_g_bar)
    alpha = jnp.where(revisit, 0, jnp.where(searching, 1, coupling_weight(state, gamma)))
    step = -eta * control.select(restart, g_bar, g)
    lead = control.select(restart, step, old_lead - (x_bar - old_x_bar) + step)
    if prox is None:
        x_tilde = x_bar + alpha * (lead + jnp.where(searching, 0, theta) * step)
    else:  # no extrapolation, which would leave the feasible set
        moved = x_bar + lead
        x = Vector(prox(moved.tree, eta))
        x_tilde, lead = _blend(alpha, x, x_bar), x - x_bar
        state = state._replace(penalty_slope=tree.divide((moved - x) @ lead, eta))
    state = state._replace(lead=lead.tree, average=x_bar.tree, average_gradient=g_bar.tree)
    return x_tilde.tree, state


def _blend(weight: Array, x: Tree, z: Tree) -> Tree:
    """A convex combination that is exact at both ends, so that it cannot round out of a box."""
    return control.select(weight == 1, x, tree.mix(weight, x, z))


def _first_stepsize(
    state: Momentum, new: Measurement, curvature: Array, back: Array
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
    still_too_short = flat & ~running
    return stepsize, fresh | back | still_too_short


@stored_as("safeguard")
class Safeguard(NamedTuple):
    level: Array
    best: Tree
    best_penalty: Array
    progress: Stagnation
    fallback_norm: Array  # the least gradient norm when the level last went down


def _new_safeguard(x0: Tree) -> Safeguard:
    zero = tree.scalar(0, x0)
    return Safeguard(
        level=jnp.int32(BOLD),
        best=x0,
        best_penalty=zero,
        progress=no_progress_yet(x0),
        fallback_norm=zero,
    )


def _updated_safeguard(state: Safeguard, new: Measurement, first: Array) -> tuple[Safeguard, Array]:
    """The new state, and whether to fall back to its best point now."""
    # For convex f, f(x) - f(best) <= <g(x), x - best>.
    x, g, best = vectors(new.point, new.gradient, state.best)
    proven_lower = g @ (x - best) + (new.penalty - state.best_penalty) < 0
    lower = new.finite & (first | proven_lower)
    seen = progress_after(state.progress, lower, jnp.where(new.finite, new.residual_norm, jnp.inf))
    better = seen.idle == 0
    fall_back = (seen.idle >= _PATIENCE) & (state.level != PROVEN) & ~first
    recovered = seen.least_norm < _RECOVERY * state.fallback_norm
    state = Safeguard(
        level=jnp.where(fall_back, state.level + 1, jnp.where(recovered, BOLD, state.level)),
        best=control.select(better, new.point, state.best),
        best_penalty=jnp.where(better, new.penalty, state.best_penalty),
        progress=seen._replace(idle=jnp.where(fall_back, 0, seen.idle)),
        fallback_norm=jnp.where(fall_back, seen.least_norm, state.fallback_norm),
    )
    return state, fall_back


def _constants_at(level: Array, like: Tree) -> Constants:
    theta, gamma, nu = (
        jnp.where(level == PROVEN, tree.scalar(last, like), jnp.where(level == CAUTIOUS, mid, top))
        for top, mid, last in zip(*_CONSTANTS.values(), strict=True)
    )
    return Constants(theta, gamma, nu, restarts=level != PROVEN)


@stored_as("fast_graal")
class MomentumState(NamedTuple):
    started: Array  # whether a finite gradient has been seen
    stepsize: Array  # that of the latest step
    safeguard: Safeguard
    momentum: Momentum

    @property
    def ignores_structure(self) -> bool:
        return True

    @property
    def memory(self) -> int:
        return 0

    def output(self) -> Tree:
        return self.momentum.average


def fast_graal(
    initial_stepsize: ArrayLike | None = None, *, memory: int = 0
) -> optax.GradientTransformationExtraArgs:
    """Fast steps that need only gradients: momentum or, with a memory, quasi-Newton steps.

    It takes one gradient an update, so it works wherever Adam does, and it accepts a `prox=`, under
    which it asks only for feasible points. It finds its own first stepsize, and steps back from NaN
    and overflow. The answer is `gj.eval_params(state, params)`.

    It is a heuristic of ours for smooth convex functions with exact gradients: no theorem covers
    it. `guarded_lbfgs` takes the same quasi-Newton steps and has one.

    Args:
      initial_stepsize: the stepsize of the first step. None finds one; a wrong one costs about one
        evaluation for each decade.
      memory: how many past steps to learn a metric from. With 0 the method is a bold, restarted
        variant of Accelerated GRAAL, whose state is four parameter-sized vectors. With m > 0 the
        state is 2 m + 3 of them; the method then saves most of the evaluations, does not mind the
        variables' units, and rejects a step that raises the `value=`, if one is passed.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> opt, params = gj.fast_graal(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(50):
      ...     grads = jax.grad(lambda x: jnp.sum(jnp.cosh(x - 3.0)))(params)
      ...     updates, state = update(grads, state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> print(jnp.allclose(gj.eval_params(state, params), 3.0))
      True
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    # Under inject_hyperparams `memory` is traced in updates, which read it from the state instead.
    if checks.is_concrete(memory):
        checks.require_count("memory", memory, least=0)

    def init(x0: Tree) -> MomentumState | lbfgs.LbfgsState:
        pairs = checks.require_count("memory", memory, least=0)
        if pairs:
            return lbfgs.init(x0, initial_stepsize, pairs, guarded=False)
        eta = given_stepsize(initial_stepsize, x0)
        return MomentumState(jnp.asarray(False), eta, _new_safeguard(x0), _new_momentum(x0, eta))

    advance = functools.partial(_advance, given=initial_stepsize is not None)
    return as_transformation(
        "fast_graal", init, advance, uses_value=True, takes_prox=True, keeps_best=True
    )


def _advance(
    state: MomentumState | lbfgs.LbfgsState,
    evaluation: Evaluation,
    prox: Prox | None,
    **options: Any,
) -> tuple[Tree, MomentumState | lbfgs.LbfgsState]:
    if isinstance(state, lbfgs.LbfgsState):
        return lbfgs.advance(state, evaluation, prox, **options)
    new = _measured(evaluation, prox)
    safeguard, fall_back = _updated_safeguard(state.safeguard, new, first=~state.started)
    constants = _constants_at(safeguard.level, new.point)
    target, momentum = _momentum_step(state.momentum, new, constants, prox)
    momentum = _restarted_at(safeguard.best, momentum, now=fall_back)
    stepsize = jnp.where(jnp.isnan(state.stepsize), jnp.nan, momentum.stepsize)
    state = MomentumState(state.started | new.finite, stepsize, safeguard, momentum)
    return control.select(fall_back, safeguard.best, target), state
