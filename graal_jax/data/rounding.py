"""Refuses data whose variation float32 would round away, such as a few minutes of Unix times."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import DTypeLike

from graal_jax.data.arrays import X64_MEND

_MOST_ERROR = 0.01  # of a column's range; it bounds the share by which a fitted slope can be off
_CONSTANT = 1e-11  # a smaller relative range is float64's own rounding, as in a grid's spacings
_SAMPLES = 8
_FLOAT32 = np.finfo(np.float32)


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
            where = _place([int(each[lost[0]]) for each in suspects], axis, array.ndim, columns)
            raise _refusal(f"`{name}`{where}", values[:, lost[0]])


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
            raise _refusal(f"`{name}`[:, {full[lost[0]]}]", dense[:, lost[0]])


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


def _place(index: list[int], axis: int, ndim: int, columns: Sequence[Any]) -> str:
    if columns and axis == 0:
        return f", in the column {columns[index[0]]!r},"
    parts = [*map(str, index[:axis]), ":", *map(str, index[axis:])]
    return "" if ndim == 1 else f"[{', '.join(parts)}]"


def _refusal(subject: str, values: np.ndarray) -> ValueError:
    low, high = _limits(values)
    return ValueError(
        f"{subject} varies by only {high - low:.3g} around {high:.9g}, and float32 would round "
        f"those differences away. Subtract an offset and rescale it, or use float64 and "
        f"{X64_MEND}. If the differences do not matter, convert it to float32 yourself."
    )
