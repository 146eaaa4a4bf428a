"""A first stepsize t from the curvature at a point, with bounds that a proof can use.

A *probe* is a proximal gradient step from that point. Its *product* is t |change of g| / |step|,
which is at most t L. The stepsize found has a product of at most 0.4. Unless a prox holds the
probes back, it is at least the smaller of 1 / (75 L) and 30^8 times the first one tried.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.base import control, tree
from graal_jax.base.formats import stored_as
from graal_jax.methods.shared.adaptation import is_finite
from graal_jax.methods.shared.curvature import Evaluation, lipschitz_curvature

LEAST_PRODUCT, BEST_PRODUCT, MOST_PRODUCT = 0.05, 0.1, 0.4
MOST_GROWTH, MOST_GROWTHS, MOST_CUT = 30.0, 8, 0.01


@stored_as("probing")
class Probing(NamedTuple):
    active: Array
    stepsize: Array  # the one to try next or, once no longer active, the one found
    short: Array  # the longest that was not too long, or 0
    growths_left: Array


def begin(stepsize: Array, active: Array | bool = True) -> Probing:
    return Probing(jnp.asarray(active), stepsize, jnp.zeros_like(stepsize), jnp.int32(MOST_GROWTHS))


def observe(probing: Probing, anchor: Evaluation, probe: Evaluation) -> Probing:
    """The stepsize only grows or only shrinks, so the probes are few."""
    t, finite = probing.stepsize, is_finite(probe)
    product = t * lipschitz_curvature(anchor, control.select(finite, probe, anchor))
    too_long = ~finite | ~(product <= MOST_PRODUCT)
    fitting = jnp.where(product > 0, BEST_PRODUCT * tree.reciprocal(product), MOST_GROWTH)
    factor = jnp.where(finite, jnp.clip(fitting, MOST_CUT, MOST_GROWTH), MOST_CUT)
    shrinks = too_long & (probing.short == 0)
    grows = ~too_long & (product < LEAST_PRODUCT) & (probing.growths_left > 0)
    grows &= ~_is_held_back(anchor, probe, t)
    return Probing(
        active=shrinks | grows,
        stepsize=jnp.where(shrinks | grows, factor * t, jnp.where(too_long, probing.short, t)),
        short=jnp.where(too_long, probing.short, t),
        growths_left=jnp.where(too_long, 0, probing.growths_left - 1),
    )


def _is_held_back(anchor: Evaluation, probe: Evaluation, t: Array) -> Array:
    """Whether a prox has undone most of a long step. Longer ones would only lose digits."""
    step, moved = t * tree.norm(anchor.gradient), tree.length(tree.sub(probe.point, anchor.point))
    return step > 2 * (moved + tree.length(anchor.point))
