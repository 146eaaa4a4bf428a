"""Refuses pandas objects that pandas would pair by label, and arrays pair by position."""

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax

from graal_jax.base.tree import Tree
from graal_jax.data import tables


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
            if tables.is_instance(leaf, "pandas", "DataFrame", "Series"):
                axes.append(Axis(owner, "index", leaf.index))
            is_frame = tables.is_instance(leaf, "pandas", "DataFrame")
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
    return len(frame.columns) == len(frame) and tables.is_instance(
        frame.columns, "pandas", "RangeIndex"
    )


def _is_reordering(first: Any, second: Any) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    # As objects, equal labels compare equal whatever their dtypes.
    first, second = (labels.to_flat_index().astype(object) for labels in (first, second))
    return not first.equals(second) and first.isin(second).all() and second.isin(first).all()
