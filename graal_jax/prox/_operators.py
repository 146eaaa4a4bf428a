"""The formulas behind `graal_jax.prox`.

A traced setting cannot be checked up front, so an invalid one yields NaN, and with it a status.
Operators take a tree of stepsizes, which must be equal within each block of entries that they
couple. A separable operator's blocks are single entries.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.numerics import tree
from graal_jax.numerics.tree import Tree
from graal_jax.prox._settings import spread


def _each_alone(amounts: Tree, *settings: Any) -> Tree:
    return amounts


def _all_together(amounts: Tree, *settings: Any) -> Tree:
    mean = tree.total(amounts) / tree.size(amounts)
    return jax.tree.map(lambda leaf: mean.astype(leaf.dtype), amounts)


def _along(axis: int | None, amounts: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.mean(leaf, axis, keepdims=True), amounts)


class Rule(NamedTuple):
    name: str
    operator: Callable[..., Tree]  # (params, stepsizes, *settings) -> params
    penalty: Callable[..., Any] | None = None  # (params, *settings) -> scalar
    block_means: Callable[..., Tree] = _each_alone  # (amounts, *settings) -> amounts
    axis: int | None = None  # of a rule from `along_axis`


def _leafwise(function: Callable[..., Array], params: Tree, *settings: Any) -> Tree:
    def apply(leaf: Array, *own: Any) -> Array:
        return function(leaf, *(jnp.asarray(setting, leaf.real.dtype) for setting in own))

    return jax.tree.map(apply, params, *(spread(setting, params) for setting in settings))


def _fitting(setting: Array, like: Array) -> Array:
    pairs = zip(reversed(setting.shape), reversed(like.shape), strict=False)
    if setting.ndim > like.ndim or any(own not in (1, other) for own, other in pairs):
        raise ValueError(
            f"A prox's setting has shape {setting.shape}, which does not fit shape {like.shape} "
            "of what it applies to. Give one number, or one for each entry or group; to try "
            "several settings, use `jax.vmap`. For (lower, upper) pairs, write `box(*zip(*pairs))`."
        )
    return jax.lax.expand_dims(setting, range(like.ndim - setting.ndim))


def _weight(setting: Array, like: Array) -> Array:
    setting = _fitting(setting, like)
    return jnp.where(setting >= 0, setting, jnp.nan)


def _shrink(x: Array, size: Array, threshold: Array) -> Array:
    """x, with `size` (its own, or its group's) reduced by `threshold` and stopping at 0."""
    shrunk = x - x * tree.divide(threshold, size).astype(x.dtype)
    # With no threshold this must be the identity, to the derivative too.
    return jnp.where((size <= threshold) & (threshold > 0), 0, shrunk)


def _soft_threshold(x: Array, threshold: Array) -> Array:
    if jnp.iscomplexobj(x):
        return _shrink(x, jnp.abs(x), threshold)
    return jnp.where((jnp.abs(x) <= threshold) & (threshold > 0), 0, x - jnp.sign(x) * threshold)


def _l1_operator(params: Tree, stepsizes: Tree, strength: Any) -> Tree:
    def apply(x: Array, stepsize: Array, own: Array) -> Array:
        return _soft_threshold(x, _times(stepsize, _weight(own, x), x))

    return _leafwise(apply, params, stepsizes, strength)


def _times(stepsize: Array, weight: Array, like: Array) -> Array:
    return jnp.broadcast_to(stepsize, like.shape) * jnp.broadcast_to(weight, like.shape)


def _l1_penalty(params: Tree, strength: Any) -> Any:
    return tree.total(_leafwise(lambda x, own: _weight(own, x) * jnp.abs(x), params, strength))


def _elastic_net_operator(params: Tree, stepsizes: Tree, l1: Any, l2: Any) -> Tree:
    def damp(x: Array, stepsize: Array, own: Array) -> Array:
        return x / (1 + _times(stepsize, _weight(own, x), x)).astype(x.dtype)

    return _leafwise(damp, _l1_operator(params, stepsizes, l1), stepsizes, l2)


def _elastic_net_penalty(params: Tree, l1: Any, l2: Any) -> Any:
    squares = _leafwise(lambda x, own: _weight(own, x) * _square(x), params, l2)
    return _l1_penalty(params, l1) + tree.total(squares) / 2


def _square(x: Array) -> Array:
    return jnp.real(jnp.conj(x) * x)


@functools.cache
def along_axis(make: Callable[[int | None], Rule], axis: int | None) -> Rule:
    """The same Rule for the same axis, so that equal proxes share a compiled program."""
    return make(axis)


def group_lasso(axis: int | None) -> Rule:
    def norms_and_weights(x: Array, own: Array) -> tuple[Array, Array]:
        norms = tree.sqrt(jnp.sum(_square(x), axis))
        return norms, jnp.broadcast_to(_weight(own, norms), norms.shape)

    def operator(params: Tree, stepsizes: Tree, strength: Any) -> Tree:
        def apply(x: Array, stepsize: Array, own: Array) -> Array:
            norms, weights = norms_and_weights(x, own)
            if axis is not None:
                norms, weights = jnp.expand_dims(norms, axis), jnp.expand_dims(weights, axis)
            return _shrink(x, norms, stepsize * weights)

        return _leafwise(apply, params, stepsizes, strength)

    def penalty(params: Tree, strength: Any) -> Any:
        terms = _leafwise(lambda x, own: jnp.multiply(*norms_and_weights(x, own)), params, strength)
        return tree.total(terms)

    return Rule("group_lasso", operator, penalty, lambda amounts, _: _along(axis, amounts), axis)


def _labelled_norms(params: Tree, strength: Any, labels: Array) -> tuple[Array, Array]:
    leaves = jax.tree.leaves(params)
    if len(leaves) != 1 or leaves[0].shape != labels.shape:
        raise ValueError(
            f"`groups` has shape {labels.shape}, but the parameters have "
            f"{[leaf.shape for leaf in leaves]}. Give a label for each entry of one array, and use "
            "`gj.prox.per_leaf` to pick that array out of a tree."
        )
    count = jnp.size(strength) if jnp.ndim(strength) else labels.size
    norms = tree.sqrt(jax.ops.segment_sum(_square(leaves[0]).ravel(), labels.ravel(), count))
    return norms, jnp.broadcast_to(_weight(jnp.asarray(strength, norms.dtype), norms), norms.shape)


def _labelled_operator(params: Tree, stepsizes: Tree, strength: Any, labels: Array) -> Tree:
    norms, weights = _labelled_norms(params, strength, labels)
    return _leafwise(lambda x, t: _shrink(x, norms[labels], t * weights[labels]), params, stepsizes)


def _labelled_means(amounts: Tree, strength: Any, labels: Array) -> Tree:
    def sums(leaf: Array) -> Array:
        return jax.ops.segment_sum(leaf.ravel(), labels.ravel(), labels.size)[labels]

    return jax.tree.map(lambda leaf: sums(leaf) / sums(jnp.ones_like(leaf)), amounts)


def _labelled_penalty(params: Tree, strength: Any, labels: Array) -> Array:
    return jnp.sum(jnp.multiply(*_labelled_norms(params, strength, labels)))


def _require_real(name: str, params: Tree) -> None:
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError(f"`{name}` needs real parameters. Split off the imaginary parts.")


def _box_operator(params: Tree, stepsizes: Tree, lower: Any, upper: Any) -> Tree:
    # Not optax.projections.projection_box: its derivative on a bound is 1/2, which is no projector.
    def clip(x: Array, low: Array, high: Array) -> Array:
        low, high = _fitting(low, x), _fitting(high, x)
        clipped = jnp.where(x <= low, low, jnp.where(x >= high, high, x))
        return jnp.where(low <= high, clipped, jnp.nan)

    _require_real("box", params)
    return _leafwise(clip, params, lower, upper)


def simplex(axis: int | None) -> Rule:
    def operator(params: Tree, stepsizes: Tree, total: Any) -> Tree:
        _require_real("simplex", params)
        total = tree.scalar(jnp.where(total > 0, total, jnp.nan), params)

        def project(x: Tree) -> Tree:
            # A common shift changes nothing, and a large one would round the answer away.
            peak = functools.reduce(jnp.maximum, map(jnp.max, jax.tree.leaves(x)))
            shifted = jax.tree.map(lambda leaf: leaf - jax.lax.stop_gradient(peak), x)
            return optax.projections.projection_simplex(shifted, total)

        if axis is None:
            return project(params)
        return jax.tree.map(lambda leaf: jnp.apply_along_axis(project, axis, leaf), params)

    def block_means(amounts: Tree, total: Any) -> Tree:
        return _all_together(amounts) if axis is None else _along(axis, amounts)

    return Rule("simplex", operator, None, block_means, axis)


def _ball_operator(params: Tree, stepsizes: Tree, radius: Any) -> Tree:
    # Not optax.projections.projection_l2_ball: its norm overflows, and has no derivative at 0.
    size, radius = tree.norm(params), tree.scalar(radius, params)
    factor = jnp.where(size > radius, tree.divide(radius, size), 1)
    return tree.scale(jnp.where(radius >= 0, factor, jnp.nan), params)


def _custom_operator(params: Tree, stepsizes: Tree, operator: Any, _: Any, args: Any) -> Tree:
    longest = [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(stepsizes)]
    stepsize = tree.scalar(longest[0] if len(longest) == 1 else jnp.array(longest).max(), params)
    return _same_shapes(params, operator(params, stepsize, *args))


def _separable_operator(params: Tree, stepsizes: Tree, operator: Any, _: Any, args: Any) -> Tree:
    stepsizes = _leafwise(lambda x, t: jnp.broadcast_to(t, x.shape), params, stepsizes)
    return _same_shapes(params, operator(params, stepsizes, *args))


def _same_shapes(params: Tree, moved: Tree) -> Tree:
    given, returned = (jax.tree.map(jnp.shape, x) for x in (params, moved))
    if given != returned:
        raise ValueError(
            f"A custom `operator` must return the shapes that it was given, {given}, "
            f"but it returned {returned}."
        )
    return moved


def _custom_penalty(params: Tree, _: Any, penalty: Any, args: Any) -> Any:
    amount = 0 if penalty is None else penalty(params, *args)
    if jnp.ndim(amount):
        raise ValueError(f"A custom `penalty` must return a scalar, not shape {jnp.shape(amount)}.")
    return amount


def is_prox_or_none(node: Any) -> bool:
    return node is None or isinstance(getattr(node, "_rule", None), Rule)


def _parts(proxes: Tree, params: Tree) -> tuple[list[tuple[Any, Tree]], Any]:
    structure: Any
    owners, structure = jax.tree.flatten(proxes, is_leaf=is_prox_or_none)
    try:
        return list(zip(owners, structure.flatten_up_to(params), strict=True)), structure
    except ValueError as error:
        raise ValueError(
            f"`per_leaf` was given {structure}, but the parameters are "
            f"{jax.tree.structure(params)}. Name every part, with None for those left free."
        ) from error


def _per_leaf_operator(params: Tree, stepsizes: Tree, proxes: Tree) -> Tree:
    parts, structure = _parts(proxes, params)
    pairs = zip(parts, structure.flatten_up_to(stepsizes), strict=True)
    return structure.unflatten([x if p is None else p._apply(x, t) for (p, x), t in pairs])


def _per_leaf_means(amounts: Tree, proxes: Tree) -> Tree:
    parts, structure = _parts(proxes, amounts)
    return structure.unflatten([x if p is None else p._block_means(x) for p, x in parts])


def _per_leaf_penalty(params: Tree, proxes: Tree) -> Any:
    return tree.total(
        [prox.penalty(x) for prox, x in _parts(proxes, params)[0] if prox is not None]
    )


L1 = Rule("l1", _l1_operator, _l1_penalty)
ELASTIC_NET = Rule("elastic_net", _elastic_net_operator, _elastic_net_penalty)
LABELLED_GROUP_LASSO = Rule("group_lasso", _labelled_operator, _labelled_penalty, _labelled_means)
BOX = Rule("box", _box_operator)
L2_BALL = Rule("l2_ball", _ball_operator, None, _all_together)
CUSTOM = Rule("custom", _custom_operator, _custom_penalty, _all_together)
SEPARABLE_CUSTOM = Rule("custom", _separable_operator, _custom_penalty)
PER_LEAF = Rule("per_leaf", _per_leaf_operator, _per_leaf_penalty, _per_leaf_means)

# Pickles hold these keys, so they name no private function and outlast a change of layout.
_FIXED_RULES = {
    "l1": L1,
    "elastic_net": ELASTIC_NET,
    "labelled_group_lasso": LABELLED_GROUP_LASSO,
    "box": BOX,
    "l2_ball": L2_BALL,
    "custom": CUSTOM,
    "separable_custom": SEPARABLE_CUSTOM,
    "per_leaf": PER_LEAF,
}
_RULES_ALONG_AN_AXIS = {"group_lasso": group_lasso, "simplex": simplex}


def recipe(rule: Rule) -> tuple[str, int | None]:
    """What `from_recipe` needs to give this rule again."""
    keys = (key for key, known in _FIXED_RULES.items() if known.operator is rule.operator)
    return next(keys, rule.name), rule.axis


def from_recipe(key: str, axis: int | None) -> Rule:
    return _FIXED_RULES[key] if key in _FIXED_RULES else along_axis(_RULES_ALONG_AN_AXIS[key], axis)
