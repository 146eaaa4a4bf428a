"""Refuses pandas objects that pandas would pair by label, and arrays pair by position."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from graal_jax.data import tables
from graal_jax.numerics.tree import Tree


class _Axis(NamedTuple):
    owner: str
    name: str  # "index" or "columns"
    labels: Any  # a pandas Index


def require_aligned(**inputs: Tree) -> None:
    """Raise if two pandas objects among `inputs` have the same labels in different orders.

    Which pairing is meant cannot be told: a frame may have been sorted, or a series renumbered.
    """
    for first, second in itertools.combinations(_axes(inputs), 2):
        if first.owner != second.owner and _is_reordering(first.labels, second.labels):
            raise ValueError(
                f"`{first.owner}.{first.name}` and `{second.owner}.{second.name}` hold the same "
                "labels in different orders, but data are paired by position. To pair them by "
                f"label, reorder one, as in `b.reindex({second.name}=a.{first.name})`. If they are "
                "in the right order already, pass `b.to_numpy()`."
            )


def _axes(inputs: dict[str, Tree]) -> Iterator[_Axis]:
    for name, holder in inputs.items():
        for path, leaf in jax.tree.leaves_with_path(holder):
            if tables.is_instance(leaf, "pandas", "DataFrame", "Series"):
                owner = name + jax.tree_util.keystr(path)
                yield from map(_Axis, [owner] * 2, ("index", "columns"), leaf.axes)


def _is_reordering(first: Any, second: Any) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    # As objects, equal labels compare equal whatever their dtypes.
    first, second = (labels.to_flat_index().astype(object) for labels in (first, second))
    return not first.equals(second) and first.isin(second).all() and second.isin(first).all()
