"""The formulas of the entrywise and groupwise operators, and of those made from others.

Pickles of release 0.1.0 name `Rule` and the functions of its rules as members of this module.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.prox._rule import (
    Rule,
    all_together,
    along,
    fitting,
    leafwise,
    over_slices,
    require_real,
    weight,
)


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
        return _soft_threshold(x, _times(stepsize, weight(own, x), x))

    return leafwise(apply, params, stepsizes, strength)


def _non_negative_l1_operator(params: Tree, stepsizes: Tree, strength: Any) -> Tree:
    def apply(x: Array, stepsize: Array, own: Array) -> Array:
        threshold = _times(stepsize, weight(own, x), x)
        return jnp.where(x <= threshold, 0, x - threshold)

    require_real("non_negative_l1", params)
    return leafwise(apply, params, stepsizes, strength)


def _pinball_operator(params: Tree, stepsizes: Tree, quantile: Any, strength: Any) -> Tree:
    def apply(x: Array, stepsize: Array, q: Array, own: Array) -> Array:
        above, below = (_times(stepsize, slope, x) for slope in _pinball_slopes(x, q, own))
        held = (-below <= x) & (x <= above) & (above + below > 0)
        return jnp.where(held, 0, jnp.where(x > 0, x - above, x + below))

    require_real("pinball", params)
    return leafwise(apply, params, stepsizes, quantile, strength)


def _pinball_slopes(x: Array, quantile: Array, strength: Array) -> tuple[Array, Array]:
    """The magnitudes of the slopes above and below 0."""
    quantile = fitting(quantile, x)
    strength = weight(strength, x) * jnp.where((quantile >= 0) & (quantile <= 1), 1, jnp.nan)
    return strength * quantile, strength * (1 - quantile)


def _pinball_penalty(params: Tree, quantile: Any, strength: Any) -> Any:
    def losses(x: Array, q: Array, own: Array) -> Array:
        above, below = _pinball_slopes(x, q, own)
        return jnp.maximum(above * x, -below * x)

    return tree.total(leafwise(losses, params, quantile, strength))


def _times(stepsize: Array, strength: Array, like: Array) -> Array:
    return jnp.broadcast_to(stepsize, like.shape) * jnp.broadcast_to(strength, like.shape)


def _l1_penalty(params: Tree, strength: Any) -> Any:
    return tree.total(leafwise(lambda x, own: weight(own, x) * jnp.abs(x), params, strength))


def _elastic_net_operator(params: Tree, stepsizes: Tree, l1: Any, l2: Any) -> Tree:
    def damp(x: Array, stepsize: Array, own: Array) -> Array:
        return x / (1 + _times(stepsize, weight(own, x), x)).astype(x.dtype)

    return leafwise(damp, _l1_operator(params, stepsizes, l1), stepsizes, l2)


def _elastic_net_penalty(params: Tree, l1: Any, l2: Any) -> Any:
    squares = leafwise(lambda x, own: weight(own, x) * _square(x), params, l2)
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
        return norms, jnp.broadcast_to(weight(own, norms), norms.shape)

    def operator(params: Tree, stepsizes: Tree, strength: Any) -> Tree:
        def apply(x: Array, stepsize: Array, own: Array) -> Array:
            norms, weights = norms_and_weights(x, own)
            if axis is not None:
                norms, weights = jnp.expand_dims(norms, axis), jnp.expand_dims(weights, axis)
            return _shrink(x, norms, stepsize * weights)

        return leafwise(apply, params, stepsizes, strength)

    def penalty(params: Tree, strength: Any) -> Any:
        terms = leafwise(lambda x, own: jnp.multiply(*norms_and_weights(x, own)), params, strength)
        return tree.total(terms)

    return Rule("group_lasso", operator, penalty, lambda amounts, _: along(axis, amounts), axis)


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
    return norms, jnp.broadcast_to(weight(jnp.asarray(strength, norms.dtype), norms), norms.shape)


def _labelled_operator(params: Tree, stepsizes: Tree, strength: Any, labels: Array) -> Tree:
    norms, weights = _labelled_norms(params, strength, labels)
    return leafwise(lambda x, t: _shrink(x, norms[labels], t * weights[labels]), params, stepsizes)


def _labelled_means(amounts: Tree, strength: Any, labels: Array) -> Tree:
    def sums(leaf: Array) -> Array:
        return jax.ops.segment_sum(leaf.ravel(), labels.ravel(), labels.size)[labels]

    return jax.tree.map(lambda leaf: sums(leaf) / sums(jnp.ones_like(leaf)), amounts)


def _labelled_penalty(params: Tree, strength: Any, labels: Array) -> Array:
    return jnp.sum(jnp.multiply(*_labelled_norms(params, strength, labels)))


def _box_operator(params: Tree, stepsizes: Tree, lower: Any, upper: Any) -> Tree:
    # Not optax.projections.projection_box: its derivative on a bound is 1/2, which is no projector.
    def clip(x: Array, low: Array, high: Array) -> Array:
        low, high = fitting(low, x), fitting(high, x)
        clipped = jnp.where(x <= low, low, jnp.where(x >= high, high, x))
        return jnp.where(low <= high, clipped, jnp.nan)

    require_real("box", params)
    return leafwise(clip, params, lower, upper)


def _ball_operator(params: Tree, stepsizes: Tree, radius: Any) -> Tree:
    # Not optax.projections.projection_l2_ball: its norm overflows, and has no derivative at 0.
    size, radius = tree.norm(params), tree.scalar(radius, params)
    factor = jnp.where(size > radius, tree.divide(radius, size), 1)
    return tree.scale(jnp.where(radius >= 0, factor, jnp.nan), params)


def l2_balls(axis: int | None) -> Rule:
    def operator(params: Tree, stepsizes: Tree, radius: Any) -> Tree:
        return over_slices(lambda x, t: _ball_operator(x, t, radius), axis, params, stepsizes)

    return Rule("l2_ball", operator, None, lambda amounts, _: along(axis, amounts), axis)


def _custom_operator(params: Tree, stepsizes: Tree, operator: Any, _: Any, args: Any) -> Tree:
    longest = [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(stepsizes)]
    stepsize = tree.scalar(longest[0] if len(longest) == 1 else jnp.array(longest).max(), params)
    return _same_shapes(params, operator(params, _positive(stepsize), *args))


def _separable_operator(params: Tree, stepsizes: Tree, operator: Any, _: Any, args: Any) -> Tree:
    stepsizes = leafwise(lambda x, t: jnp.broadcast_to(_positive(t), x.shape), params, stepsizes)
    return _same_shapes(params, operator(params, stepsizes, *args))


def _positive(stepsize: Array) -> Array:
    """The operators of other libraries are often 0 / 0 at a stepsize of 0."""
    return jnp.where(stepsize == 0, float(jnp.finfo(stepsize.dtype).tiny) ** 0.75, stepsize)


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


def inner_proxes(prox: Any) -> list[Any]:
    """The proxes among the settings of a sum, a map or a tree of proxes."""
    parts = jax.tree.leaves(prox._settings, is_leaf=is_prox_or_none)
    return [part for part in parts if part is not None and is_prox_or_none(part)]


def parts_of(proxes: Tree, params: Tree) -> tuple[list[tuple[Any, Tree]], Any]:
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
    parts, structure = parts_of(proxes, params)
    pairs = zip(parts, structure.flatten_up_to(stepsizes), strict=True)
    return structure.unflatten([x if p is None else p.apply(x, t) for (p, x), t in pairs])


def _per_leaf_means(amounts: Tree, proxes: Tree) -> Tree:
    parts, structure = parts_of(proxes, amounts)
    return structure.unflatten([x if p is None else p.block_means(x) for p, x in parts])


def _per_leaf_penalty(params: Tree, proxes: Tree) -> Any:
    return tree.total(
        [prox.penalty(x) for prox, x in parts_of(proxes, params)[0] if prox is not None]
    )


def custom_parts(prox: Any, params: Tree) -> list[tuple[Any, Tree]]:
    """The user's own operators within a prox, each with the parameters that it acts on."""
    if prox is not None and prox._rule.name == "chain":
        return [pair for part in prox._settings for pair in custom_parts(part, params)]
    if prox is None or prox._rule.name != "per_leaf":
        return [] if prox is None or prox.is_built_in else [(prox, params)]
    return [pair for part in parts_of(prox._settings[0], params)[0] for pair in custom_parts(*part)]


def _per_leaf_check(params: Tree, proxes: Tree) -> None:
    for prox, x in parts_of(proxes, params)[0]:
        if prox is not None:
            prox.check(x)


L1 = Rule("l1", _l1_operator, _l1_penalty)
NON_NEGATIVE_L1 = Rule("non_negative_l1", _non_negative_l1_operator, _l1_penalty)
PINBALL = Rule("pinball", _pinball_operator, _pinball_penalty)
ELASTIC_NET = Rule("elastic_net", _elastic_net_operator, _elastic_net_penalty)
LABELLED_GROUP_LASSO = Rule("group_lasso", _labelled_operator, _labelled_penalty, _labelled_means)
BOX = Rule("box", _box_operator)
L2_BALL = Rule("l2_ball", _ball_operator, None, all_together)
CUSTOM = Rule("custom", _custom_operator, _custom_penalty, all_together)
SEPARABLE_CUSTOM = Rule("custom", _separable_operator, _custom_penalty)
PER_LEAF = Rule(
    "per_leaf", _per_leaf_operator, _per_leaf_penalty, _per_leaf_means, check=_per_leaf_check
)
