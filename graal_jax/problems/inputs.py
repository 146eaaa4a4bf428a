"""Turns a user's matrices, vectors and numbers into checked JAX arrays.

Concrete input that is wrong raises. Traced input cannot, so what is out of range becomes NaN,
which the drivers report as a non-finite run.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental.sparse import BCOO
from jax.typing import ArrayLike, DTypeLike

from graal_jax.base import checks, meshes
from graal_jax.base.tree import Tree
from graal_jax.data import arrays
from graal_jax.data.ellpack import by_entries
from graal_jax.data.sparse import Triplets, as_triplets, is_sparse
from graal_jax.data.tables import column_names

Matrix: TypeAlias = Array | BCOO


def default_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_readable(data: Tree) -> bool:
    """Whether the entries can be checked: they are not traced, nor held by other processes."""
    return checks.is_concrete(data) and all(
        leaf.is_fully_addressable for leaf in jax.tree.leaves(data) if isinstance(leaf, jax.Array)
    )


class Entries(NamedTuple):
    """Real numbers that are yet to be checked, with what an error needs to say where they are."""

    name: str
    values: Any  # NaN where an entry is missing
    shape: tuple[int, ...]
    columns: Sequence[Any] = ()
    positions: Any = None  # of each value, in a sparse matrix


def read(name: str, data: Any) -> Entries:
    """Dense data. JAX arrays keep their sharding."""
    if is_sparse(data):
        raise TypeError(f"`{name}` must be dense. Convert it with `.todense()`.")
    values = _real(name, data)
    return Entries(name, values, values.shape, column_names(data))


def read_matrix(name: str, data: Any) -> Entries:
    """Sparse input is never made dense."""
    if is_sparse(data):
        values, positions, shape = as_triplets(name, data)
        matrix = Entries(name, _real(name, values), shape, column_names(data), positions)
    else:
        matrix = read(name, data)
    if len(matrix.shape) != 2 or 0 in matrix.shape:
        mend = " For a single column, use `reshape(-1, 1)`." if len(matrix.shape) == 1 else ""
        raise ValueError(
            f"`{name}` must be a matrix with at least one row and one column, but its shape is "
            f"{matrix.shape}.{mend}"
        )
    return matrix


def read_vector(name: str, data: Any, length: int, *, per: str) -> Entries:
    """One number for each of `length` things called `per`."""
    vector = read(name, data)
    return vector._replace(values=as_column(name, vector.values, length, per=per), shape=(length,))


def _real(name: str, data: Any) -> Any:
    array: Any = data
    if not isinstance(data, jax.Array):
        is_traced = isinstance(data, list | tuple) and not checks.is_concrete(data)
        array = jnp.asarray(data) if is_traced else arrays.as_numbers(name, data, gaps_as_nan=True)
    if array.dtype.kind == "c":
        raise TypeError(f"`{name}` must be an array of real numbers, but it is {array.dtype}.")
    return array


def as_matrix(name: str, data: Any) -> Matrix:
    """A dense array or a BCOO matrix of finite floats."""
    return as_finite(read_matrix(name, data))


def as_vector(name: str, data: Any, length: int, dtype: DTypeLike, *, per: str) -> Array:
    return as_finite(read_vector(name, data, length, per=per), dtype)


def as_column(name: str, array: Any, length: int, *, per: str) -> Any:
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"`{name}` must have one entry for each {per}, so shape ({length},), but its shape is "
            f"{array.shape}."
        )
    return array if array.ndim == 1 else array[:, 0]


def float_dtype(entries: Entries) -> DTypeLike:
    """Narrow floats become float32, and all else JAX's default."""
    dtype = entries.values.dtype
    narrow = jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize <= 4
    return np.float32 if narrow else default_dtype()


def as_finite(entries: Entries, dtype: DTypeLike | None = None, ignored: Any = None) -> Any:
    """The array or BCOO matrix, in `dtype`. In the `ignored` rows, 0 replaces what is not finite.

    Finite entries stay, so that problems which differ only in their weights share their data.
    """
    dtype = float_dtype(entries) if dtype is None else dtype
    values, positions = entries.values, entries.positions
    is_clean = False
    if is_readable(values):
        with np.errstate(over="ignore"):
            converted = np.asarray(values).astype(dtype, copy=False)
        spoilt = ~np.isfinite(converted)
        is_clean = not spoilt.any()
        if not is_clean and (ignored is None or is_readable((ignored, positions))):
            excused = False if ignored is None else _of_each_value(entries, ignored)
            _refuse(entries, spoilt & ~np.asarray(excused), converted.dtype)
        values = values if is_clean and isinstance(values, jax.Array) else converted
    # A sparse matrix is laid out on the host.
    if positions is None or not (is_clean and isinstance(values, np.ndarray)):
        # A copy, since JAX may share the memory of a NumPy array, which its owner may then change.
        is_shared = isinstance(values, np.ndarray)
        values = jnp.asarray(arrays.device_copy(values) if is_shared else values, dtype)
    if ignored is not None and not is_clean:
        values = jnp.where(_of_each_value(entries, ignored) & ~jnp.isfinite(values), 0, values)
    return values if positions is None else Triplets(values, positions, entries.shape).as_bcoo()


def as_measurements(entries: Entries, dtype: DTypeLike, ignored: Any = None) -> Any:
    """`as_finite`, for data whose differences between rows decide the answer."""
    converted = as_finite(entries, dtype, ignored)
    if entries.values.dtype == dtype or not is_readable((entries.values, entries.positions)):
        return converted
    counted = np.ones(entries.shape[0], bool)
    if ignored is not None and is_readable(ignored):
        counted = ~np.asarray(ignored)
    values = np.asarray(entries.values)
    if entries.positions is None:
        values = values if counted.all() else values[counted]
        arrays.require_resolved(entries.name, values, dtype, entries.columns)
    else:
        rows, columns = np.asarray(entries.positions).T
        kept = np.take(counted, rows, mode="clip") & (rows < len(counted))  # BCOO pads
        positions = np.column_stack([np.cumsum(counted)[rows[kept]] - 1, columns[kept]])
        shape = int(counted.sum()), entries.shape[1]
        arrays.require_sparse_resolved(entries.name, values[kept], positions, shape, dtype)
    return converted


def _of_each_value(entries: Entries, of_rows: Any) -> Any:
    if entries.positions is None:
        return of_rows if len(entries.shape) == 1 else of_rows[:, None]
    # BCOO pads with indices out of bounds.
    if is_readable((of_rows, entries.positions)):
        return np.take(np.asarray(of_rows), np.asarray(entries.positions)[:, 0], mode="clip")
    return jnp.take(of_rows, entries.positions[:, 0], mode="clip")


def _refuse(entries: Entries, spoilt: np.ndarray, dtype: np.dtype) -> None:
    if not spoilt.any():
        return
    first = arrays.first(spoilt)
    located = is_readable(entries.positions)
    where = arrays.place(first, entries.columns, entries.positions if located else None)
    if np.isfinite(entry := np.asarray(entries.values)[first]):
        raise ValueError(
            f"`{entries.name}` holds {entry} at {where}, too large for {dtype}. "
            f"Rescale it, or use float64 data and {arrays.X64_MEND}."
        )
    raise ValueError(
        f"`{entries.name}` holds NaN or inf in {spoilt.sum()} of its entries, the first at "
        f"{where}; what is missing, masked or not a number counts as NaN. Drop those rows or fill "
        "the entries in."
    )


def as_scalar(name: str, number: Any, dtype: DTypeLike, *, or_zero: bool = False) -> Array:
    """A positive number (or zero, if allowed) as an array."""
    checks.require_positive(name, number, or_zero=or_zero)
    if checks.is_concrete(number):
        return as_finite(read(name, number), dtype)
    if jnp.ndim(number):
        raise TypeError(
            f"`{name}` must be one number, but its shape is {jnp.shape(number)}. "
            "To try several values, use `gj.problems.stack` or `jax.vmap`."
        )
    scalar = jnp.asarray(number, dtype)
    return jnp.where(scalar >= 0 if or_zero else scalar > 0, scalar, jnp.nan)


def non_negative(vector: Entries, reason: str, ignored: Any = None) -> Entries:
    """`vector`, once it is known to have no negative entry outside the `ignored` rows."""
    values = np.asarray(vector.values) if is_readable(vector.values) else vector.values
    negative = values < 0 if ignored is None else (values < 0) & ~ignored
    if is_readable(negative):
        if negative.any():
            first = int(np.argmax(negative))
            column = "".join(f" of the column {label!r}" for label in vector.columns)
            raise ValueError(
                f"`{vector.name}` must not be negative, {reason}, but entry {first}{column} is "
                f"{values[first]}."
            )
        return vector
    if is_readable(values):
        if not (values < 0).any():
            return vector
        values = values.astype(float)  # JAX would wrap large integers round
    return vector._replace(values=jnp.where(negative, jnp.nan, values))


def product(matrix: Matrix, operand: Array) -> Array:
    """matrix @ operand."""
    if not (isinstance(matrix, BCOO) and meshes.manual_axes()):
        return matrix @ operand
    return by_entries(matrix.data, matrix.indices, operand, matrix.shape, transposed=False)


def as_point(x: ArrayLike, dimension: int) -> Array:
    """The argument of an objective. One of another shape would broadcast without complaint."""
    point = jnp.asarray(x)
    if point.shape != (dimension,):
        raise ValueError(
            f"This problem takes a vector of shape ({dimension},), but got shape {point.shape}. "
            "Start from `problem.x0`, or from a point shaped like it."
        )
    return point
