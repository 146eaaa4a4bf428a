"""A BCOO matrix that also holds itself and its transpose as ELLPACK, and multiplies by those.

`data` and `indices` define the matrix. The segments are leaves too, to pass through `jit`, so a map
over the tree can leave them out of step. A matrix that was rebuilt from leaves therefore compares a
fingerprint of `data` and `indices` before a product, and does without segments if it differs. XLA
lifts that comparison out of a solver's loop.

A subclass stands for SciPy's `*_matrix` classes, whose `*` and `**` are not entrywise.
"""

import math
import operator
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.interpreters import batching
from jax.typing import ArrayLike, DTypeLike

from graal_jax.base import meshes
from graal_jax.base.checks import is_concrete
from graal_jax.base.tree import Tree
from graal_jax.data import ellpack
from graal_jax.data.arrays import device_copy
from graal_jax.data.ellpack import Ellpack, Stored, by_entries, by_segments

_config: Any = jax.config  # its options are not declared

# Cutting segments visits every row and column, which must not cost far more than the entries do.
_MOST_LINES_PER_ENTRY = 16

_CHUNK = 1 << 15  # entries whose temporaries stay in the cache
_GOLDEN = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio; it and its upper half are odd

# In SciPy, a sparse result of these is a `*_matrix` again.
_PRESERVING = (
    *("__mul__", "__rmul__", "__truediv__", "__matmul__", "__add__", "__sub__"),
    *("__neg__", "__abs__", "__getitem__", "astype", "reshape", "transpose"),
)


class _Layout(NamedTuple):
    by_row: Ellpack
    by_column: Ellpack
    fingerprint: Any  # repeated in `GRAIN` rows, to be split among devices as the segments can be


@jax.tree_util.register_pytree_node_class
class EllpackBCOO(BCOO):
    """Every operation but `@` and a transposition is BCOO's, and returns a plain BCOO."""

    _layout: _Layout | None = None
    _transpose: "EllpackBCOO | None" = None  # what `.T` made this from
    _is_current = False  # True if that needs no check
    __array_ufunc__ = None  # so that NumPy leaves `r @ X` to us, and does not take X apart

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("data", "indices", "shape"):
            vars(self).update(_layout=None, _transpose=None, _is_current=False)
        super().__setattr__(name, value)

    def __matmul__(self, other: Any) -> Any:
        if not self._takes(other, axis=0, length=self.shape[-1]):
            return _plain(self) @ other
        return self._times(other, transposed=False)

    def __rmatmul__(self, other: Any) -> Any:
        if not self._takes(other, axis=-1, length=self.shape[0]):
            return _plain(self).__rmatmul__(other)
        return self._times(other.T, transposed=True).T

    def transpose(self, axes: Sequence[int] | None = None) -> BCOO:
        flipped = super().transpose(axes)
        if not self._has_sound_layout() or (axes is not None and tuple(axes) != (1, 0)):
            return _with_layout(flipped, None)
        assert self._layout is not None
        by_row, by_column, hashed = self._layout
        layout = _Layout(by_column, by_row, _transposed_fingerprint(hashed))
        return _with_layout(flipped, layout, _is_current=self._is_current, _transpose=self._copy())

    def _copy(self) -> "EllpackBCOO":
        return _with_layout(self, self._layout, _is_current=self._is_current)

    def _takes(self, other: Any, axis: int, length: int) -> bool:
        """Whether this is a plain product of floats. JAX does the rest, and words the errors."""
        if not (isinstance(other, jax.Array | np.ndarray) and other.ndim in (1, 2)):
            return False
        return (
            self._has_sound_layout()
            and other.shape[axis] == length
            and jnp.issubdtype(jnp.result_type(self.data, other), jnp.inexact)
            and not _on_explicit_mesh(self.data, other)
        )

    def _has_sound_layout(self) -> bool:
        """Whether the leaves have the shapes and kinds that they were made with."""
        if self._layout is None or (self.data.ndim, *self.indices.shape[1:]) != (1, 2):
            return False
        if not _can_hash(self.dtype):
            return False
        if not (isinstance(self.nse, int) and self.nse and self.indices.dtype.kind in "iu"):
            return False
        *sides, hashed = self._layout
        return (hashed.shape, hashed.dtype) == (
            (ellpack.GRAIN, 3),
            _word_type(self.dtype),
        ) and all(
            side.entries.shape
            == side.columns.shape
            == (math.prod(ellpack.segment_shape(height, self.nse)),)
            and side.entries.dtype.itemsize == self.dtype.itemsize
            for side, height in zip(sides, self.shape, strict=True)
        )

    def _times(self, other: ArrayLike, transposed: bool) -> Array:
        if self._transpose is not None:  # so that the swapped indices need never be computed
            return self._transpose._times(other, not transposed)
        assert self._layout is not None
        by_row, by_column, hashed = self._layout
        operand = jnp.asarray(other, jnp.result_type(self.data, other))
        hold = True if self._is_current else _agree(self.data, self.indices, hashed)
        if hold is False or meshes.manual_axes():
            return by_entries(self.data, self.indices, operand, self.shape, transposed)
        stored = Stored(self.data, self.indices, by_row, by_column, None if hold is True else hold)
        return by_segments(stored, operand, self.shape, transposed)

    def block_until_ready(self) -> "EllpackBCOO":
        return jax.block_until_ready(self)

    def tree_flatten(self) -> tuple[Any, Any]:
        # Flat, and with `data` first, as `jax.experimental.sparse.grad` expects.
        leaves, structure = jax.tree.flatten(self._layout, _is_layout_leaf)
        form = self.shape, self.indices_sorted, self.unique_indices, structure
        return (self.data, self.indices, *leaves), form

    @classmethod
    def tree_unflatten(cls, aux_data: Any, children: Any) -> "EllpackBCOO":
        (shape, is_sorted, is_unique, structure), (data, indices, *leaves) = aux_data, children
        matrix = object.__new__(cls)
        vars(matrix).update(data=data, indices=indices, shape=shape)
        vars(matrix).update(indices_sorted=is_sorted, unique_indices=is_unique)
        matrix._layout = jax.tree.unflatten(structure, leaves)
        return matrix

    def __reduce__(self) -> tuple[Any, ...]:
        """Segments are cut anew on loading, so they are no part of any file format."""
        if self.data.ndim != 1:
            return BCOO.tree_unflatten, _plain(self).tree_flatten()[::-1]
        return from_entries, (self.data, self.indices, self.shape)


def _is_layout_leaf(node: object) -> bool:
    """JAX puts placeholders, None among them, in the place of arrays."""
    return not isinstance(node, _Layout | Ellpack)


def _fields(matrix: BCOO) -> dict[str, Any]:
    names = "data", "indices", "shape", "indices_sorted", "unique_indices"
    return {name: getattr(matrix, name) for name in names}


def _plain(matrix: BCOO) -> BCOO:
    plain = object.__new__(BCOO)
    vars(plain).update(_fields(matrix))
    return plain


def _with_layout(matrix: BCOO, layout: _Layout | None, **known: Any) -> EllpackBCOO:
    laid_out = object.__new__(EllpackBCOO)
    vars(laid_out).update(_fields(matrix), _layout=layout, **known)
    return laid_out


def _is_at_hand(tree: Tree) -> bool:
    """Whether the arrays are neither traced nor spread over devices."""
    arrays = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return is_concrete(tree) and all(
        array.is_fully_addressable and len(array.sharding.device_set) == 1 for array in arrays
    )


def _on_explicit_mesh(*arrays: Any) -> bool:
    meshes = jax.sharding.get_abstract_mesh(), *(jax.typeof(x).sharding.mesh for x in arrays)
    return any(mesh.explicit_axes for mesh in meshes)


# Problems made from one matrix, as along a path of penalties, share its arrays while any lives.
_living: weakref.WeakValueDictionary[Any, EllpackBCOO] = weakref.WeakValueDictionary()


def from_entries(entries: Any, positions: Any, shape: tuple[int, ...]) -> BCOO:
    """A BCOO, with segments if they can be cut. Pickles name this function."""
    if not _can_cut(entries, positions, shape):
        stored = jnp.asarray(entries), jnp.asarray(positions, jnp.int32)
        return _with_layout(BCOO(stored, shape=shape), None)
    values = _on_host(entries, jax.dtypes.canonicalize_dtype(entries.dtype))
    places = _on_host(positions, np.int32)
    hashed = _fingerprint(values, places)
    key = shape, values.dtype, hashed.tobytes(), _config.jax_default_device
    device = next(
        (x.sharding for x in (entries, positions) if getattr(x, "committed", False)), None
    )
    known = _living.get(key) if device is None else None
    # Evaluated now, so that a problem made while tracing holds no tracer.
    with jax.ensure_compile_time_eval():
        if known is not None and _holds(known, values, places):
            matrix = known._copy()
        else:
            stored = _on_device(entries, values), _on_device(positions, places)
            layout = _Layout(
                *ellpack.cut(values, places, shape), np.tile(hashed, (ellpack.GRAIN, 1))
            )
            matrix = _with_layout(
                BCOO(stored, shape=shape), jax.device_put(layout, device), _is_current=True
            )
    if device is None:
        _living[key] = matrix
    return matrix


def _can_cut(entries: Any, positions: Any, shape: tuple[int, ...]) -> bool:
    return (
        _is_at_hand((entries, positions))
        and len(shape) == 2
        and _can_hash(entries.dtype)
        and min(shape) > 0
        and max(shape) <= _MOST_LINES_PER_ENTRY * len(entries)
        and np.asarray(positions).min() >= 0
    )


def _on_host(array: ArrayLike, dtype: DTypeLike) -> np.ndarray:
    return np.ascontiguousarray(np.asarray(array), dtype)


def _on_device(given: ArrayLike, on_host: np.ndarray) -> Array:
    if isinstance(given, jax.Array) and given.dtype == on_host.dtype:
        return given
    return jax.device_put(device_copy(on_host))


def _holds(matrix: EllpackBCOO, values: np.ndarray, places: np.ndarray) -> bool:
    if not matrix._is_current:
        return False
    if any(leaf.is_deleted() for leaf in jax.tree.leaves(matrix)):  # donated
        return False
    same_places = np.array_equal(np.asarray(matrix.indices), places)
    return same_places and np.array_equal(np.asarray(matrix.data), values)


def _agree(entries: Array, positions: Array, hashed: Array) -> Array | bool:
    """A Python bool if it can be known now, since XLA is slow to fold a hash of constants."""
    if _is_at_hand((entries, positions, hashed)):
        found = _fingerprint(np.asarray(entries), np.asarray(positions))
        return np.array_equal(found, np.asarray(hashed)[0])
    return _has_fingerprint(entries, positions, hashed[0])


def _fingerprint(entries: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Hashes of the entries, the rows and the columns, which NumPy and XLA compute alike."""
    sums = []
    for start in range(0, len(entries), _CHUNK):
        some = slice(start, start + _CHUNK)
        places = np.arange(start, start + len(entries[some]), dtype=np.uint32)
        parts = _mixed_parts(entries[some], positions[some], places)
        sums.append([part.sum(dtype=part.dtype) for part in parts])
    return np.array([np.sum(part, dtype=part[0].dtype) for part in zip(*sums, strict=True)])


@jax.jit
def _has_fingerprint(entries: Array, positions: Array, expected: Array) -> Array:
    places = jnp.arange(len(entries), dtype=np.uint32)
    parts = _mixed_parts(jax.lax.stop_gradient(entries), positions, places)
    zeros = [part.dtype.type(0) for part in parts]
    # XLA's CPU backend fuses a joint reduction with its producers, but not three separate ones.
    sums = jax.lax.reduce(parts, zeros, lambda a, b: list(map(operator.add, a, b)), (0,))
    first, second, third = (x.astype(expected.dtype) == expected[k] for k, x in enumerate(sums))
    return first & second & third


def _transposed_fingerprint(hashes: Any) -> Any:
    return hashes[..., np.array([0, 2, 1])]


def _can_hash(dtype: np.dtype) -> bool:
    return dtype.kind in "biu" or dtype in (np.float32, np.float64)


def _word_type(dtype: np.dtype) -> type[np.unsignedinteger]:
    return np.uint64 if dtype.itemsize == 8 else np.uint32


def _mixed_parts(entries: Any, positions: Any, places: Any) -> list[Any]:
    word = _word_type(entries.dtype)
    bits = entries.view(word) if entries.dtype.kind == "f" else entries.astype(word)
    rows, columns = (positions[:, axis].astype(np.uint32) for axis in (0, 1))
    return [_mixed(bits, places.astype(word)), _mixed(rows, places), _mixed(columns, places)]


def _mixed(words: Any, places: Any) -> Any:
    """One to one in each word, so that a change to a single one always shows."""
    word, bits = words.dtype.type, 8 * words.dtype.itemsize
    odd, half = word(_GOLDEN >> (64 - bits)), word(bits // 2)
    mixed = words + places * odd
    mixed = (mixed ^ (mixed >> half)) * odd
    return mixed ^ (mixed >> half)


@jax.tree_util.register_pytree_node_class
class SpmatrixBCOO(EllpackBCOO):
    """Refuses the operators whose meaning would change."""

    def __pow__(self, other: Any) -> Any:
        raise _ambiguous("**", "a matrix power")


def as_spmatrix(matrix: BCOO) -> SpmatrixBCOO:
    marked = object.__new__(SpmatrixBCOO)
    vars(marked).update(vars(matrix))
    return marked


def _ambiguous(operator: str, meaning: str) -> TypeError:
    return TypeError(
        f"`{operator}` is {meaning} for SciPy's `*_matrix` classes, but entrywise for the BCOO "
        "that your function gets in place of one. Write `@` for a matrix product. For the "
        "entrywise operation, pass `scipy.sparse.csr_array(matrix)`."
    )


def _preserving(name: str) -> Callable[..., Any]:
    def method(self: SpmatrixBCOO, *others: Any, **options: Any) -> Any:
        if name in ("__mul__", "__rmul__") and np.ndim(others[0]):
            raise _ambiguous("*", "the matrix product")
        result = getattr(EllpackBCOO, name)(self, *others, **options)
        return as_spmatrix(result) if isinstance(result, BCOO) else result

    return method


for _name in _PRESERVING:
    setattr(SpmatrixBCOO, _name, _preserving(_name))


def _register_with_vmap(kind: type) -> None:
    """`vmap` finds BCOO's rules by exact type. A matrix with a batch axis has no segments."""
    batching.register_vmappable(kind, int, int, _to_element, _from_element, None)


def _to_element(recur: Callable[..., Any], _: Any, matrix: EllpackBCOO, axis: int | None) -> BCOO:
    return matrix if axis is None else recur(_plain(matrix), axis)


def _from_element(
    recur: Callable[..., Any], size: int, matrix: EllpackBCOO, axis: int | None
) -> BCOO:
    return matrix if axis is None else recur(size, _plain(matrix), axis)


_register_with_vmap(EllpackBCOO)
_register_with_vmap(SpmatrixBCOO)
