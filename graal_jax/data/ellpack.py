"""The sliced ELLPACK format, in which XLA can vectorise a sparse product, and that product.

Each row is cut into *segments* of one width, of which the last is padded. An empty row has none.
The shapes depend on the matrix's shape and number of entries, but not on where the entries are.

The product is a JAX primitive. JAX would transpose its gathers into scatters. A primitive can use
the segments of the transpose instead, and unlike a `custom_vjp` it stays linear under every
transformation.
"""

import functools
import math
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike

from graal_jax.base import control, widening
from graal_jax.base.tree import Tree
from graal_jax.data.arrays import aligned_empty

Shape: TypeAlias = tuple[int, ...]

_WIDEST = 8  # wider segments are read in more streams than a CPU's prefetcher follows
_SEGMENT_OVERHEAD = 2  # adding a segment's sum to its row costs as much as this many entries
_CHUNK = 1 << 12  # segments whose temporaries stay in the cache
GRAIN = 32  # 16-bit indices in a cache line


class Ellpack(NamedTuple):
    """Each array is flat, and a multiple of `GRAIN` long, so that it can be split among devices."""

    entries: Any  # width x count; floats as their bits, which a map over floats leaves alone
    columns: Any  # width x count; in padding, the number of columns
    rows: Any  # of each segment, ascending


class Stored(NamedTuple):
    """A matrix in both its forms. The first two fields define it, and have its derivatives."""

    entries: Array
    positions: Array
    by_row: Ellpack
    by_column: Ellpack
    is_current: Array | None  # whether the segments have these entries; None if that is certain


def cut(entries: np.ndarray, positions: np.ndarray, shape: Shape) -> tuple[Ellpack, Ellpack]:
    """The segments of a matrix and of its transpose. Duplicates stay apart, as in a BCOO."""
    capacity = len(entries)
    if positions.max() >= min(shape) and any(positions[:, k].max() >= shape[k] for k in (0, 1)):
        stored = (positions < shape).all(axis=1)  # BCOO pads with indices out of bounds
        entries, positions = entries[stored], positions[stored]
    rows, columns = map(np.ascontiguousarray, positions.T)
    matrix = _compressed(entries, rows, columns, shape)
    return _cut_rows(matrix.tocsr(), capacity), _cut_rows(matrix.tocsc().T, capacity)


def segment_shape(rows: int, entries: int) -> tuple[int, int]:
    """A width that balances padding against the overhead of segments, and a count that must do."""
    occupied = min(rows, entries)
    best = math.sqrt(_SEGMENT_OVERHEAD * entries / occupied)
    width = min(2 ** round(math.log2(best)), _WIDEST)
    count = (entries + (width - 1) * occupied) // width
    # An odd number of grains, or the `width` streams could compete for one set of the cache.
    return width, (-(-count // GRAIN) | 1) * GRAIN


def _compressed(
    entries: np.ndarray, rows: np.ndarray, columns: np.ndarray, shape: Shape
) -> scipy.sparse.sparray:
    """CSR or CSC in linear time. SciPy's own conversion would sort each row and sum duplicates."""
    if not _is_ascending(rows):
        if _is_ascending(columns):
            return _compressed(entries, columns, rows, shape[::-1]).T
        one_a_row = entries, rows, np.arange(len(rows) + 1)
        order = scipy.sparse.csr_array(one_a_row, shape=(len(rows), shape[0])).tocsc().indices
        entries, rows, columns = entries[order], rows[order], columns[order]
    starts = np.searchsorted(rows, np.arange(shape[0] + 1, dtype=rows.dtype)).astype(rows.dtype)
    return scipy.sparse.csr_array((entries, columns, starts), shape=shape)


def _is_ascending(numbers: np.ndarray) -> bool:
    return bool((numbers[:-1] <= numbers[1:]).all())


def _cut_rows(matrix: scipy.sparse.csr_array, capacity: int) -> Ellpack:
    (height, breadth), bounds = matrix.shape, matrix.indptr.astype(np.intp)
    width, count = segment_shape(height, capacity)
    taken = -(-np.diff(bounds) // width)
    taken[-1] += count - taken.sum()  # the spare segments lie beyond the end of the last row
    rows = np.repeat(np.arange(height, dtype=np.int32), taken)
    sources = np.repeat(bounds[:-1] - width * (np.cumsum(taken) - taken), taken)
    sources += np.arange(0, width * count, width)
    lengths = np.repeat(bounds[1:], taken) - sources

    # `take` needs something to clip to.
    data, indices = (x if x.size else np.zeros(1, x.dtype) for x in (matrix.data, matrix.indices))
    bits = data.view(f"u{data.itemsize}") if data.dtype.kind == "f" else data
    beyond = np.uint16(breadth) if breadth <= np.iinfo(np.uint16).max else np.uint32(breadth)
    indices = indices.astype(beyond.dtype)
    entries, columns = (aligned_empty((width, count), x.dtype) for x in (bits, indices))
    slots = np.arange(width)[:, None]
    for start in range(0, count, _CHUNK):
        some = slice(start, start + _CHUNK)
        places, is_real = sources[some] + slots, slots < lengths[some]
        # Arithmetic, since `where` would stall on a branch for each entry.
        np.multiply(bits.take(places, mode="clip"), is_real, out=entries[:, some])
        np.maximum(indices.take(places, mode="clip"), ~is_real * beyond, out=columns[:, some])
    return Ellpack(entries.ravel(), columns.ravel(), rows)


def by_segments(matrix: Stored, operand: Array, shape: Shape, transposed: bool) -> Array:
    """The matrix, or its transpose, times the first axis of `operand`, in the latter's dtype."""
    leaves, structure = jax.tree.flatten(matrix)
    return _product.bind(operand, *leaves, structure=structure, shape=shape, transposed=transposed)


def by_entries(
    entries: Array, positions: Array, operand: Array, shape: Shape, transposed: bool
) -> Array:
    """The same with no segments. Unlike JAX's sparse product, it keeps its types in `shard_map`."""
    rows, columns = positions[:, int(transposed)], positions[:, int(not transposed)]
    read = jnp.take(operand, columns, axis=0, mode="fill", fill_value=0)
    terms = jnp.expand_dims(entries, tuple(range(1, operand.ndim))) * read
    return jax.ops.segment_sum(terms, rows, shape[transposed])


def _evaluate(
    operand: Array, *leaves: Array, structure: PyTreeDef, shape: Shape, transposed: bool
) -> Array:
    matrix = jax.tree.unflatten(structure, leaves)

    def fast() -> Array:
        side = matrix.by_column if transposed else matrix.by_row
        return multiply(side, matrix.entries.dtype, operand, shape[transposed])

    def slow() -> Array:
        return _without_segments(matrix, operand, shape, transposed)

    return fast() if matrix.is_current is None else control.cond(matrix.is_current, fast, slow)


def multiply(segments: Ellpack, dtype: DTypeLike, operand: Array, height: int) -> Array:
    """The product along the first axis of `operand`, in its dtype. The entries are of `dtype`."""
    # Or XLA would lift each slot out of an enclosing loop, as a copy with a kernel of its own.
    segments, operand = jax.lax.optimization_barrier((segments, operand))
    # Padding reads a zero of its own, since zero times an item of `operand` might be NaN.
    padded = jnp.concatenate([operand, jnp.zeros((1, *operand.shape[1:]), operand.dtype)])

    all_entries, all_columns = (x.reshape(-1, len(segments.rows)) for x in segments[:2])

    def terms(slot: int) -> Array:
        columns = all_columns[slot].astype(np.uint32)
        read = padded.at[columns].get(mode="promise_in_bounds", wrap_negative_indices=False)
        entries = all_entries[slot].view(dtype).astype(operand.dtype)
        return jnp.expand_dims(entries, tuple(range(1, operand.ndim))) * read

    # Written out, the sum fuses with the gathers. A reduction would first store every term.
    sums = sum(map(terms, range(1, len(all_entries))), terms(0))
    zeros = jnp.zeros((height, *operand.shape[1:]), operand.dtype)
    return zeros.at[segments.rows].add(
        sums, indices_are_sorted=True, mode="promise_in_bounds", wrap_negative_indices=False
    )


def _without_segments(matrix: Stored, operand: Array, shape: Shape, transposed: bool) -> Array:
    entries = matrix.entries.astype(operand.dtype)
    return by_entries(entries, matrix.positions, operand, shape, transposed)


def _type(
    operand: ShapedArray, *_: ShapedArray, structure: PyTreeDef, shape: Shape, transposed: bool
) -> ShapedArray:
    return ShapedArray((shape[transposed], *operand.shape[1:]), operand.dtype)


def _jvp(primals: Tree, tangents: Tree, *, structure: PyTreeDef, **form: Any) -> tuple[Array, Any]:
    (operand, *leaves), (of_operand, of_entries, *_) = primals, tangents
    matrix = jax.tree.unflatten(structure, leaves)
    image, parts = by_segments(matrix, operand, **form), []
    if not isinstance(of_operand, ad.Zero):
        parts.append(by_segments(matrix, of_operand, **form))
    if not isinstance(of_entries, ad.Zero):
        parts.append(_without_segments(matrix._replace(entries=of_entries), operand, **form))
    return image, functools.reduce(jnp.add, parts) if parts else ad.Zero(jax.typeof(image))


def _transpose(
    cotangent: Any, _: Any, *leaves: Array, structure: PyTreeDef, shape: Shape, transposed: bool
) -> list[Any]:
    if isinstance(cotangent, ad.Zero):
        return [None] * (1 + len(leaves))
    matrix = jax.tree.unflatten(structure, leaves)
    return [by_segments(matrix, cotangent, shape, not transposed), *[None] * len(leaves)]


def _batch(
    _: Any, inputs: Any, axes: Any, *, structure: PyTreeDef, **form: Any
) -> tuple[Array, int | None]:
    def of_one_matrix(operand: Array, *leaves: Array) -> Array:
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
widening.FOLLOW_THEIR_FIRST.add(_product)
