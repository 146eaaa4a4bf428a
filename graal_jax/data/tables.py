"""Reads pandas and polars objects: their columns, their missing entries and their labels.

pandas pairs data by label, and arrays pair by position, so labels in different orders are refused.
"""

import decimal
import itertools
import sys
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from graal_jax.base.tree import Tree


class Column(NamedTuple):
    """The entries of a series, or of an array of any shape."""

    values: np.ndarray  # arbitrary where `missing`
    missing: np.ndarray  # a mask, None, NA, null or NaT; a plain NaN is a number


def is_instance(data: Any, module: str, *classes: str) -> bool:
    """`isinstance` that imports nothing: an object can only come from a module already loaded."""
    library = sys.modules.get(module)
    return isinstance(data, tuple(getattr(library, name, ()) for name in classes))


def is_frame(data: Any) -> bool:
    return is_instance(data, "pandas", "DataFrame") or is_instance(data, "polars", "DataFrame")


def column_names(data: Any) -> list[Any]:
    """Those of a frame, that of a named series, or none."""
    if is_frame(data):
        return list(data.columns)
    is_series = is_instance(data, "pandas", "Series") or is_instance(data, "polars", "Series")
    return [data.name] if is_series and data.name not in (None, "") else []


def is_plain_frame(frame: Any) -> bool:
    """Whether `to_numpy` alone gives the right numbers, which spares a pass over the columns."""
    dtypes = set(frame.dtypes)
    if not all(isinstance(dtype, np.dtype) for dtype in dtypes):
        return False
    kinds = {dtype.kind for dtype in dtypes}
    return kinds <= set("iufc") or kinds == {"b"}


def columns_of(frame: Any) -> list[Column]:
    if is_instance(frame, "polars", "DataFrame"):
        return [as_column(series) for series in frame.get_columns()]
    return [as_column(series) for _, series in frame.items()]


def as_column(data: Any) -> Column:
    """Anything but a frame."""
    if is_instance(data, "polars", "Series"):
        return _from_polars(data)
    if is_instance(data, "pandas", "Series", "Index") or is_instance(
        data, "pandas.api.extensions", "ExtensionArray"
    ):
        return _from_pandas(data)
    if isinstance(data, list | tuple):
        data = _from_sequence(data)
    elif hasattr(data, "to_numpy"):
        data = data.to_numpy()
    values = np.asarray(data)
    if isinstance(data, np.ma.MaskedArray):
        return Column(values, _gaps(values) | np.ma.getmaskarray(data))
    return Column(values, _gaps(values))


def _from_polars(series: Any) -> Column:
    if is_instance(series.dtype, "polars", "Struct"):
        raise TypeError(
            f"the polars series {series.name!r} holds structs. Turn their fields into columns "
            "with `unnest`."
        )
    if series.dtype.is_decimal() or str(series.dtype) in ("Int128", "UInt128", "Null"):
        return as_column(np.array(series.to_list(), object))  # NumPy has no such dtypes
    values, missing = series.to_numpy(), series.is_null().to_numpy()
    if values.ndim > 1:
        inner = as_column(series.reshape((-1,))).missing
        return Column(values, inner.reshape(values.shape))
    return Column(values, missing)


def _from_pandas(series: Any) -> Column:
    values = np.asarray(series)
    holds_plain_nan = isinstance(getattr(series.dtype, "subtype", series.dtype), np.dtype)
    return Column(values, _gaps(values) if holds_plain_nan else np.asarray(series.isna()))


def _from_sequence(items: Any) -> np.ndarray:
    if any(isinstance(item, np.ma.MaskedArray) for item in items):
        return np.ma.stack(items)
    array = np.asarray(items)
    # Beside one string, NumPy would turn every number and NaN into text.
    return np.array(items, object) if array.dtype.kind in "US" else array


def _gaps(values: np.ndarray) -> np.ndarray:
    if values.dtype.kind in "Mm":
        return np.isnat(values)
    if values.dtype.kind == "O":
        return np.array([_is_gap(entry) for entry in values.flat], bool).reshape(values.shape)
    return np.zeros(values.shape, bool)


def _is_gap(entry: Any) -> bool:
    if isinstance(entry, np.datetime64 | np.timedelta64):
        return bool(np.isnat(entry))
    if isinstance(entry, decimal.Decimal):
        return entry.is_nan()
    return entry is None or type(entry).__name__ in ("NAType", "NaTType", "MaskedConstant")


class Axis(NamedTuple):
    owner: str
    name: str  # "index" or "columns"
    labels: Any  # a pandas Index


def require_aligned(**inputs: Tree) -> None:
    require_one_order(axes_of(inputs))


def axes_of(inputs: Mapping[str, Tree]) -> list[Axis]:
    """Those of the pandas objects among `inputs`."""
    axes = []
    for name, holder in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(holder):
            owner = name + jax.tree_util.keystr(path)
            if is_instance(leaf, "pandas", "DataFrame", "Series"):
                axes.append(Axis(owner, "index", leaf.index))
            is_frame = is_instance(leaf, "pandas", "DataFrame")
            if is_frame and not _counts_like_rows(leaf):
                axes.append(Axis(owner, "columns", leaf.columns))
    return axes


def require_one_order(axes: list[Axis]) -> None:
    """Raise if two objects have the same labels in different orders.

    Which pairing is meant cannot be told: a frame may have been sorted, or a series renumbered.
    """
    for first, second in itertools.combinations(axes, 2):
        is_one_frame = first.owner == second.owner and first.name != second.name
        if not is_one_frame and _is_reordering(first.labels, second.labels):
            raise ValueError(
                f"`{first.owner}.{first.name}` and `{second.owner}.{second.name}` hold the same "
                "labels in different orders, but data are paired by position. To pair them by "
                f"label, reorder one, as in `b.reindex({second.name}=a.{first.name})`. If they are "
                "in the right order already, pass `b.to_numpy()`."
            )


def _counts_like_rows(frame: Any) -> bool:
    """A square frame's default column numbers would pass for its rows' labels."""
    return len(frame.columns) == len(frame) and is_instance(frame.columns, "pandas", "RangeIndex")


def _is_reordering(first: Any, second: Any) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    # As objects, equal labels compare equal whatever their dtypes.
    first, second = (labels.to_flat_index().astype(object) for labels in (first, second))
    return not first.equals(second) and first.isin(second).all() and second.isin(first).all()
