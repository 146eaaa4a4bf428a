"""Vector arithmetic on pytrees, in a form that survives sharding, overflow and differentiation."""

import functools
import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import control, devices

Tree: TypeAlias = Any

_WORTH_A_BRANCH = 10_000  # entries


def scalar_dtype(tree: Tree) -> jnp.dtype:
    """The real dtype for stepsizes and inner products: the widest leaf's, and at least float32."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    wide = any(dtype in (jnp.float64, jnp.complex128) for dtype in dtypes)
    return jnp.dtype(jnp.float64 if wide else jnp.float32)


def scalar(number: ArrayLike, like: Tree) -> Array:
    """`number` as an array of the scalar dtype of the tree `like`."""
    return jnp.asarray(number, scalar_dtype(like))


def epsilon(tree: Tree) -> float:
    """The machine epsilon of the coarsest floating leaf."""
    dtypes = [jnp.result_type(leaf) for leaf in jax.tree.leaves(tree)]
    floating = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]
    return max(float(jnp.finfo(dtype).eps) for dtype in floating or [jnp.dtype(jnp.float32)])


def widen(tree: Tree) -> Tree:
    """Half-precision leaves as float32, in which the methods work."""

    def widen_leaf(leaf: ArrayLike) -> Array:
        array = jnp.asarray(leaf)
        return jnp.asarray(array, jnp.float32 if array.dtype.itemsize < 4 else array.dtype)

    return jax.tree.map(widen_leaf, tree)


def cast_like(tree: Tree, like: Tree) -> Tree:
    """`tree` with the dtypes of `like`, none of them weak."""
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, jnp.result_type(model)), tree, like)


def strongly_typed(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jax.typeof(leaf).dtype), tree)


def stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *trees)


def row(rows: Tree, index: int) -> Tree:
    return jax.tree.map(lambda stack: stack[index], rows)


def with_row(rows: Tree, index: Array, row: Tree) -> Tree:
    """`rows` with `row` at `index` along the first axis."""

    def put(stack: Array, leaf: Array) -> Array:
        leaf = jnp.asarray(leaf, stack.dtype)
        return jax.lax.dynamic_update_index_in_dim(
            stack, leaf, index, 0, allow_negative_indices=False
        )

    return jax.tree.map(put, rows, row)


def size(tree: Tree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(tree))


def outline(tree: Tree) -> tuple[Any, list[tuple[int, ...]]]:
    """The structure and the shapes, to compare with another tree's."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, [jnp.shape(leaf) for leaf in leaves]


def zeros_like(tree: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, tree)


def places(like: Tree) -> Tree:
    """The number of each entry."""
    leaves, structure = jax.tree.flatten(like)
    firsts = itertools.accumulate((leaf.size for leaf in leaves), initial=0)
    numbers = [jnp.arange(leaf.size, dtype=jnp.int32).reshape(leaf.shape) for leaf in leaves]
    return jax.tree.unflatten(structure, map(jnp.add, numbers, firsts))


def scattered(like: Tree, seed: ArrayLike) -> Tree:
    """Numbers in (-1, 1) with no pattern. `jax.random` would take long to compile."""

    def entries(place: Array, leaf: Array) -> Array:
        count, factor = (jnp.asarray(number, leaf.real.dtype) + 1 for number in (place, seed))
        return jnp.zeros_like(leaf) + jnp.sin(1000 * factor * jnp.sin(count)).astype(leaf.dtype)

    return jax.tree.map(entries, places(like), like)


def add(x: Tree, z: Tree) -> Tree:
    return jax.tree.map(jnp.add, x, z)


def sub(x: Tree, z: Tree) -> Tree:
    return jax.tree.map(jnp.subtract, x, z)


def scale(factor: ArrayLike, x: Tree) -> Tree:
    """factor * x, keeping each leaf's dtype."""
    return jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, x)


def times(weights: Tree, x: Tree) -> Tree:
    """The product entry by entry, with real weights."""
    return jax.tree.map(lambda weight, leaf: weight.astype(leaf.dtype) * leaf, weights, x)


def over(x: Tree, weights: Tree) -> Tree:
    """The quotient entry by entry, with real weights, and 0 where the weight is 0."""
    return jax.tree.map(lambda leaf, weight: divide(leaf, weight.astype(leaf.dtype)), x, weights)


def magnitudes(x: Tree) -> Tree:
    return jax.tree.map(jnp.abs, x)


def squares(x: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.real(jnp.conj(leaf) * leaf), x)


def maximum(x: Tree, z: Tree) -> Tree:
    return jax.tree.map(jnp.maximum, x, z)


def count_nonzero(x: Tree) -> Array:
    """As a float of the scalar dtype."""
    return total(jax.tree.map(lambda leaf: (leaf != 0).astype(leaf.real.dtype), x))


def peak(x: Tree) -> Array:
    """The largest magnitude among the entries."""
    dtype = scalar_dtype(x)
    peaks = [jnp.max(jnp.abs(leaf), initial=0).astype(dtype) for leaf in jax.tree.leaves(x)]
    return functools.reduce(jnp.maximum, peaks, jnp.zeros((), dtype))


def add_scaled(x: Tree, factor: ArrayLike, direction: Tree) -> Tree:
    """x + factor * direction."""
    return jax.tree.map(jnp.add, x, scale(factor, direction))


def mix(weight: ArrayLike, x: Tree, z: Tree) -> Tree:
    """weight * x + (1 - weight) * z, exact wherever x equals z."""
    return add_scaled(z, weight, sub(x, z))


def is_large(x: Tree) -> bool:
    """Whether a pass over it costs more than a branch does, for which an accelerator must wait."""
    is_long = jax.export.is_symbolic_dim(size(x)) or size(x) >= _WORTH_A_BRANCH
    return is_long and devices.platform() == "cpu"


def branch(
    test: Array, if_true: Callable[[], Tree], if_false: Callable[[], Tree], across: Tree
) -> Tree:
    """`select`, except that the side not taken is skipped if it passes over a large tree."""
    if is_large(across):
        return control.cond(test, if_true, if_false)
    return control.select(test, if_true(), if_false())


def is_finite(x: Tree) -> Array:
    """In one pass with no temporary: only a finite number less itself is 0."""
    return total(magnitudes(sub(x, x))) == 0


def total(x: Tree) -> Array:
    """The sum of all entries of a real tree."""
    dtype = scalar_dtype(x)
    parts = jax.tree.map(lambda leaf: jnp.sum(leaf, dtype=dtype), x)
    return jax.tree.reduce_associative(jnp.add, parts, identity=jnp.zeros((), dtype))


def dot(x: Tree, z: Tree) -> Array:
    """The real inner product."""

    def of_leaves(a: Array, b: Array) -> Array:
        # `vdot` needs no temporary, but fails under explicit sharding.
        plain = a.shape == b.shape and a.dtype == b.dtype and a.dtype.itemsize >= 4
        if plain and is_large(a) and jax.device_count() == 1:
            return jnp.real(jnp.vdot(a, b, precision="highest"))
        return jnp.real(jnp.conj(a) * b)

    return total(jax.tree.map(of_leaves, *jax.tree.map(jnp.asarray, (x, z))))


@jax.custom_jvp
def divide(numerator: Array, denominator: Array) -> Array:
    """numerator / denominator, and 0 where the denominator is 0.

    Its derivative is finite wherever the quotient is, so it is safe on the untaken side of a
    `where`. That of plain division squares the denominator, which underflows.
    """
    zero = denominator == 0
    return jnp.where(zero, 0, numerator / jnp.where(zero, 1, denominator))


@divide.defjvp
def _divide_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    quotient = divide(*primals)
    regular = (primals[1] != 0) & jnp.isfinite(quotient)
    change = tangents[0] - jnp.where(regular, quotient, 0) * tangents[1]
    return quotient, jnp.where(regular, change / jnp.where(regular, primals[1], 1), 0)


def reciprocal(number: Array) -> Array:
    """1 / number, and 0 where it is 0."""
    return divide(jnp.ones_like(number), number)


def sqrt(square: Array) -> Array:
    """The square root, with value and derivative 0 where `square` is not positive."""
    vanishes = square <= 0
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


def length(x: Tree) -> Array:
    """The Euclidean norm in one pass, and in half the kernels of `norm`.

    It is for vectors whose squares stay in range: points, steps, and all that is free of units.
    """
    return sqrt(dot(x, x))


def norm(x: Tree) -> Array:
    """The Euclidean norm. No square overflows or underflows, and the derivative at 0 is 0."""
    dtype = scalar_dtype(x)
    x = jax.tree.map(lambda leaf: leaf.astype(_wide_as(leaf.dtype, dtype)), x)
    smallest = 4 * float(jnp.finfo(dtype).tiny)

    def rescaled() -> Array:
        unit = jnp.clip(jax.lax.stop_gradient(peak(x)), smallest, 1 / smallest)
        return unit * length(scale(1 / unit, x))

    if not is_large(x):
        return rescaled()
    square = dot(x, x)  # in a fifth of the time
    in_range = (square > smallest**0.5) & (square < smallest**-0.5)
    return control.cond(in_range, lambda: sqrt(square), rescaled)


def _wide_as(dtype: jnp.dtype, real: jnp.dtype) -> jnp.dtype:
    if not jnp.issubdtype(dtype, jnp.complexfloating):
        return real
    return jnp.dtype(jnp.complex128 if real == jnp.float64 else jnp.complex64)


@partial(jax.jit, static_argnames="axes", inline=True)
def contract(a: Array, b: Array, axes: int | tuple[int, int] = 1) -> Array:
    """`jnp.tensordot`, whose inputs an accelerator may not round.

    A CPU never rounds them, and asking it not to makes the product 8 times slower in JAX 0.12.2.
    """
    product = partial(jnp.tensordot, axes=axes)
    return jax.lax.platform_dependent(
        a,
        b,
        cpu=partial(product, precision="default"),
        default=partial(product, precision="highest"),
    )
