"""The scalars that describe a step between two evaluations. No change of units affects them."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.support.formats import stored_as

_VALUE_ROUNDINGS = 4


@stored_as("secant")
class Secant(NamedTuple):
    """For a step s from a point with gradient g, over which the gradient changes by y."""

    descent: Array  # -g.s
    curvature: Array  # s.y
    change: Array  # of the value
    noise: Array  # a smaller change may be rounding

    @property
    def clearly_lower(self) -> Array:
        return self.change < -self.noise

    @property
    def model_error(self) -> Array:
        """The change of value, less that of the quadratic which has the slopes of both ends."""
        return self.change + self.descent - self.curvature / 2


def measure(gradient: Tree, s: Tree, y: Tree, change: Array, noise: Array) -> Secant:
    descent = -tree.dot(gradient, s)
    return Secant(descent, tree.dot(s, y), *tree.cast_like((change, noise), (descent, descent)))


def value_rounding(value: Array, epsilon: float) -> Array:
    return _VALUE_ROUNDINGS * epsilon * jnp.abs(value)
