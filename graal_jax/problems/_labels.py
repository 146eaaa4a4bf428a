"""Turns class labels of any type into indices."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from graal_jax.problems._data import as_column, is_readable


def class_indices(labels: Any, classes: Any, rows: int, dtype: DTypeLike) -> tuple[Array, int]:
    """Each label's position in `classes` (by default the sorted labels), and the class count.

    Positions are floats, so that a traced label that is in no class can be NaN.
    """
    labels = _as_labels(labels, rows)
    if not is_readable(labels):
        if classes is None:
            raise ValueError(
                "The classes cannot be read from `labels` that are traced or held by other "
                "processes. "
                "List them, as in `classes=range(10)`."
            )
        matches = labels[:, None] == _as_classes(classes)
        matched = jnp.argmax(matches, axis=1).astype(dtype)
        return jnp.where(matches.any(axis=1), matched, jnp.nan), matches.shape[1]
    found, indices = _distinct(labels)
    if classes is None:
        _require_classes(found)
        return jnp.asarray(indices, dtype), len(found)
    positions = {label: index for index, label in enumerate(_as_classes(classes).tolist())}
    if strangers := [label for label in found if label not in positions]:
        raise ValueError(f"`labels` holds {strangers[:5]}, which `classes` does not list.")
    indices = np.array([positions[label] for label in found])[indices]
    return jnp.asarray(indices, dtype), len(positions)


def signs(labels: Any, classes: Any, rows: int, dtype: DTypeLike) -> Array:
    """-1 for the first of two classes and +1 for the second."""
    if classes is None and not is_readable(labels):
        labels = _as_labels(labels, rows)
        high, low = labels == labels.max(), labels == labels.min()
        return jnp.where(high != low, 2 * high.astype(dtype) - 1, jnp.nan)
    indices, count = class_indices(labels, classes, rows, dtype)
    if count != 2:
        raise ValueError(
            f"Logistic regression needs two classes, but there are {count}. "
            "Use `softmax_regression` for more."
        )
    return 2 * indices - 1


def _as_labels(labels: Any, rows: int) -> Any:
    if np.ma.is_masked(labels):
        raise ValueError("`labels` has missing (masked) entries. Drop those rows.")
    if not is_readable(labels):
        array: Any = jnp.asarray(labels)
    elif isinstance(labels, list | tuple) and any(isinstance(label, str) for label in labels):
        array = np.array(labels, object)  # NumPy would turn a NaN among strings into "nan".
    else:
        array = np.asarray(labels)
    if array.ndim == 2 and array.shape[0] == rows and array.shape[1] > 1:
        raise ValueError(
            f"`labels` must have one entry a row, but its shape is {array.shape}. "
            "If it is one-hot, pass `labels.argmax(axis=1)`."
        )
    return as_column("labels", array, rows, per="row of `features`")


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    if labels.dtype.kind in "fO":
        for row, label in enumerate(labels.tolist()):
            if _is_missing(label):
                raise ValueError(
                    f"`labels` has missing entries (NaN, inf or None), the first at index {row}. "
                    "Drop those rows."
                )
    try:
        found, indices = np.unique(labels, return_inverse=True)
    except TypeError:
        kinds = sorted({type(label).__name__ for label in labels})
        raise TypeError(f"`labels` mixes the types {kinds}. Convert them to one type.") from None
    return found.tolist(), indices


def _is_missing(label: Any) -> bool:
    if isinstance(label, float | np.floating):
        return not np.isfinite(label)
    # pandas.NA cannot be compared with anything, and pandas may not be installed.
    return label is None or type(label).__name__ == "NAType"


def _require_classes(found: list[Any]) -> None:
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
