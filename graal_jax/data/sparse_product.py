"""The product of a sparse matrix in segments with a dense array, as a JAX primitive.

JAX would transpose the gathers of a product into scatters. A primitive can use the segments of the
transpose instead, and unlike a `custom_vjp` it stays linear under every transformation.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from graal_jax.base import control
from graal_jax.data import ellpack
from graal_jax.data.ellpack import Ellpack


class Stored(NamedTuple):
    """A matrix in both its forms. The first two fields define it, and have its derivatives."""

    entries: Any
    positions: Any
    by_row: Ellpack
    by_column: Ellpack
    is_current: Any  # whether the segments have these entries; None if that is certain


def by_segments(matrix: Stored, operand: Array, shape: tuple[int, ...], transposed: bool) -> Array:
    """The matrix, or its transpose, times the first axis of `operand`, in the latter's dtype."""
    leaves, structure = jax.tree.flatten(matrix)
    return _product.bind(operand, *leaves, structure=structure, shape=shape, transposed=transposed)


def by_entries(
    entries: Array, positions: Array, operand: Array, shape: tuple[int, ...], transposed: bool
) -> Array:
    """The same with no segments. Unlike JAX's sparse product, it keeps its types in `shard_map`."""
    rows, columns = positions[:, int(transposed)], positions[:, int(not transposed)]
    read = jnp.take(operand, columns, axis=0, mode="fill", fill_value=0)
    terms = jnp.expand_dims(entries, tuple(range(1, operand.ndim))) * read
    return jax.ops.segment_sum(terms, rows, shape[transposed])


def _evaluate(operand: Array, *leaves: Any, structure: Any, shape: Any, transposed: bool) -> Array:
    matrix = jax.tree.unflatten(structure, leaves)

    def fast() -> Array:
        side = matrix.by_column if transposed else matrix.by_row
        return ellpack.multiply(side, matrix.entries.dtype, operand, shape[transposed])

    def slow() -> Array:
        return _without_segments(matrix, operand, shape, transposed)

    return fast() if matrix.is_current is None else control.cond(matrix.is_current, fast, slow)


def _without_segments(matrix: Stored, operand: Array, shape: Any, transposed: bool) -> Array:
    entries = matrix.entries.astype(operand.dtype)
    return by_entries(entries, matrix.positions, operand, shape, transposed)


def _type(operand: Any, *_: Any, structure: Any, shape: Any, transposed: bool) -> Any:
    return jax.core.ShapedArray((shape[transposed], *operand.shape[1:]), operand.dtype)


def _jvp(primals: Any, tangents: Any, *, structure: Any, **form: Any) -> tuple[Array, Any]:
    (operand, *leaves), (of_operand, of_entries, *_) = primals, tangents
    matrix = jax.tree.unflatten(structure, leaves)
    image, parts = by_segments(matrix, operand, **form), []
    if not isinstance(of_operand, ad.Zero):
        parts.append(by_segments(matrix, of_operand, **form))
    if not isinstance(of_entries, ad.Zero):
        parts.append(_without_segments(matrix._replace(entries=of_entries), operand, **form))
    return image, functools.reduce(jnp.add, parts) if parts else ad.Zero(jax.typeof(image))


def _transpose(
    cotangent: Any, _: Any, *leaves: Any, structure: Any, shape: Any, transposed: bool
) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * (1 + len(leaves))
    matrix = jax.tree.unflatten(structure, leaves)
    return [by_segments(matrix, cotangent, shape, not transposed), *[None] * len(leaves)]


def _batch(_: Any, inputs: Any, axes: Any, *, structure: Any, **form: Any) -> tuple[Array, Any]:
    def of_one_matrix(operand: Array, *leaves: Any) -> Array:
        return _without_segments(jax.tree.unflatten(structure, leaves), operand, **form)

    if any(axis is not None for axis in axes[1:]):
        return jax.vmap(of_one_matrix, tuple(axes))(*inputs), 0
    matrix = jax.tree.unflatten(structure, inputs[1:])
    if axes[0] is None:
        return by_segments(matrix, inputs[0], **form), None
    # With the batch last, each entry is read once and multiplies a contiguous row.
    operands = jnp.moveaxis(inputs[0], axes[0], -1)
    return by_segments(matrix, operands, **form), operands.ndim - 1


_product = Primitive("graal_jax_sparse_product")
_product.def_impl(jax.jit(_evaluate, static_argnames=("structure", "shape", "transposed")))
_product.def_abstract_eval(_type)
mlir.register_lowering(_product, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_product] = _jvp
ad.primitive_transposes[_product] = _transpose
batching.fancy_primitive_batchers[_product] = _batch
