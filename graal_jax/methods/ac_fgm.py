"""The auto-conditioned fast gradient method of Li and Lan."""

from typing import NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.adaptation import capped, cocoercive_curvature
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

_LARGEST_AVERAGING = 1 - 6**0.5 / 3
_FIRST_PRODUCT = 0.4  # with eta_1 L_1 at most this, the bound has no term from the first step


@stored_as("ac_fgm")
class AcFgmState(NamedTuple):
    """The state while x_t is awaited."""

    progress: Startup
    anchor: Tree  # y_t, from which the next step is taken
    stepsize: Array  # eta_t
    inertia: Array  # tau_t, the weight of x_{t-1} against z_t
    previous_inertia: Array  # tau_{t-1}

    def output(self) -> Tree:
        return latest_iterate(self)


def ac_fgm(
    initial_stepsize: ArrayLike | None = None,
    *,
    acceleration: ArrayLike = 0.1,
    averaging: ArrayLike = _LARGEST_AVERAGING,
    line_search: bool = False,
) -> optax.GradientTransformationExtraArgs:
    """AC-FGM: acceleration with a stepsize from the local curvature. It takes a prox.

    One evaluation an iteration; it needs `value=`.

    Proven for convex, L-smooth f and `acceleration` above 0: a gap of O(L' R^2 / k^2) at the last
    iterate, where L' = max(L, 1 / eta_1) and R = |x_0 - x*|. The recurrence is the authors'; the
    constants of the bounds that we test are reconstructed.

    Args:
      initial_stepsize: eta_1. None probes the curvature along the gradient (the authors probe
        along a fixed direction).
      acceleration: alpha, from 0 to 1. At 1 this is the policy of the paper's Corollary 1, whose
        stepsize grows no faster than k. Below 1 it is that of Corollary 2, which has a weaker
        bound but lets the stepsize grow faster.
      averaging: beta, the share of each step by which the next one's origin moves; at most
        1 - sqrt(6) / 3.
      line_search: divide the first stepsize by 1.5 until eta_1 L_1 <= 0.4. Each trial is one
        update.

    Reference:
      Li and Lan, "A simple uniformly optimal method without line search for convex optimization",
      arXiv:2310.10082.
    """
    checks.require_within("acceleration", acceleration, 0, 1, or_low=True)
    checks.require_within("averaging", averaging, 0, _LARGEST_AVERAGING)
    checks.require_choice("line_search", line_search, (False, True))

    def begin(progress: Startup, stepsize: Array) -> AcFgmState:
        zero = jnp.zeros_like(stepsize)
        return AcFgmState(progress, progress.last.point, stepsize, zero, zero)

    def adapt(state: AcFgmState, arrival: Arrival) -> AcFgmState:
        eta, tau = state.stepsize, state.inertia
        alpha, beta = tree.scalar(acceleration, eta), tree.scalar(averaging, eta)
        second = capped((1 - beta) * eta, 1 / 4, lipschitz_curvature(arrival.last, arrival.new))
        curvature = cocoercive_curvature(arrival.last, arrival.new, arrival.epsilon)
        growth = jnp.minimum(4 / 3, tree.divide(state.previous_inertia + 1, tau))
        later = capped(growth * eta, tau / 4, curvature)
        lag = tree.length(tree.sub(state.anchor, arrival.new.point))
        eta = arrival.usable(jnp.where(arrival.first, second, later), lag)
        raised = tau + alpha / 2 + 2 * (1 - alpha) * tree.divide(eta * curvature, tau)
        inertia = jnp.where(arrival.first, 1, raised)
        return state._replace(stepsize=eta, inertia=inertia, previous_inertia=tau)

    def move(state: AcFgmState, prox: Prox | None) -> tuple[Tree, AcFgmState]:
        x, gradient, _ = state.progress.last
        beta = jnp.where(state.progress.count == 0, 0, tree.scalar(averaging, x))
        z = proximal_step(prox, state.anchor, gradient, state.stepsize)
        y = tree.mix(beta, z, state.anchor)
        return tree.mix(state.inertia / (1 + state.inertia), x, z), state._replace(anchor=y)

    if line_search:
        recurrence = Recurrence(begin, adapt, move, 4 * _FIRST_PRODUCT, _FIRST_PRODUCT)
    else:
        recurrence = Recurrence(begin, adapt, move, _FIRST_PRODUCT)
    return self_starting("ac_fgm", initial_stepsize, recurrence, needs_value=True, takes_prox=True)
