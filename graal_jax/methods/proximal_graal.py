"""Proximal GRAAL, our variant of Accelerated GRAAL. docs/proximal-graal.md has its proof.

It minimises F = f + h, where f has the gradient g and h has the prox.
"""

import functools
from typing import Any, Literal, NamedTuple

import jax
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
    given_stepsize,
    has_returned,
    is_finite,
)
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import (
    Evaluation,
    blank_evaluation,
    representable_stepsize,
    rounding_of_divergence,
)
from graal_jax.methods.shared.minibatches import Fallback
from graal_jax.methods.shared.stretches import Launch, StretchState
from graal_jax.prox import Prox
from graal_jax.prox.proximal import projected, proximal_step

GROWTH = 4 / 3
LONG_NU, SHORT_NU = 2 / 3, 1 / 6

# Where the next gradient is taken: the given start, a feasible x_0, u, or x-bar after a step back.
AT_GIVEN_START, AT_START, AT_U, AT_MEAN = 0, 1, 2, 3
_NEAR = 0.01  # of |x-bar|; a step back comes so near even with bfloat16 parameters


@stored_as("proximal_graal")
class ProximalGraalState(NamedTuple):
    """The state after K iterations, while u is awaited."""

    count: Array  # type: ignore[assignment]  # K
    phase: Array
    iterate: Tree  # x
    lookahead: Tree  # z, one more proximal step from x, along the mean gradient
    mean: Evaluation  # x-bar, the output, with g-bar and f-bar: a weighted mean of the evaluations
    mean_penalty: Array  # h-bar
    covariance: Array  # V, of the points and the gradients in that mean
    beta: Array  # the weight of the latest evaluation in that mean
    stepsize: Array  # eta
    weight: Array  # A
    credit: Array  # C, the sum of the slacks so far
    curvature: Array  # 1 / lambda
    # For the certificate:
    first_stepsize: Array  # eta_0
    first_total: Array  # F(x_0)
    first_step: Array  # |z_0 - x_0|
    rounding_loss: Array  # of value, since u was not where the algorithm put it
    certified: Array  # whether the theorem applies to this run
    fallback: Fallback  # for minibatches

    @property
    def noisy(self) -> Array:
        return self.fallback.noise.is_shown

    @property
    def ignores_structure(self) -> bool:
        return True

    @property
    def last(self) -> Evaluation:
        """What `stretches` reads: before the first iteration, this is the evaluation at x_0."""
        return self.mean

    @property
    def mean_total(self) -> Array:
        """F-bar."""
        return self.mean.loss + self.mean_penalty

    def output(self) -> Tree:
        return self.mean.point

    def anew(self, anchor: Evaluation, stepsize: Array) -> "ProximalGraalState":
        """The state that is about to take in `anchor` as its x_0."""
        return self._replace(
            count=jnp.int32(0), phase=jnp.int32(AT_START), mean=anchor, stepsize=stepsize
        )

    def overruled(self, iterate: Tree, answer: Tree, stepsize: Array) -> "ProximalGraalState":
        """The state after a step that is not the algorithm's."""
        mean, void = self.mean._replace(point=answer), jnp.zeros_like(self.certified)
        return self._replace(iterate=iterate, mean=mean, stepsize=stepsize, certified=void)


def proximal_graal(
    initial_stepsize: ArrayLike | None = None,
    *,
    curvature: Literal["bregman", "secant"] = "bregman",
    restart: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """Proximal GRAAL: our variant of Accelerated GRAAL, which takes a prox and fewer evaluations.

    Nesterov acceleration with a stepsize that follows the local curvature and may grow by a third
    in every iteration. An iteration costs one evaluation, and two or four calls of the prox. The
    state holds six parameter-sized vectors, or seven with `initial_stepsize=None` or `restart`.

    The answer is `gj.eval_params(state, params)`. It is a mean, so under an l1 penalty its zeros
    are not exact; those of a driver's result are.

    Proven, by us and not peer reviewed, in exact arithmetic, for convex f and h: if the gradient
    of f is L-Lipschitz, the gap after K > K_0 iterations is at most

        2304 L Psi_0 / (K - K_0)^2,   with K_0 = ln(1 / (eta_0 L)) / ln(4 / 3).

    Psi_0 is |x_0 - x*|^2 / 2, plus two terms that vanish with eta_0. `gj.theory.certificate` gives
    a bound that needs no L.

    For floating point only: a curvature estimate lost to rounding gives way to the secant one, the
    stepsize stops growing where a longer step would only lose digits, and after a non-finite
    evaluation the method starts again from its answer with a tenth of the stepsize.

    On minibatches it notices the noise, and from then on takes the steps of DoG. That is a
    heuristic with no certificate; `state.noisy` says whether it has happened.

    Args:
      initial_stepsize: eta_0. Each decade too small costs 8 evaluations. None takes about a tenth
        of the inverse curvature at the start, which costs two or three evaluations.
      curvature: "bregman" needs `value=` in each update. "secant" uses gradients alone; it is the
        same on quadratics, and not proven beyond them.
      restart: start again from the latest point when the momentum points uphill. That pays at high
        accuracy. Each stretch has its certificate, but no rate is proven for the whole.

    Example:
      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> fun, prox = lambda x: jnp.sum((x - 1.0) ** 2), gj.prox.l1(0.5)
      >>> opt, params = gj.proximal_graal(), jnp.zeros(2)
      >>> state, update = opt.init(params), jax.jit(opt.update)
      >>> for _ in range(100):
      ...     value, grads = jax.value_and_grad(fun)(params)
      ...     updates, state = update(grads, state, params, value=value, prox=prox)
      ...     params = optax.apply_updates(params, updates)
      >>> print(gj.eval_params(state, params).round(2))
      [0.75 0.75]
    """
    if initial_stepsize is not None:
        checks.require_positive("initial_stepsize", initial_stepsize)
    checks.require_choice("curvature", curvature, ("bregman", "secant"))
    checks.require_choice("restart", restart, (False, True))
    uses_values, probes = curvature == "bregman", initial_stepsize is None

    def init(x0: Tree) -> ProximalGraalState | StretchState:
        state = _initial_state(x0, given_stepsize(initial_stepsize, x0), uses_values)
        return stretches.init(x0, state) if probes or restart else state

    def advance(
        state: Any, new: Evaluation, prox: Prox | None, epsilon: float | None = None
    ) -> tuple[Tree, Any]:
        step = functools.partial(_update, prox=prox, epsilon=epsilon)
        moved: tuple[Tree, Any]
        if probes or restart:
            rule = _restart if restart else None
            moved = stretches.advance(state, new, step, rule, probes, uses_values, prox)
        else:
            moved = step(state, new)
        if prox is not None:
            moved = _from_a_feasible_start(state, new, prox, moved)
        return minibatches.advance(state, new, moved, prox)

    return as_transformation(
        "proximal_graal", init, advance, needs_value=uses_values, takes_prox=True
    )


def _update(
    state: ProximalGraalState, new: Evaluation, prox: Prox | None, epsilon: float | None
) -> tuple[Tree, ProximalGraalState]:
    """The algorithm, up to its next evaluation. `epsilon` is the values' precision, if any."""
    finite, running = is_finite(new), state.phase == AT_U
    usable = control.select(finite, new, state.mean)
    current = _iteration(state, usable, prox, epsilon)
    current = control.rare_cond(~running, lambda: _start(state, usable, prox), current)
    u = tree.mix(_alpha(current), current.lookahead, current.mean.point)

    goes_on = finite & ~_is_on_the_way_back(state, new.point)
    return control.select(goes_on, (u, current), (state.mean.point, _step_back(state)))


def _start(state: ProximalGraalState, x0: Evaluation, prox: Prox | None) -> ProximalGraalState:
    eta = representable_stepsize(state.stepsize, tree.norm(x0.gradient))
    z = proximal_step(prox, x0.point, x0.gradient, eta)
    penalty, zero = _penalty(prox, x0.point), jnp.zeros_like(eta)
    has_moved = (state.phase == AT_MEAN) & ~has_returned(x0.point, state.mean.point)
    return state._replace(
        phase=jnp.int32(AT_U),
        iterate=x0.point,
        lookahead=z,
        mean=x0,
        mean_penalty=penalty,
        covariance=zero,
        beta=zero + 1,
        stepsize=eta,
        weight=eta,
        credit=zero,
        first_stepsize=eta,
        first_total=x0.loss + penalty,
        first_step=tree.length(tree.sub(z, x0.point)),
        certified=state.certified & ~has_moved,
    )


def _alpha(state: ProximalGraalState) -> Array:
    """The weight of z in u = x-bar + alpha (z - x-bar)."""
    grown = GROWTH * state.stepsize
    return tree.divide(grown, state.weight + grown)


def _iteration(
    state: ProximalGraalState, u: Evaluation, prox: Prox | None, epsilon: float | None
) -> ProximalGraalState:
    """From the evaluation at u to the next x, z and means."""
    x, z, mean, eta, A = state.iterate, state.lookahead, state.mean, state.stepsize, state.weight
    grown = GROWTH * eta  # c
    move, change = tree.sub(u.point, mean.point), tree.sub(u.gradient, mean.gradient)
    slope, change_norm = tree.dot(change, move), tree.norm(change)
    D = _divergence(state, u, move, slope, epsilon)
    # A negative D, as from a clipped gradient, says nothing of the curvature, and sets no limit.
    D = jnp.where(D > 0, jnp.maximum(D, _least_divergence(u, change)), 0)
    curvature = change_norm * tree.divide(change_norm, D) / 2  # 1 / lambda
    longest = _longest_useful_stepsize(state, tree.norm(u.gradient))

    def with_nu(nu: float) -> ProximalGraalState:
        new_eta = capped(jnp.minimum(grown, longest), nu * tree.divide(A, eta), curvature)
        new_eta = representable_stepsize(new_eta, tree.norm(u.gradient))
        new_x = proximal_step(prox, x, u.gradient, new_eta)
        beta = tree.divide(tree.divide(new_eta, A + new_eta), _alpha(state))
        # On the growth branch beta is 1 by algebra, but not after rounding.
        beta = jnp.where(new_eta >= grown, 1, jnp.minimum(beta, 1))
        new_mean = control.select(beta == 1, u, tree.mix(beta, u, mean))
        new_z = proximal_step(prox, new_x, new_mean.gradient, new_eta)

        w, d, new_w = tree.sub(z, x), tree.sub(new_x, x), tree.sub(new_z, new_x)
        q, t = tree.scale(new_eta, change), tree.divide(new_eta, eta)
        gains = tree.divide(new_eta, grown) * A * D + tree.dot(d, d) / 2 + tree.dot(w, w) / 6
        costs = tree.dot(new_w, new_w) / 6 + tree.dot(tree.add_scaled(q, -t, w), tree.sub(w, d))
        return state._replace(
            iterate=new_x,
            lookahead=new_z,
            mean=new_mean,
            beta=beta,
            stepsize=new_eta,
            weight=A + new_eta / 3,
            credit=state.credit + (gains - costs),
        )

    long = with_nu(LONG_NU)
    new = control.rare_cond(_is_overdrawn(long.credit), lambda: with_nu(SHORT_NU), long)
    return new._replace(
        count=optax.safe_increment(state.count),
        mean_penalty=tree.mix(new.beta, _penalty(prox, u.point), state.mean_penalty),
        covariance=(1 - new.beta) * (state.covariance + new.beta * slope),
        credit=jnp.where(jnp.isfinite(new.credit), jnp.maximum(new.credit, 0), 0),  # for rounding
        curvature=curvature,
        rounding_loss=_rounding_loss(state, u, move),
    )


def _rounding_loss(state: ProximalGraalState, u: Evaluation, move: Tree) -> Array:
    """A move below the spacing of the parameters is lost, so x-bar can stop short of z for good."""
    wanted = tree.sub(state.lookahead, state.mean.point)
    missed = tree.add_scaled(wanted, -tree.reciprocal(_alpha(state)), move)
    lost = jax.tree.map(jnp.minimum, *tree.magnitudes((wanted, missed)))
    return tree.dot(tree.magnitudes(u.gradient), lost)


def _is_overdrawn(credit: Array) -> Array:
    """Then the long step is not proven, and the short one always is."""
    return (credit < 0) | ~jnp.isfinite(credit)


def _divergence(
    state: ProximalGraalState, u: Evaluation, move: Tree, slope: Array, epsilon: float | None
) -> Array:
    """D = f-bar - f(u) - <g(u), x-bar - u>, guarded against rounding as `bregman_curvature` is.

    For convex f it lies between 0 and S = <g(u) - g-bar, u - x-bar> + V, and it is S / 2 on
    quadratics.
    """
    S = slope + state.covariance
    if epsilon is None:
        return S / 2
    D = state.mean.loss - u.loss + tree.dot(u.gradient, move)
    trusted = (rounding_of_divergence(state.mean, u, epsilon) < D) & (D <= S)
    return jnp.where(trusted, D, S / 2)


def _least_divergence(u: Evaluation, change: Tree) -> Array:
    """What one rounding of u adds to D. A smaller D would pass rounding off as vast curvature."""
    return tree.epsilon(u.point) * tree.dot(tree.magnitudes(change), tree.magnitudes(u.point))


def _longest_useful_stepsize(state: ProximalGraalState, grad_norm: Array) -> Array:
    """At a vertex no curvature limits the stepsize, and x - eta g would lose x to rounding."""
    step, z = state.stepsize * grad_norm, state.lookahead
    is_undone_by_the_prox = step > tree.length(z)
    hides_the_move = tree.epsilon(z) * step >= tree.length(tree.sub(z, state.mean.point))
    return jnp.where(is_undone_by_the_prox & hides_the_move, state.stepsize, jnp.inf)


def _penalty(prox: Prox | None, x: Tree) -> Array:
    return tree.scalar(0 if prox is None else prox.penalty(x), x)


def _step_back(state: ProximalGraalState) -> ProximalGraalState:
    """Start again from x-bar. The certificate survives only if that is still x_0."""
    running = state.phase == AT_U
    return state._replace(
        phase=jnp.where(running, jnp.int32(AT_MEAN), state.phase),
        stepsize=jnp.where(running, SHRINK_AFTER_NON_FINITE, 1) * state.stepsize,
        certified=state.certified & (state.count == 0),
    )


def _is_on_the_way_back(state: ProximalGraalState, point: Tree) -> Array:
    """The update from a distant point rounds x-bar away, so it may take a second one."""
    distance = tree.length(tree.sub(point, state.mean.point))
    return (state.phase == AT_MEAN) & (distance > _NEAR * tree.length(state.mean.point))


def _restart(run: ProximalGraalState, new: Evaluation) -> Launch:
    """From u, once the momentum z - x-bar points against the step z - x."""
    step, momentum = (tree.sub(run.lookahead, point) for point in (run.iterate, run.mean.point))
    now = (tree.dot(step, momentum) < 0) & (run.phase == AT_U) & is_finite(new)
    stepsize = capped(run.stepsize, 1.0, run.curvature)
    return Launch(now, new, first_stepsize.begin(stepsize, False))


def _from_a_feasible_start(
    state: Any, new: Evaluation, prox: Prox | None, moved: tuple[Tree, Any]
) -> tuple[Tree, Any]:
    """`moved`, unless the start lies outside the prox's domain. Then ask for its projection."""

    def checked() -> tuple[Tree, Any]:
        point, was_outside = projected(prox, new.point)
        waiting = stretches.run_of(state)._replace(phase=jnp.int32(AT_START))
        waiting = waiting._replace(mean=waiting.mean._replace(point=point))
        return control.select(was_outside, (point, stretches.with_run(state, waiting)), moved)

    return control.rare_cond(stretches.run_of(state).phase == AT_GIVEN_START, checked, moved)


def _initial_state(x0: Tree, eta: Array, certified: bool) -> ProximalGraalState:
    zero = jnp.zeros_like(eta)
    return ProximalGraalState(
        count=jnp.int32(0),
        phase=jnp.int32(AT_GIVEN_START),
        iterate=x0,
        lookahead=x0,
        mean=blank_evaluation(x0),
        mean_penalty=zero,
        covariance=zero,
        beta=zero + 1,
        stepsize=eta,
        weight=eta,
        credit=zero,
        curvature=zero,
        first_stepsize=eta,
        first_total=zero,
        first_step=zero,
        rounding_loss=zero,
        certified=jnp.asarray(certified),
        fallback=minibatches.init(x0),
    )
