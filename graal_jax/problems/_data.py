"""Turns a user's matrices, vectors and numbers into checked JAX arrays.

Concrete input that is wrong raises. Traced input cannot, so what is out of range becomes NaN,
which the drivers report as a non-finite run.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jax.typing import DTypeLike

from graal_jax import _checks as checks

Matrix: TypeAlias = Array | BCOO


def default_dtype() -> np.dtype:
    return jax.dtypes.canonicalize_dtype(np.float64)


def is_readable(data: Any) -> bool:
    """Whether the entries can be checked: they are not traced, nor held by other processes."""
    return checks.is_concrete(data) and (
        not isinstance(data, jax.Array) or data.is_fully_addressable
    )


def is_sparse(data: Any) -> bool:
    # A pandas frame has the accessor `sparse` only if all its columns are sparse.
    sparse_frame = hasattr(data, "columns") and hasattr(getattr(data, "sparse", None), "to_coo")
    return isinstance(data, BCOO | BCSR) or scipy.sparse.issparse(data) or sparse_frame


def as_matrix(name: str, data: Any) -> Matrix:
    """A dense array or a BCOO matrix of finite floats. Sparse input is never made dense."""
    if not is_sparse(data):
        data = as_real(name, data)
    if len(data.shape) != 2 or 0 in data.shape:
        mend = " For a single column, use `reshape(-1, 1)`." if len(data.shape) == 1 else ""
        raise ValueError(
            f"`{name}` must be a matrix with at least one row and one column, but its shape is "
            f"{tuple(data.shape)}.{mend}"
        )
    return _as_bcoo(name, data) if is_sparse(data) else as_finite(name, data)


def _as_bcoo(name: str, data: Any) -> BCOO:
    if isinstance(data, BCSR):
        data = data.to_bcoo()
    if isinstance(data, BCOO):
        if data.n_batch or data.n_dense:
            data = data.update_layout(n_batch=0, n_dense=0)
        entries, indices = data.data, data.indices
    else:
        triplets = data.tocoo() if scipy.sparse.issparse(data) else _frame_to_coo(name, data)
        entries, indices = triplets.data, np.column_stack([triplets.row, triplets.col])
    entries = as_finite(name, as_real(name, entries), positions=indices)
    return BCOO((entries, jnp.asarray(indices, jnp.int32)), shape=tuple(data.shape))


def _frame_to_coo(name: str, frame: Any) -> Any:
    if any(dtype.fill_value != 0 for dtype in frame.dtypes):
        raise ValueError(
            f"The gaps in the sparse frame `{name}` do not stand for 0. If they should, pass "
            "`frame.fillna(0).astype(pandas.SparseDtype(float, 0))`."
        )
    return frame.sparse.to_coo()


def as_vector(name: str, data: Any, length: int, dtype: DTypeLike, *, per: str) -> Array:
    """Finite floats, one for each of `length` things called `per`."""
    return as_column(name, as_finite(name, as_real(name, data), dtype), length, per=per)


def as_column(name: str, array: Any, length: int, *, per: str) -> Any:
    if array.shape not in ((length,), (length, 1)):
        raise ValueError(
            f"`{name}` must have one entry for each {per}, so shape ({length},), but its shape is "
            f"{array.shape}."
        )
    return array if array.ndim == 1 else array[:, 0]


def as_real(name: str, data: Any) -> Any:
    """An array of real numbers. JAX arrays keep their sharding. Missing entries become NaN."""
    if is_sparse(data):
        raise TypeError(f"`{name}` must be dense. Convert it with `.todense()`.")
    if np.ma.isMaskedArray(data):
        data = np.where(np.ma.getmaskarray(data), np.nan, np.ma.getdata(data))
    try:
        array: Any = data
        if not isinstance(data, jax.Array):
            array = np.asarray(data) if checks.is_concrete(data) else jnp.asarray(data)
        if array.dtype == object:
            if hasattr(data, "to_numpy"):
                array = data.to_numpy(dtype=object, na_value=np.nan)
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(_not_numbers(name, data, str(error))) from None
    if array.dtype.kind in "USMmc":
        raise TypeError(_not_numbers(name, data, f"its dtype is {array.dtype}"))
    return array


def _not_numbers(name: str, data: Any, cause: str) -> str:
    if hasattr(data, "columns"):
        columns = [column for column, dtype in data.dtypes.items() if dtype.kind not in "biuf"]
        cause = f"the columns {columns} are not numeric: drop them or use `pandas.get_dummies`"
    return f"`{name}` must be an array of real numbers, but {cause}."


def as_finite(name: str, array: Any, dtype: DTypeLike | None = None, positions: Any = None) -> Any:
    """`array` in `dtype`. By default narrow floats become float32, and all else JAX's default."""
    if dtype is None:
        narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize <= 4
        dtype = np.float32 if narrow else default_dtype()
    if is_readable(array):
        _require_finite(name, np.asarray(array), dtype, positions)
    return jnp.asarray(array, dtype)


def _require_finite(name: str, array: np.ndarray, dtype: Any, positions: Any) -> None:
    with np.errstate(over="ignore"):
        converted = array.astype(dtype, copy=False)
    finite = np.isfinite(converted)
    if finite.all():
        return
    first = np.unravel_index(np.argmin(finite), finite.shape)
    located = positions is not None and is_readable(positions)
    where = [int(index) for index in (positions[first] if located else first)]
    if np.isfinite(array[first]):
        raise ValueError(
            f"`{name}` holds {array[first]} at index {where}, too large for {converted.dtype}. "
            "Rescale it, or use float64 data with `jax.config.update('jax_enable_x64', True)`."
        )
    raise ValueError(
        f"`{name}` holds NaN or inf in {finite.size - finite.sum()} of its entries, the first at "
        f"index {where}. Drop those rows or fill the entries in."
    )


def as_scalar(name: str, number: Any, dtype: DTypeLike, *, or_zero: bool = False) -> Array:
    """A positive number (or zero, if allowed) as an array."""
    checks.require_positive(name, number, or_zero=or_zero)
    if checks.is_concrete(number):
        return as_finite(name, np.asarray(number), dtype)
    if jnp.ndim(number):
        raise TypeError(
            f"`{name}` must be one number, but its shape is {jnp.shape(number)}. "
            "To try several values, use `gj.problems.stack` or `jax.vmap`."
        )
    scalar = jnp.asarray(number, dtype)
    return jnp.where(scalar >= 0 if or_zero else scalar > 0, scalar, jnp.nan)


def non_negative(name: str, vector: Any, reason: str) -> Any:
    """`vector`, from `as_real`, once it is known to have no negative entry."""
    if not is_readable(vector):
        return jnp.where(vector >= 0, vector, jnp.nan)
    entries = np.asarray(vector).ravel()
    if (entries < 0).any():
        first = int(np.argmax(entries < 0))
        raise ValueError(
            f"`{name}` must not be negative, {reason}, but entry {first} is {entries[first]}."
        )
    return vector


def as_point(x: Any, dimension: int) -> Array:
    """The argument of an objective. One of another shape would broadcast without complaint."""
    point = jnp.asarray(x)
    if point.shape != (dimension,):
        raise ValueError(
            f"This problem takes a vector of shape ({dimension},), but got shape {point.shape}. "
            "Start from `problem.x0`, or from a point shaped like it."
        )
    return point
