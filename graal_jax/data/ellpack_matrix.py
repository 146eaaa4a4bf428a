"""A BCOO matrix that also holds itself and its transpose as ELLPACK, and multiplies by those.

`data` and `indices` define the matrix. The segments are leaves too, to pass through `jit`, so a map
over the tree can leave them out of step. A matrix that was rebuilt from leaves therefore compares a
fingerprint of `data` and `indices` before a product, and does without segments if it differs. XLA
lifts that comparison out of a solver's loop.
"""

import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.interpreters import batching

from graal_jax.base import meshes
from graal_jax.base.checks import is_concrete
from graal_jax.data import ellpack, fingerprint
from graal_jax.data.arrays import device_copy
from graal_jax.data.ellpack import Ellpack
from graal_jax.data.sparse_product import Stored, by_entries, by_segments

_config: Any = jax.config  # its options are not declared

# Cutting segments visits every row and column, which must not cost far more than the entries do.
_MOST_LINES_PER_ENTRY = 16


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
        layout = _Layout(by_column, by_row, fingerprint.transposed(hashed))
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
        if not fingerprint.can_hash(self.dtype):
            return False
        if not (isinstance(self.nse, int) and self.nse and self.indices.dtype.kind in "iu"):
            return False
        *sides, hashed = self._layout
        return (hashed.shape, hashed.dtype) == (
            (ellpack.GRAIN, 3),
            fingerprint.word_type(self.dtype),
        ) and all(
            side.entries.shape
            == side.columns.shape
            == (math.prod(ellpack.segment_shape(height, self.nse)),)
            and side.entries.dtype.itemsize == self.dtype.itemsize
            for side, height in zip(sides, self.shape, strict=True)
        )

    def _times(self, other: Any, transposed: bool) -> Array:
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


def _is_layout_leaf(node: Any) -> bool:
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


def _agree(entries: Any, positions: Any, hashed: Any) -> Any:
    """A Python bool if it can be known now, since XLA is slow to fold a hash of constants."""
    if _is_at_hand((entries, positions, hashed)):
        found = fingerprint.on_host(np.asarray(entries), np.asarray(positions))
        return np.array_equal(found, np.asarray(hashed)[0])
    return fingerprint.matches(entries, positions, hashed[0])


def _is_at_hand(tree: Any) -> bool:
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
    hashed = fingerprint.on_host(values, places)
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
        and fingerprint.can_hash(entries.dtype)
        and min(shape) > 0
        and max(shape) <= _MOST_LINES_PER_ENTRY * len(entries)
        and np.asarray(positions).min() >= 0
    )


def _on_host(array: Any, dtype: Any) -> np.ndarray:
    return np.ascontiguousarray(np.asarray(array), dtype)


def _on_device(given: Any, on_host: np.ndarray) -> Array:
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


def _to_element(recur: Callable[..., Any], _: Any, matrix: EllpackBCOO, axis: int | None) -> BCOO:
    return matrix if axis is None else recur(_plain(matrix), axis)


def _from_element(
    recur: Callable[..., Any], size: int, matrix: EllpackBCOO, axis: int | None
) -> BCOO:
    return matrix if axis is None else recur(size, _plain(matrix), axis)


def register_with_vmap(kind: type) -> None:
    """`vmap` finds BCOO's rules by exact type. A matrix with a batch axis has no segments."""
    batching.register_vmappable(kind, int, int, _to_element, _from_element, None)


register_with_vmap(EllpackBCOO)
