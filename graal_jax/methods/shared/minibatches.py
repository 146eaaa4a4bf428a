"""Notices that the gradients are noisy, and then takes steps that tolerate noise. A heuristic.

To a stepsize rule, noise looks like vast curvature. But it also breaks monotonicity,
<g(x) - g(z), x - z> >= 0, which every convex function has. After a few such breaks the same point
is evaluated again, and only another gradient there proves noise. So a deterministic objective,
convex or not, gets the method's own iterates.

The steps after that are those of DoG (Ivgi, Hinder and Carmon, 2023), with a prox.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.methods.shared import stretches
from graal_jax.methods.shared.adaptation import is_finite
from graal_jax.numerics import rare, tree
from graal_jax.numerics.curvature import Evaluation
from graal_jax.numerics.tree import Tree
from graal_jax.prox._proximal import proximal_step
from graal_jax.support.formats import stored_as

_DOUBT_TO_TEST = 3  # breaks of monotonicity
_RELIEF = 20  # a gradient that repeats exactly outweighs so many
_LEAST_DOUBT = -(2**30)
_LEAST_NOISE = 3e-4  # of the largest gradient; less may be rounding in float32, and does no harm
_ROUNDINGS = 100
_FIRST_DISTANCE = 1e-3  # as a share of 1 + |x|
_AVERAGING = 8  # the answer weighs step k by about k to this power


@stored_as("noise")
class Noise(NamedTuple):
    is_shown: Array
    doubt: Array
    point: Tree  # the latest finite evaluation's; once noise is shown, where that was
    gradient: Tree
    largest_gradient: Array  # of the norms so far, which sets the scale of rounding; or 0
    # DoG's state:
    steps: Array
    distance: Array  # the largest from `point`
    gradient_norms: Array  # the root of the sum of their squares

    @property
    def is_suspected(self) -> Array:
        return self.doubt >= _DOUBT_TO_TEST


def init(x0: Tree) -> Noise:
    zero, count = tree.scalar(0, x0), jnp.int32(0)
    return Noise(jnp.asarray(False), count, x0, tree.zeros_like(x0), zero, count, zero, zero)


def advance(
    state: Any, new: Evaluation, moved: tuple[Tree, Any], prox: Any = None
) -> tuple[Tree, Any]:
    """`moved`, the method's next point and state, unless noise is suspected or shown.

    The method's state has a `noise`, an `iterate`, and `overruled(iterate, answer, stepsize)`.
    """
    run = stretches.run_of(state)
    noise = tree.select(run.noise.is_shown | ~is_finite(new), run.noise, _observed(run.noise, new))

    def overruled() -> tuple[Tree, Any]:
        same_point_again = noise.point, run._replace(noise=noise)
        target, new_run = tree.select(
            noise.is_shown, _dog_step(run, noise, new, prox), same_point_again
        )
        return target, stretches.with_run(state, new_run)

    target, after = moved
    after = stretches.with_run(after, stretches.run_of(after)._replace(noise=noise))
    intervenes = noise.is_shown | (noise.is_suspected & is_finite(new))
    return rare.cond(intervenes, overruled, (target, after))


def _observed(noise: Noise, new: Evaluation) -> Noise:
    move, change = tree.sub(new.point, noise.point), tree.sub(new.gradient, noise.gradient)
    grad_norm, change_norm = tree.norm(new.gradient), tree.norm(change)
    scale = noise.largest_gradient
    rounding = _ROUNDINGS * tree.epsilon(change) * scale

    changed = (scale > 0) & (change_norm > _LEAST_NOISE * scale)
    breaks_monotonicity = changed & (tree.dot(change, move) <= -rounding * tree.length(move))
    was_tested, repeated = noise.is_suspected, (change_norm == 0) & (grad_norm > 0)
    doubt = jnp.where(was_tested | repeated, -_RELIEF, breaks_monotonicity.astype(jnp.int32))
    # From a start at the minimiser every gradient is rounding error, and only the repeats tell that
    # from noise. One fine change shows that `scale` is real, and that they are no longer needed.
    is_fine = (change_norm > 0) & (change_norm < rounding)
    doubt += jnp.maximum(noise.doubt, jnp.where(is_fine, -_RELIEF, _LEAST_DOUBT))
    return noise._replace(
        is_shown=was_tested & changed & (tree.peak(move) == 0),
        doubt=doubt,
        point=new.point,
        gradient=new.gradient,
        largest_gradient=jnp.maximum(scale, grad_norm),
    )


def _dog_step(run: Any, noise: Noise, new: Evaluation, prox: Any) -> tuple[Tree, Any]:
    """The stepsize is the distance travelled, over the norm of all the gradients so far."""
    first, finite = noise.steps == 0, is_finite(new)
    # After a non-finite evaluation, go back to the answer and halve the stepsize.
    x = tree.select(first, noise.point, tree.select(finite, run.iterate, run.output()))
    gradient = tree.select(finite, new.gradient, tree.zeros_like(x))
    norms = jnp.where(finite, 1, 2) * jnp.hypot(noise.gradient_norms, tree.norm(gradient))

    travelled = jnp.maximum(noise.distance, tree.length(tree.sub(x, noise.point)))
    distance = jnp.where(first, _FIRST_DISTANCE * (1 + tree.length(x)), travelled)
    stepsize = tree.divide(distance, norms)
    target = proximal_step(prox, x, gradient, stepsize)

    steps = optax.safe_increment(noise.steps)
    weight = (1 + _AVERAGING) / (tree.scalar(steps, x) + _AVERAGING)
    answer = tree.mix(weight, x, run.output())
    noise = noise._replace(steps=steps, distance=distance, gradient_norms=norms)
    return target, run.overruled(target, answer, stepsize)._replace(noise=noise)
