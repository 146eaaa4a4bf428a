"""Accelerated proximal gradient descent (FISTA) with backtracking and an optional restart."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import adaptation
from graal_jax.methods.shared.contract import as_transformation
from graal_jax.methods.shared.curvature import Evaluation, blank_evaluation, bregman_curvature
from graal_jax.prox import Prox
from graal_jax.prox.proximal import proximal_step

# The point at which the next gradient is taken: x_0, y or the trial for x_{k+1}.
AT_START, AT_BASE, AT_TRIAL = 0, 1, 2

_BACKTRACK = 0.5
_LONGEST_LEAP = 1000  # from the probe's stepsize to the next


@stored_as("backtracking_agd")
class BacktrackingAgdState(NamedTuple):
    """The state after k accepted steps."""

    count: Array  # type: ignore[assignment]  # k
    phase: Array  # AT_START, AT_BASE or AT_TRIAL
    accepted: Evaluation  # x_k, the output
    base: Evaluation  # y, from which the trial step is taken
    iterate: Tree  # z_k, which takes the long steps
    stepsize: Array  # t = 1 / M, that of the current trial
    weight: Array  # A_k / t, which unlike A_k cannot overflow
    warming: Array  # whether no trial has failed yet

    def output(self) -> Tree:
        return self.accepted.point


def backtracking_agd(
    initial_stepsize: ArrayLike | None = None, *, restart: bool = False, growth: ArrayLike = 1.1
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's method with a backtracking line search. With a prox it is FISTA.

    A trial costs two evaluations, at the extrapolated point y and at the end x of the step, or
    one if there is no momentum yet. It passes if f(x) <= f(y) + <g(y), x - y> + |x - y|^2 / (2 t);
    otherwise the stepsize t is halved. It needs `value=`.

    Proven for convex, L-smooth f without `restart`: a gap of at most 2 max(1 / t_0, 2 L) R^2 /
    (k + 1)^2 after k accepted steps, where R = |x_0 - x*|. Without a prox the iterates are those
    of the similar triangles method.

    Ours: the stepsize doubles until a trial first fails. The test uses gradients where rounding
    hides the difference of the values. The long-step sequence is projected onto the prox's
    domain, which keeps the bound and makes every evaluated point feasible. A non-finite
    evaluation drops the momentum and nine tenths of the stepsize.

    Args:
      initial_stepsize: t_0. None starts with a short step and goes on from the curvature it met.
      restart: drop the momentum whenever a step points uphill. This heuristic is much faster on
        strongly convex problems.
      growth: the factor on the stepsize after a trial that passed, from 1 to 10. The textbook's 2
        makes every second trial fail.

    Example:
      >>> import jax.numpy as jnp, graal_jax as gj
      >>> fun = lambda x: jnp.sum((x - jnp.array([2.0, -1.0])) ** 2)
      >>> fista = gj.backtracking_agd(restart=True)
      >>> result = gj.minimize(fun, jnp.ones(2), method=fista, prox=gj.prox.non_negative())
      >>> print(result.params.round(3))
      [2. 0.]

    References:
      Beck and Teboulle, "A fast iterative shrinkage-thresholding algorithm", 2009.
      Nesterov, "Universal gradient methods for convex optimization problems", 2015.
      O'Donoghue and Candès, "Adaptive restart for accelerated gradient schemes", 2015.
    """
    probes = initial_stepsize is None
    if not probes:
        checks.require_positive("initial_stepsize", initial_stepsize)
    checks.require_choice("restart", restart, (False, True))
    checks.require_within("growth", growth, 1, 10, or_low=True)

    def init(x0: Tree) -> BacktrackingAgdState:
        return BacktrackingAgdState(
            count=jnp.int32(0),
            phase=jnp.int32(AT_START),
            accepted=blank_evaluation(x0),
            base=blank_evaluation(x0),
            iterate=x0,
            stepsize=tree.scalar(0 if initial_stepsize is None else initial_stepsize, x0),
            weight=tree.scalar(0, x0),
            warming=jnp.asarray(True),
        )

    def advance(
        state: BacktrackingAgdState, new: Evaluation, prox: Prox | None, epsilon: float
    ) -> tuple[Tree, BacktrackingAgdState]:
        finite, at_start = adaptation.is_finite(new), state.phase == AT_START
        new = control.select(finite, new, state.accepted)
        first = adaptation.probe_stepsize(new) if probes else state.stepsize
        first = adaptation.usable_stepsize(first, first, new, new)
        started = state._replace(accepted=new, iterate=new.point, stepsize=first)

        judged = _judge(state, new, prox, epsilon, tree.scalar(growth, first), restart, probes)
        current = control.select(state.phase == AT_TRIAL, judged, state)
        current = control.select(
            finite, control.select(at_start, started, current), _step_back(state)
        )
        moved = _next_point(current, new, finite & (state.phase == AT_BASE), prox)
        return control.select(at_start & ~finite, (new.point, state), moved)

    return as_transformation("backtracking_agd", init, advance, needs_value=True, takes_prox=True)


def _long_step(state: BacktrackingAgdState) -> Array:
    """a / t, where a^2 = t (A_k + a). Its inverse is the share of z in y."""
    return (1 + jnp.sqrt(1 + 4 * state.weight)) / 2


def _judge(
    state: BacktrackingAgdState,
    trial: Evaluation,
    prox: Prox | None,
    epsilon: float,
    growth: Array,
    restart: bool,
    probes: bool,
) -> BacktrackingAgdState:
    """Accept or reject the trial, and set the stepsize of the next."""
    t, x, y = state.stepsize, state.accepted, state.base
    curvature = adaptation.directional_curvature(trial, y, bregman_curvature(trial, y, epsilon))
    passes = t * curvature <= 1

    long_step, progress = _long_step(state), tree.sub(trial.point, x.point)
    z = tree.add_scaled(trial.point, long_step - 1, progress)
    z = z if prox is None else prox(z, jnp.zeros_like(t))
    taken = state._replace(
        count=optax.safe_increment(state.count), accepted=trial, iterate=z, weight=long_step**2
    )
    if restart:
        uphill = tree.dot(tree.sub(y.point, trial.point), progress) > 0
        taken = control.select(uphill, _without_momentum(taken), taken)
    judged = control.select(passes, taken, state)

    factor = jnp.where(state.warming, jnp.maximum(growth, 2), growth)
    proposed = jnp.where(passes, factor, _BACKTRACK) * t
    if probes:
        fitted = adaptation.capped(_LONGEST_LEAP * t, 0.9, curvature)
        proposed = jnp.where(passes & (state.count == 0), fitted, proposed)
    stepsize = adaptation.usable_stepsize(proposed, t, y, trial)
    return judged._replace(
        stepsize=stepsize,
        weight=judged.weight * tree.divide(t, stepsize),
        warming=state.warming & passes,
    )


def _next_point(
    state: BacktrackingAgdState, new: Evaluation, at_base: Array, prox: Prox | None
) -> tuple[Tree, BacktrackingAgdState]:
    """y, or the trial step from it if y has been evaluated, as it has when z_k is x_k."""
    x = state.accepted.point
    ready = at_base | (tree.length(tree.sub(state.iterate, x)) == 0)
    base = control.select(at_base, new, state.accepted)
    y = tree.mix(1 / _long_step(state), state.iterate, x)
    trial = proximal_step(prox, base.point, base.gradient, state.stepsize)
    phase = jnp.where(ready, jnp.int32(AT_TRIAL), jnp.int32(AT_BASE))
    return control.select(ready, trial, y), state._replace(phase=phase, base=base)


def _without_momentum(state: BacktrackingAgdState) -> BacktrackingAgdState:
    return state._replace(iterate=state.accepted.point, weight=jnp.zeros_like(state.weight))


def _step_back(state: BacktrackingAgdState) -> BacktrackingAgdState:
    stepsize = adaptation.SHRINK_AFTER_NON_FINITE * state.stepsize
    return _without_momentum(state)._replace(stepsize=stepsize, warming=jnp.asarray(False))
