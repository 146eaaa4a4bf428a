"""Turns dense data of any kind into an array that JAX can take, or says why it cannot.

Where JAX narrows it to 32 bits, no entry may overflow, and no column may lose its variation to
rounding, as a few minutes of Unix times would.
"""

import decimal
import math
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from graal_jax.data import tables
from graal_jax.data.tables import Column

X64_MEND = "turn on 64 bits with `jax.config.update('jax_enable_x64', True)`"
_CACHE_LINE = 64  # bytes; also the alignment at which JAX takes an array without a copy

_MOST_ERROR = 0.01  # of a column's range; it bounds the share by which a fitted slope can be off
_CONSTANT = 1e-11  # a smaller relative range is float64's own rounding, as in a grid's spacings
_SAMPLES = 8
_FLOAT32 = np.finfo(np.float32)


class NotNumbersError(TypeError):
    """The data is text, dates or other objects."""


def as_numbers(name: str, data: Any, *, gaps_as_nan: bool = False) -> np.ndarray:
    """`data` in a boolean, integer, floating or complex dtype; mixed columns share the widest.

    A gap is a missing entry, or a stray object among numbers. It raises, unless the caller asks
    for `gaps_as_nan` and deals with NaN itself.
    """
    if tables.is_instance(data, "polars", "LazyFrame"):
        raise TypeError(f"`{name}` is a lazy frame, which holds no data. Call its `collect()`.")
    if tables.is_frame(data) and tables.is_plain_frame(data):
        return data.to_numpy()
    values, gaps = _frame_numbers(name, data) if tables.is_frame(data) else _numbers(name, data)
    if not gaps.any():
        return values
    if gaps_as_nan:
        return np.where(gaps, np.nan, values)
    raise ValueError(
        f"`{name}` has {gaps.sum()} missing, masked or non-numeric entries, the first at "
        f"{place(first(gaps), tables.column_names(data))}. Drop those rows, or fill the entries in "
        "(`filled`, `fillna`, `fill_null`), with a plain NaN if the objective masks that itself."
    )


def _numbers(name: str, data: Any) -> Column:
    try:
        column = tables.as_column(data)
    except (TypeError, ValueError) as error:
        raise NotNumbersError(f"`{name}` must be an array of real numbers, but {error}") from None
    if (converted := _numeric(column)) is not None:
        return converted
    held = column.values[~column.missing]
    example = f", with entries such as {held[0]!r}" if held.size else ""
    subject = "".join(f"the column {label!r}" for label in tables.column_names(data)) or "it"
    raise NotNumbersError(
        f"`{name}` must be an array of real numbers, but {subject} has dtype "
        f"{getattr(data, 'dtype', column.values.dtype)}{example}. Encode it as numbers."
    )


def _frame_numbers(name: str, frame: Any) -> Column:
    columns, refused = [], []
    for label, column in zip(frame.columns, tables.columns_of(frame), strict=True):
        if (converted := _numeric(column)) is None or converted.values.ndim > 1:
            refused.append(label)
        else:
            columns.append(converted)
    if refused:
        raise NotNumbersError(
            f"`{name}` must be an array of real numbers, but the columns {refused} are not "
            "numeric. Drop them, or encode them: text with `pandas.get_dummies` or polars' "
            "`to_dummies`, and dates as the time since an origin."
        )
    if not columns:
        return Column(np.empty(frame.shape), np.zeros(frame.shape, bool))
    dtypes = {column.values.dtype for column in columns}
    if len(dtypes) > 1 and np.dtype(bool) in dtypes:
        dtypes.add(np.dtype(float))  # dummies beside other columns make a design matrix
    values, gaps = zip(*columns, strict=True)
    return Column(np.stack(values, axis=1, dtype=np.result_type(*dtypes)), np.stack(gaps, axis=1))


def _numeric(column: Column) -> Column | None:
    values, missing = column
    if values.dtype.kind in "biufc" or (
        values.dtype.kind == "V" and jnp.issubdtype(values.dtype, jnp.number)  # bfloat16, say
    ):
        return column
    if values.dtype.kind != "O":
        return None
    is_number = np.array([_is_number(entry) for entry in values.flat], bool).reshape(values.shape)
    is_number &= ~missing
    # Object columns of text mark their gaps with NaN, which does not make them numeric.
    if not (is_number | missing).all() and not any(x == x for x in values[is_number]):
        return None
    filled = np.where(is_number, values, False)
    natural = np.array(filled.tolist())
    return Column(filled.astype(float) if natural.dtype == object else natural, ~is_number)


def _is_number(entry: Any) -> bool:
    if isinstance(entry, np.timedelta64):  # which NumPy counts among the integers
        return False
    return isinstance(entry, numbers.Number | decimal.Decimal | np.bool_)


def require_in_range(
    name: str, array: np.ndarray, columns: Sequence[Any] = (), positions: np.ndarray | None = None
) -> None:
    """Raise if JAX, narrowing `array` to 32 bits, would wrap an entry round or make it infinite."""
    dtype = jax.dtypes.canonicalize_dtype(array.dtype)
    if dtype == array.dtype:
        return
    with np.errstate(over="ignore"):
        narrowed = array.astype(dtype)
    is_integer = dtype.kind in "iu"
    spoilt = narrowed != array if is_integer else np.isinf(narrowed) & ~np.isinf(array)
    if spoilt.any():
        index = first(spoilt)
        where = f" at {place(index, columns, positions)}" if array.ndim else ""
        raise ValueError(
            f"`{name}` holds {array[index]}{where}, too large for {dtype}. "
            f"{'Convert it to floats' if is_integer else 'Rescale it'}, or {X64_MEND}."
        )


def require_resolved(
    name: str, array: np.ndarray, dtype: DTypeLike, columns: Sequence[Any] = ()
) -> None:
    """Raise if rounding `array` to `dtype` would lose the differences within one of its columns."""
    narrows = array.dtype.kind in "iuf" and np.dtype(dtype) == np.float32 != array.dtype
    if not narrows or array.size < 2:
        return
    for axis in _sample_axes(array.shape):
        lines = np.moveaxis(array, axis, 0)
        lines = lines[:, None] if array.ndim == 1 else lines
        suspects = np.nonzero(_may_be_lost(lines))
        values = lines[(slice(None), *suspects)].astype(float)
        if (lost := np.flatnonzero(_is_lost(values))).size:
            where = _line_in_words(
                [int(each[lost[0]]) for each in suspects], axis, array.ndim, columns
            )
            raise _unresolved_error(f"`{name}`{where}", values[:, lost[0]])


def require_sparse_resolved(
    name: str, entries: np.ndarray, positions: np.ndarray, shape: Sequence[int], dtype: DTypeLike
) -> None:
    """Only a column with an entry in every row can be lost: any other also holds a 0."""
    if len(shape) != 2 or np.dtype(dtype) != np.float32 or entries.dtype == dtype:
        return
    full = np.flatnonzero(np.bincount(positions[:, 1]) >= shape[0])
    if full.size and entries.dtype.kind in "iuf":
        kept = np.isin(positions[:, 1], full)
        dense = np.zeros((shape[0], full.size))
        rows, columns = positions[kept].T
        np.add.at(dense, (rows, np.searchsorted(full, columns)), entries[kept])
        if (lost := np.flatnonzero(_is_lost(dense))).size:
            raise _unresolved_error(f"`{name}`[:, {full[lost[0]]}]", dense[:, lost[0]])


def _sample_axes(shape: tuple[int, ...]) -> set[int]:
    """Where the samples may lie: down a matrix or a stack of them, or along the longest axis.

    Among many lines of two entries, some are nearly equal by chance.
    """
    rows = max(len(shape) - 2, 0)
    return {int(np.argmax(shape))} | ({rows} if shape[rows] > 2 else set())


def _may_be_lost(lines: np.ndarray) -> np.ndarray:
    """From a few rows, which spares ordinary data a pass."""
    low, high = _limits(lines[:: max(len(lines) // _SAMPLES, 1)].astype(float))
    size = np.maximum(np.abs(low), np.abs(high))
    spacing = np.where(size > 0, np.maximum(_FLOAT32.eps * size, _FLOAT32.tiny), 0)
    return ~(_MOST_ERROR * (high - low) >= spacing)


def _is_lost(values: np.ndarray) -> np.ndarray:
    low, high = _limits(values)
    with np.errstate(over="ignore", invalid="ignore"):
        rounded = np.where(np.abs(values) < _FLOAT32.tiny, 0, values.astype(np.float32))
        _, error = _limits(np.abs(rounded - values))
    size, spread = np.maximum(np.abs(low), np.abs(high)), high - low
    return (spread > _CONSTANT * size) & (error > _MOST_ERROR * spread)


def _limits(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest finite entry of each column, or NaN."""
    finite = np.where(np.isfinite(values), values, np.nan)
    return np.fmin.reduce(finite), np.fmax.reduce(finite)


def _line_in_words(index: list[int], axis: int, ndim: int, columns: Sequence[Any]) -> str:
    if columns and axis == 0:
        return f", in the column {columns[index[0]]!r},"
    parts = [*map(str, index[:axis]), ":", *map(str, index[axis:])]
    return "" if ndim == 1 else f"[{', '.join(parts)}]"


def _unresolved_error(subject: str, values: np.ndarray) -> ValueError:
    low, high = _limits(values)
    return ValueError(
        f"{subject} varies by only {high - low:.3g} around {high:.9g}, and float32 would round "
        f"those differences away. Subtract an offset and rescale it, or use float64 and "
        f"{X64_MEND}. If the differences do not matter, convert it to float32 yourself."
    )


def first(mask: np.ndarray) -> tuple[Any, ...]:
    return np.unravel_index(np.argmax(mask), mask.shape)


def place(index: tuple[Any, ...], columns: Sequence[Any] = (), positions: Any = None) -> str:
    """Where an entry is, in words. `positions` holds the index of each entry of a sparse matrix."""
    where = [int(step) for step in (index if positions is None else positions[index])]
    if not columns:
        return f"index {where}"
    return f"index {where}, in the column {columns[where[-1] if len(columns) > 1 else 0]!r}"


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def device_copy(array: Any) -> np.ndarray:
    """A copy that nobody else can change, and that JAX need neither convert nor copy again."""
    if array.dtype == jax.dtypes.float0:  # it has no entries
        return array
    copy = aligned_empty(array.shape, jax.dtypes.canonicalize_dtype(array.dtype))
    copy[...] = array
    return copy
