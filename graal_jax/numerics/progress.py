"""Whether a run is still getting anywhere."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.support.formats import stored_as

_NORM_RECORD, _NOISY_NORM_RECORD = 0.999, 0.7


@stored_as("progress")
class Progress(NamedTuple):
    idle: Array  # evaluations since the last progress, as a float so that one may count in part
    least_norm: Array  # the record low of the gradient's norm


def no_progress_yet(like: Tree) -> Progress:
    return Progress(jnp.float32(0), tree.scalar(float(jnp.finfo(jnp.float32).max), like))


def observe(
    progress: Progress,
    lower: Array,
    norm: Array,
    weight: Array | float = 1.0,
    noisy: Array | bool = False,
) -> Progress:
    """Progress is a point known to be `lower`, or a record low of the gradient's norm.

    A `noisy` gradient sets small records by chance.
    """
    record = norm < jnp.where(noisy, _NOISY_NORM_RECORD, _NORM_RECORD) * progress.least_norm
    idle = jnp.where(lower | record, 0, progress.idle + jnp.asarray(weight, jnp.float32))
    return Progress(idle, jnp.where(record, norm, progress.least_norm))
