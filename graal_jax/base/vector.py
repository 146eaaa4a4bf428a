"""A pytree with arithmetic operators, so that formulas read as formulas."""

import dataclasses

import jax
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Vector:
    """All the entries of `tree`, as one vector. It is a pytree too, so `tree.norm` takes it.

    `x + y` and `x - y` need two vectors, and `x @ y` is their real inner product. `c * x` scales by
    a number. With a vector `w` of real weights, `w * x` and `x / w` act entry by entry, and the
    quotient is 0 where `w` is. Each leaf keeps the dtype that it has in `x`.
    """

    tree: Tree

    __array_ufunc__ = None  # so that a NumPy number leaves the product to us

    def __add__(self, other: "Vector") -> "Vector":
        return tree.add(self, other)

    def __sub__(self, other: "Vector") -> "Vector":
        return tree.sub(self, other)

    def __neg__(self) -> "Vector":
        return tree.scale(-1, self)

    def __rmul__(self, number: ArrayLike) -> "Vector":
        return tree.scale(number, self)

    def __mul__(self, other: "Vector") -> "Vector":
        return tree.times(self, _checked(other))

    def __truediv__(self, weights: "Vector") -> "Vector":
        return tree.over(self, _checked(weights))

    def __matmul__(self, other: "Vector") -> Array:
        return tree.dot(self, other)

    def __abs__(self) -> "Vector":
        return tree.magnitudes(self)


def _checked(operand: object) -> Vector:
    if not isinstance(operand, Vector):
        raise TypeError("`*` and `/` need a Vector on the right. To scale by c, write `c * x`.")
    return operand


def vectors(*trees: Tree) -> tuple[Vector, ...]:
    """Each tree as a `Vector`."""
    return tuple(map(Vector, trees))
