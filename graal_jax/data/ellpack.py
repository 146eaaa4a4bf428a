"""A sparse matrix in a sliced ELLPACK format, so that XLA can vectorise a product.

Each row is cut into *segments* of one width, of which the last is padded. An empty row has none.
The shapes depend on the matrix's shape and number of entries, but not on where the entries are.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from graal_jax.data.arrays import aligned_empty

_WIDEST = 8  # wider segments are read in more streams than a CPU's prefetcher follows
_SEGMENT_OVERHEAD = 2  # adding a segment's sum to its row costs as much as this many entries
_CHUNK = 1 << 12  # segments whose temporaries stay in the cache
GRAIN = 32  # 16-bit indices in a cache line


class Ellpack(NamedTuple):
    """Each array is flat, and a multiple of `GRAIN` long, so that it can be split among devices."""

    entries: Any  # width x count; floats as their bits, which a map over floats leaves alone
    columns: Any  # width x count; in padding, the number of columns
    rows: Any  # of each segment, ascending


def segment_shape(rows: int, entries: int) -> tuple[int, int]:
    """A width that balances padding against the overhead of segments, and a count that must do."""
    occupied = min(rows, entries)
    best = math.sqrt(_SEGMENT_OVERHEAD * entries / occupied)
    width = min(2 ** round(math.log2(best)), _WIDEST)
    count = (entries + (width - 1) * occupied) // width
    # An odd number of grains, or the `width` streams could compete for one set of the cache.
    return width, (-(-count // GRAIN) | 1) * GRAIN


def cut(
    entries: np.ndarray, positions: np.ndarray, shape: tuple[int, ...]
) -> tuple[Ellpack, Ellpack]:
    """The segments of a matrix and of its transpose. Duplicates stay apart, as in a BCOO."""
    capacity = len(entries)
    if positions.max() >= min(shape) and any(positions[:, k].max() >= shape[k] for k in (0, 1)):
        stored = (positions < shape).all(axis=1)  # BCOO pads with indices out of bounds
        entries, positions = entries[stored], positions[stored]
    rows, columns = map(np.ascontiguousarray, positions.T)
    matrix = _compressed(entries, rows, columns, shape)
    return _cut_rows(matrix.tocsr(), capacity), _cut_rows(matrix.tocsc().T, capacity)


def _compressed(entries: np.ndarray, rows: Any, columns: Any, shape: tuple[int, ...]) -> Any:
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


def _cut_rows(matrix: Any, capacity: int) -> Ellpack:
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


def multiply(segments: Ellpack, dtype: Any, operand: Array, height: int) -> Array:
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
