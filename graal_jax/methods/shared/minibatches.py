"""Once the gradients have shown that they are noisy, takes steps that tolerate noise. A heuristic.

To the GRAAL methods' stepsize rules, noise looks like vast curvature. So they give way to DoG
(Ivgi, Hinder and Carmon, 2023), here with a prox.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.methods.shared import noise as noises
from graal_jax.methods.shared import stretches
from graal_jax.methods.shared.adaptation import is_finite
from graal_jax.methods.shared.curvature import Evaluation
from graal_jax.methods.shared.noise import Noise
from graal_jax.prox.proximal import proximal_step

_FIRST_DISTANCE = 1e-3  # as a share of 1 + |x|
_AVERAGING = 8  # the answer weighs step k by about k to this power


@stored_as("minibatches")
class Fallback(NamedTuple):
    noise: Noise
    # DoG's state:
    steps: Array
    distance: Array  # the largest from the point at which noise was shown
    gradient_norms: Array  # the root of the sum of their squares


def init(x0: Tree) -> Fallback:
    zero = tree.scalar(0, x0)
    return Fallback(noises.init(x0), jnp.int32(0), zero, zero)


def advance(
    state: Any, new: Evaluation, moved: tuple[Tree, Any], prox: Any = None
) -> tuple[Tree, Any]:
    """`moved`, the method's next point and state, unless noise is being tested for or is shown.

    The method's state has a `fallback`, an `iterate`, and `overruled(iterate, answer, stepsize)`.
    """
    run, finite = stretches.run_of(state), is_finite(new)
    old = run.fallback.noise
    noise = control.select(finite & ~old.is_shown, noises.observe(old, new), old)
    fallback = run.fallback._replace(noise=noise)

    def overruled() -> tuple[Tree, Any]:
        held = noise.point, run._replace(fallback=fallback)
        target, new_run = control.select(noise.is_shown, _dog_step(run, fallback, new, prox), held)
        return target, stretches.with_run(state, new_run)

    target, after = moved
    after = stretches.with_run(after, stretches.run_of(after)._replace(fallback=fallback))
    return control.rare_cond(
        noise.is_shown | (noise.is_testing & finite), overruled, (target, after)
    )


def _dog_step(run: Any, fallback: Fallback, new: Evaluation, prox: Any) -> tuple[Tree, Any]:
    """The stepsize is the distance travelled, over the norm of all the gradients so far."""
    origin, first, finite = fallback.noise.point, fallback.steps == 0, is_finite(new)
    # After a non-finite evaluation, go back to the answer and halve the stepsize.
    x = control.select(first, origin, control.select(finite, run.iterate, run.output()))
    gradient = control.select(finite, new.gradient, tree.zeros_like(x))
    norms = jnp.where(finite, 1, 2) * jnp.hypot(fallback.gradient_norms, tree.norm(gradient))

    travelled = jnp.maximum(fallback.distance, tree.length(tree.sub(x, origin)))
    distance = jnp.where(first, _FIRST_DISTANCE * (1 + tree.length(x)), travelled)
    stepsize = tree.divide(distance, norms)
    target = proximal_step(prox, x, gradient, stepsize)

    steps = optax.safe_increment(fallback.steps)
    weight = (1 + _AVERAGING) / (tree.scalar(steps, x) + _AVERAGING)
    answer = tree.mix(weight, x, run.output())
    fallback = Fallback(fallback.noise, steps, distance, norms)
    return target, run.overruled(target, answer, stepsize)._replace(fallback=fallback)
