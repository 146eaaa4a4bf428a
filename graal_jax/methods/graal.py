"""The adaptive golden ratio algorithm of Malitsky (2020)."""

from typing import Any, NamedTuple

import optax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.accelerated_graal import GOLDEN_RATIO
from graal_jax.methods.shared.adaptation import capped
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


@stored_as("graal")
class GraalState(NamedTuple):
    """The state once z_k has been evaluated."""

    progress: Startup
    anchor: Tree  # z-bar_k, from which the step is taken
    stepsize: Array  # lambda_k
    previous_stepsize: Array  # lambda_{k-1}

    def output(self) -> Tree:
        return latest_iterate(self)


def graal(
    initial_stepsize: ArrayLike | None = None,
    *,
    ratio: ArrayLike = 1.5,
    growth: ArrayLike | None = None,
) -> optax.GradientTransformationExtraArgs:
    """GRAAL, for minimisation, saddle points and variational inequalities. It takes a prox.

    Each step starts from a running average of the iterates. One evaluation an iteration, and no
    values, so the "gradient" may be any monotone, locally Lipschitz operator.

    Proven: the stepsize-weighted average of the iterates has a gap of O(1 / k). The answer is the
    last iterate, which converges too and is usually better. The recurrence is the authors'; the
    constants of the bound that we test are reconstructed.

    Args:
      initial_stepsize: lambda_0. None spends an evaluation or a few on probing the curvature.
      ratio: phi, above 1 and at most the golden ratio. The newest iterate has the weight
        1 - 1 / phi in the average.
      growth: the most that the stepsize grows by in one iteration. None takes the largest that
        the proof admits, 1 / phi + 1 / phi^2.

    Example:
      The saddle point of (x - 1) (y + 2), round which gradient descent spirals outwards:

      >>> import jax, jax.numpy as jnp, optax, graal_jax as gj
      >>> operator = lambda z: jnp.array([z[1] + 2, 1 - z[0]])
      >>> opt, z = gj.graal(), jnp.zeros(2)
      >>> state, update = opt.init(z), jax.jit(opt.update)
      >>> for _ in range(300):
      ...     updates, state = update(operator(z), state, z)
      ...     z = optax.apply_updates(z, updates)
      >>> print(z.round(2))
      [ 1. -2.]

    References:
      Malitsky, "Golden ratio algorithms for variational inequalities", 2020.
      Alacaoglu, Böhm and Malitsky, "Beyond the golden ratio for variational inequality
      algorithms", 2023.
    """
    checks.require_within("ratio", ratio, 1, GOLDEN_RATIO)
    if growth is not None:
        checks.require_within("growth", growth, 1, _largest_growth(ratio))

    def begin(progress: Startup, stepsize: Array) -> GraalState:
        return GraalState(progress, progress.last.point, stepsize, stepsize)

    def adapt(state: GraalState, arrival: Arrival) -> GraalState:
        phi = tree.scalar(ratio, state.stepsize)
        rho = _largest_growth(phi) if growth is None else tree.scalar(growth, phi)
        curvature = lipschitz_curvature(arrival.last, arrival.new)
        strain = state.previous_stepsize * curvature * curvature
        stepsize = arrival.usable(capped(rho * state.stepsize, phi**2 / 4, strain))
        anchor = tree.mix(1 - 1 / phi, arrival.new.point, state.anchor)
        return state._replace(anchor=anchor, stepsize=stepsize, previous_stepsize=state.stepsize)

    def move(state: GraalState, prox: Prox | None) -> tuple[Tree, GraalState]:
        gradient = state.progress.last.gradient
        return proximal_step(prox, state.anchor, gradient, state.stepsize), state

    recurrence = Recurrence(begin, adapt, move, first_product=0.75)
    return self_starting("graal", initial_stepsize, recurrence, takes_prox=True)


def _largest_growth(phi: Any) -> Any:
    return 1 / phi + 1 / phi**2
