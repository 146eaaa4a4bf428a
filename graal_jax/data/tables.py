"""Takes pandas and polars objects apart into NumPy columns, and finds their missing entries."""

import decimal
import sys
from typing import Any, NamedTuple

import numpy as np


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
