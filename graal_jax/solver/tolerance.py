"""How short a step must be to count as nothing, if `tol=None`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree

ZERO_SIZE = 1e-2  # a variable near 0 keeps this share of a typical size


def relative_tolerance(epsilon: float) -> float:
    return 1e-8 if epsilon < 1e-10 else 1e-5 if epsilon < 1e-5 else 1e-3


class Tolerance(NamedTuple):
    """The amounts by which a solve decides when to ask the check."""

    epsilon: float  # the machine precision
    value: Array  # the magnitude of the objective's value
    fall: Array  # of the value, since the start

    @property
    def rtol(self) -> float:
        return relative_tolerance(self.epsilon)

    @property
    def invisible(self) -> Array:
        """One rounding of the value or, for a value that tends to 0, a tiny share of its fall."""
        return jnp.maximum(self.epsilon * self.value, (ZERO_SIZE * self.rtol) ** 2 * self.fall)


def relative_length(step: Tree, sizes: Tree) -> Array:
    """The root mean square of each variable's step over its size, which may be 0."""

    def square(move: Array, size: Array) -> Array:
        return jnp.where(move == 0, 0, (jnp.abs(move) / size) ** 2)

    return jnp.sqrt(tree.total(jax.tree.map(square, step, sizes)) / tree.size(step))
