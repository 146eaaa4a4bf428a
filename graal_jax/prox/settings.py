"""The strengths and bounds of a prox: how users may write them, and which parameters each meets."""

import dataclasses
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import KeyPath

from graal_jax.base import checks
from graal_jax.base.formats import stored_as
from graal_jax.base.tree import Tree
from graal_jax.data.arrays import NotNumbersError, as_numbers


@stored_as("prox.row")
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Row:
    """A tuple of numbers: one for each entry of an array, or for each part of a tuple or list.

    Only the parameters tell which. It holds one array, so a thousand bounds are one input.
    """

    values: Any

    def __repr__(self) -> str:
        return repr(self.values)


def as_setting(name: str, setting: Tree, *, none: float | None = None) -> Any:
    """A setting with floating leaves, and with `none`, if given, in the place of None."""
    if isinstance(setting, list) and all(map(_is_number, setting)):
        return _floats(name, setting)

    def is_entry(item: object) -> bool:
        return _is_number(item) or (item is None and none is not None)

    def is_row(node: Tree) -> bool:
        return type(node) in (tuple, list) and bool(node) and all(map(is_entry, node))

    def convert(path: KeyPath, node: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        if is_row(node):
            return Row(_floats(label, [none if item is None else item for item in node]))
        if isinstance(node, np.ndarray) and node.dtype == object and none is not None:
            node = node.copy()
            node.flat = [none if item is None else item for item in node.flat]
        return (
            node if isinstance(node, jax.Array) else _floats(label, none if node is None else node)
        )

    return jax.tree.map_with_path(
        convert, setting, is_leaf=lambda node: is_row(node) or is_entry(node)
    )


def as_weights(name: str, setting: Tree) -> Tree:
    """A setting that must be finite and not negative, such as a strength."""
    weights = as_setting(name, setting)
    leaves = jax.tree.leaves(weights)
    concrete = [np.asarray(leaf) for leaf in leaves if checks.is_concrete(leaf)]
    if not leaves or not all(np.all(np.isfinite(leaf) & (leaf >= 0)) for leaf in concrete):
        raise ValueError(f"`{name}` must be non-negative and finite, but it is {setting}.")
    return weights


def as_coefficients(name: str, setting: Tree) -> Any:
    """The vector of an inner product with the parameters."""
    coefficients = as_setting(name, setting)
    leaves = jax.tree.leaves(coefficients)
    if any(map(jnp.iscomplexobj, leaves)):
        raise TypeError(f"`{name}` must hold only real numbers, but it is {setting!r}.")
    if not leaves or not all(np.isfinite(x).all() for x in leaves if checks.is_concrete(x)):
        raise ValueError(f"`{name}` must hold finite numbers, but it is {setting}.")
    return coefficients


def is_spelt_out(setting: Tree) -> bool:
    """Whether it has a number for each entry, and none that may stand for many."""
    parts = jax.tree.leaves(setting, is_leaf=lambda node: node is None or isinstance(node, Row))
    return all(np.ndim(part) > 0 for part in parts)


def as_bounds(lower: Tree, upper: Tree) -> tuple[Any, Any]:
    sides = lower, upper
    # A list with None is a Row, and the other side must be read in the same way.
    if any(isinstance(side, list) and any(item is None for item in side) for side in sides):
        lower, upper = (
            tuple(s) if type(s) is list and all(map(_is_bound, s)) else s for s in sides
        )
    lower, upper = as_setting("lower", lower, none=-np.inf), as_setting("upper", upper, none=np.inf)
    if checks.is_concrete(lower, upper) and not are_ordered(lower, upper):
        raise ValueError(
            "The box is empty: `lower` must be at most `upper`, and neither NaN. "
            "For an open side, write None or an infinity."
        )
    return lower, upper


def spread(setting: Tree, params: Tree) -> Tree:
    """A setting given for all of the parameters, or for subtrees, repeated for each leaf."""
    if not _is_node(setting):
        return jax.tree.map(lambda _: setting, params)
    if not _is_node(params) and _is_sequence(setting):
        return as_array(setting)
    if (pairs := _paired(setting, params)) is None:
        raise ValueError(
            f"A prox's setting has the structure {_structure(setting)}, but the parameters "
            f"have {jax.tree.structure(params)}. Give one number, or a tree like the parameters."
        )
    return _children(params)[1].unflatten([spread(own, part) for own, part in pairs])


def as_array(setting: Tree) -> Any:
    """A setting for one array, which may be written as nested tuples or lists."""
    if isinstance(setting, Row):
        return setting.values
    if type(setting) in (tuple, list):
        items = [as_array(item) for item in setting]
        if len(set(map(np.shape, items))) == 1:
            return np.stack(items) if checks.is_concrete(items) else jnp.stack(items)
    if _is_node(setting):
        raise ValueError(
            f"A prox's setting has the structure {_structure(setting)}, but it applies to one "
            "array. Give one number, or one for each entry or group."
        )
    return setting


def _is_number(item: object) -> bool:
    return isinstance(item, numbers.Number | np.bool_)


def _is_bound(item: object) -> bool:
    return item is None or _is_number(item)


def _floats(name: str, data: Any) -> Any:
    try:
        array = as_numbers(name, data)
    except NotNumbersError:
        array = None
    if array is None or array.dtype.kind == "c":
        raise TypeError(f"`{name}` must hold only real numbers, but it is {data!r}.")
    return array.astype(float, copy=False)[()]


def _is_node(tree: Tree) -> bool:
    return not jax.tree_util.all_leaves([tree])


def _is_sequence(tree: Tree) -> bool:
    return type(tree) in (Row, tuple, list)


def _structure(setting: Tree) -> Any:
    return (
        f"({len(setting.values)} numbers)" if type(setting) is Row else jax.tree.structure(setting)
    )


def _children(node: Tree) -> tuple[list[Any], Any]:
    node = tuple(node.values) if isinstance(node, Row) else node
    return jax.tree.flatten(node, is_leaf=lambda child: child is not node)


def _paired(first: Tree, second: Tree) -> list[tuple[Any, Any]] | None:
    """The children of two nodes side by side, if the nodes are of one kind and length."""
    (ours, our_kind), (theirs, their_kind) = _children(first), _children(second)
    alike = our_kind == their_kind or (_is_sequence(first) and _is_sequence(second))
    return list(zip(ours, theirs, strict=True)) if alike and len(ours) == len(theirs) else None


def are_ordered(lower: Tree, upper: Tree) -> bool:
    """False if the box is empty whatever the parameters; the operator turns other cases to NaN."""
    sides = lower, upper
    if all(isinstance(side, Row) or not _is_node(side) for side in sides):
        low, high = (np.asarray(as_array(side)) for side in sides)
        lengths = zip(low.shape[::-1], high.shape[::-1], strict=False)
        if all(1 in pair or pair[0] == pair[1] for pair in lengths):
            return bool(np.all(low <= high))
        if isinstance(lower, Row) != isinstance(upper, Row):  # a number for each part, then
            return bool(low.max() <= high.min())
    elif all(map(_is_node, sides)):
        if (pairs := _paired(lower, upper)) is not None:
            return all(are_ordered(low, high) for low, high in pairs)
    else:
        array, node = (upper, lower) if _is_node(lower) else sides
        parts = _children(node)[0]
        by_rows = _is_sequence(node) and np.ndim(array) > 1 and len(array) == len(parts)
        shares = list(array) if by_rows else [array] * len(parts)
        lows, highs = (parts, shares) if node is lower else (shares, parts)
        return all(map(are_ordered, lows, highs))
    shapes = jax.tree.map(np.shape, sides)
    raise ValueError(
        f"`lower` and `upper` do not match: their shapes are {shapes[0]} and {shapes[1]}. "
        "Give each side one number, or one for each entry or leaf."
    )
