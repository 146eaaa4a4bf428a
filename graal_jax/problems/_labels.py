"""Turns class labels of any type into indices."""

import decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.data import tables
from graal_jax.problems._data import as_column, is_readable
from graal_jax.problems._linear_model import PER_ROW, Samples


def class_indices(labels: Any, classes: Any, samples: Samples) -> tuple[Array, np.ndarray]:
    """Each label's position in `classes` (by default the sorted labels), and those classes.

    Positions are floats, so that a label that is in no class can be NaN where it cannot raise.
    """
    rows, dtype = samples.features.shape[0], samples.features.dtype
    if is_readable(labels):
        indices, listed = _known_indices(labels, classes, rows, samples.ignored)
        return jnp.asarray(indices, dtype), listed
    if classes is None:
        raise ValueError(
            "The classes cannot be read from `labels` that are traced or held by other processes. "
            "List them, as in `classes=range(10)`."
        )
    matches = _one_a_row(jnp.asarray(labels), rows)[:, None] == _as_classes(classes)[None]
    matched = jnp.argmax(matches, axis=1).astype(dtype)
    return jnp.where(matches.any(axis=1), matched, jnp.nan), _as_classes(classes)


def signs(labels: Any, classes: Any, samples: Samples) -> tuple[Array, np.ndarray | None]:
    """-1 for the first of two classes and +1 for the second, and the classes if they are known."""
    if classes is None and not is_readable(labels):
        return _traced_signs(
            _one_a_row(jnp.asarray(labels), samples.features.shape[0]), samples
        ), None
    indices, listed = class_indices(labels, classes, samples)
    if len(listed) != 2:
        raise ValueError(
            f"Logistic regression needs two classes, but there are {len(listed)}. "
            "Use `softmax_regression` for more."
        )
    return 2 * indices - 1, listed


def _traced_signs(labels: Array, samples: Samples) -> Array:
    least, most = jnp.nanmin(labels), jnp.nanmax(labels)
    if samples.ignored is not None:
        low = jnp.where(samples.ignored, most, labels).min()
        high = jnp.where(samples.ignored, least, labels).max()
        least, most = jnp.where(low < high, low, least), jnp.where(low < high, high, most)
    is_high, is_low = labels == most, labels == least
    return jnp.where(is_high != is_low, 2 * is_high.astype(samples.features.dtype) - 1, jnp.nan)


def _known_indices(
    labels: Any, classes: Any, rows: int, ignored: Any
) -> tuple[np.ndarray, np.ndarray]:
    values, missing = _read(labels, rows)
    weights_known = is_readable(ignored)
    counts = np.ones(rows, bool) if ignored is None or not weights_known else ~np.asarray(ignored)
    if weights_known and (missing & counts).any():
        column = "".join(f" of the column {label!r}" for label in tables.column_names(labels))
        raise ValueError(
            "`labels` has missing entries (NaN, inf, None, NaT or masked), the first at index "
            f"{np.argmax(missing & counts)}{column}. Drop those rows."
        )
    used = counts & ~missing
    found, inverse = _distinct(values[used])
    if classes is not None:
        listed = _as_classes(classes).tolist()
    else:
        # Where the weights leave one class, only the other rows can say whether it is the first.
        listed = found if len(found) > 1 else _distinct(values[~missing])[0]
        _require_classes(listed)
    positions = {label: index for index, label in enumerate(listed)}
    if weights_known and (strangers := [label for label in found if label not in positions]):
        raise ValueError(f"`labels` holds {strangers[:5]}, which `classes` does not list.")
    indices = np.where(counts, np.nan, 0)
    indices[used] = np.array([positions.get(label, np.nan) for label in found])[inverse]
    # Rows of weight 0 keep a label that is valid, so that the folds of one data set share theirs.
    spare = ~counts & ~missing
    indices[spare] = [positions.get(label, 0) for label in values[spare].tolist()]
    return indices, np.array(listed, values.dtype) if classes is None else _as_classes(classes)


def _read(labels: Any, rows: int) -> tables.Column:
    if tables.is_frame(labels):
        _one_a_row(np.empty(labels.shape, bool), rows)
        (column,) = tables.columns_of(labels)
    else:
        column = tables.as_column(labels)
    values, missing = (_one_a_row(part, rows) for part in column)
    if values.dtype.kind == "O":
        missing = missing | np.array([_is_not_finite(label) for label in values], bool)
    elif jax.dtypes.issubdtype(values.dtype, np.floating):
        missing = missing | ~np.isfinite(values)
    return tables.Column(values, missing)


def _is_not_finite(label: Any) -> bool:
    return isinstance(label, float | np.floating | decimal.Decimal) and not np.isfinite(
        float(label)
    )


def _one_a_row(array: Any, rows: int) -> Any:
    if array.ndim == 2 and array.shape[0] == rows and array.shape[1] > 1:
        raise ValueError(
            f"`labels` must have one entry a row, but its shape is {array.shape}. "
            "If it is one-hot, pass `labels.argmax(axis=1)`."
        )
    return as_column("labels", array, rows, per=PER_ROW)


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    try:
        found, indices = np.unique(labels, return_inverse=True)
    except TypeError:
        kinds = sorted({type(label).__name__ for label in labels})
        raise TypeError(f"`labels` mixes the types {kinds}. Convert them to one type.") from None
    return found.tolist(), indices


def _require_classes(found: list[Any]) -> None:
    if not found:
        raise ValueError("`labels` has only missing entries. Give each row its class.")
    if len(found) < 2:
        raise ValueError(
            f"`labels` holds only the class {found[0]!r}. If that is meant, name all the classes "
            "in `classes`."
        )
    if len(found) > 2 and any(isinstance(label, float) and label % 1 for label in found):
        raise ValueError(
            f"`labels` holds {len(found)} distinct values, some with fractions, so they look like "
            "measurements. Use `least_squares`, or name the classes in `classes`."
        )


def _as_classes(classes: Any) -> np.ndarray:
    array = np.asarray(classes)
    if array.ndim != 1 or len(array) < 2 or len(set(array.tolist())) < len(array):
        raise ValueError(f"`classes` must list two or more distinct labels, but it is {classes}.")
    return array
