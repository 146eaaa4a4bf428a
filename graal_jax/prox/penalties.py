"""The penalties on single entries and on groups of entries."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import checks, tree
from graal_jax.base.tree import Tree
from graal_jax.data.arguments import as_arguments
from graal_jax.prox.chains import Stage
from graal_jax.prox.entries import along, fitting, leafwise, require_real, summed, weight
from graal_jax.prox.interface import STATIC, Prox, keeps_labels, prox_class
from graal_jax.prox.settings import as_array, as_setting, as_weights


@prox_class("l1")
class L1(Prox):
    strength: Tree

    is_finite = has_unbounded_domain = is_scale_free = is_lasso = True
    stage = Stage.LASSO

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def apply(x: Array, stepsize: Array, own: Array) -> Array:
            return _soft_threshold(x, _times(stepsize, weight(own, x), x))

        return leafwise(apply, params, stepsizes, self.strength)

    def _penalty(self, params: Tree) -> ArrayLike:
        return _weighted_l1(params, self.strength)


@keeps_labels
def l1(strength: Tree) -> Prox:
    """The lasso penalty, sum(strength * |x|).

    Args:
      strength: a non-negative number, an array that broadcasts against each leaf, or a tree of
        those shaped like the parameters. An entry of 0 leaves its parameter unpenalised.
    """
    return L1(as_weights("strength", strength))


@prox_class("non_negative_l1")
class NonNegativeL1(Prox):
    strength: Tree

    has_unbounded_domain = is_scale_free = True
    stage = Stage.LASSO
    bounds = (0.0, np.inf)

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def apply(x: Array, stepsize: Array, own: Array) -> Array:
            threshold = _times(stepsize, weight(own, x), x)
            return jnp.where(x <= threshold, 0, x - threshold)

        require_real("non_negative_l1", params)
        return leafwise(apply, params, stepsizes, self.strength)

    def _penalty(self, params: Tree) -> ArrayLike:
        return _weighted_l1(params, self.strength)


@keeps_labels
def non_negative_l1(strength: Tree) -> Prox:
    """The penalty sum(strength * x) with the constraint x >= 0. `strength` is as for `l1`."""
    return NonNegativeL1(as_weights("strength", strength))


@prox_class("elastic_net")
class ElasticNet(Prox):
    l1: Tree
    l2: Tree

    is_finite = has_unbounded_domain = is_lasso = has_ridge = True
    stage = Stage.RIDGE

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def damp(x: Array, stepsize: Array, own: Array) -> Array:
            return x / (1 + _times(stepsize, weight(own, x), x)).astype(x.dtype)

        return leafwise(damp, L1(self.l1)._apply(params, stepsizes), stepsizes, self.l2)

    def _penalty(self, params: Tree) -> ArrayLike:
        squares = leafwise(lambda x, own: weight(own, x) * _square(x), params, self.l2)
        return _weighted_l1(params, self.l1) + tree.total(squares) / 2


@keeps_labels
def elastic_net(l1: Tree, l2: Tree) -> Prox:
    """The penalty sum(l1 * |x| + l2 * x^2 / 2). Each weight is given as for `l1`."""
    return ElasticNet(as_weights("l1", l1), as_weights("l2", l2))


@prox_class("pinball")
class Pinball(Prox):
    quantile: Tree
    strength: Tree

    is_finite = has_unbounded_domain = is_scale_free = True
    stage = Stage.LASSO

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def apply(x: Array, stepsize: Array, q: Array, own: Array) -> Array:
            above, below = (_times(stepsize, slope, x) for slope in _pinball_slopes(x, q, own))
            held = (-below <= x) & (x <= above) & (above + below > 0)
            return jnp.where(held, 0, jnp.where(x > 0, x - above, x + below))

        require_real("pinball", params)
        return leafwise(apply, params, stepsizes, self.quantile, self.strength)

    def _penalty(self, params: Tree) -> ArrayLike:
        def losses(x: Array, q: Array, own: Array) -> Array:
            above, below = _pinball_slopes(x, q, own)
            return jnp.maximum(above * x, -below * x)

        return tree.total(leafwise(losses, params, self.quantile, self.strength))


def _pinball_slopes(x: Array, quantile: Array, strength: Array) -> tuple[Array, Array]:
    """The magnitudes of the slopes above and below 0."""
    quantile = fitting(quantile, x)
    strength = weight(strength, x) * jnp.where((quantile >= 0) & (quantile <= 1), 1, jnp.nan)
    return strength * quantile, strength * (1 - quantile)


@keeps_labels
def pinball(quantile: Tree, strength: Tree = 1.0) -> Prox:
    """The penalty sum(strength * max(quantile * x, (quantile - 1) * x)).

    On the residuals, as in `pinball(0.9).of(lambda w: y - X @ w)`, it is the loss of quantile
    regression. `pinball(1.0).of(lambda w: 1 - y * (X @ w))` is the hinge loss.

    Args:
      quantile: between 0 and 1; a number, an array or a tree, as for `l1`.
      strength: as for `l1`.
    """
    shares = as_setting("quantile", quantile)
    known = [np.asarray(leaf) for leaf in jax.tree.leaves(shares) if checks.is_concrete(leaf)]
    if not jax.tree.leaves(shares) or not all(np.all((q >= 0) & (q <= 1)) for q in known):
        raise ValueError(f"`quantile` must be between 0 and 1, but it is {quantile}.")
    return Pinball(shares, as_weights("strength", strength))


@prox_class("group_lasso")
class GroupLasso(Prox):
    """The groups are the slices along `axis`, or the leaves."""

    strength: Tree
    axis: int | None = dataclasses.field(metadata=STATIC)

    is_finite = has_unbounded_domain = is_scale_free = True
    stage = Stage.GROUPS

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        def apply(x: Array, stepsize: Array, own: Array) -> Array:
            norms, weights = self._norms_and_weights(x, own)
            if (axis := self.axis) is not None:
                norms, weights = jnp.expand_dims(norms, axis), jnp.expand_dims(weights, axis)
            return _shrink(x, norms, stepsize * weights)

        return leafwise(apply, params, stepsizes, self.strength)

    def _penalty(self, params: Tree) -> ArrayLike:
        def terms(x: Array, own: Array) -> Array:
            return jnp.multiply(*self._norms_and_weights(x, own))

        return tree.total(leafwise(terms, params, self.strength))

    def _block_means(self, amounts: Tree) -> Tree:
        return along(self.axis, amounts)

    def _norms_and_weights(self, x: Array, own: Array) -> tuple[Array, Array]:
        norms = tree.sqrt(summed(_square(x), self.axis))
        return norms, jnp.broadcast_to(weight(own, norms), norms.shape)


@prox_class("group_lasso", tag="labelled_group_lasso")
class LabelledGroupLasso(Prox):
    strength: ArrayLike
    labels: Array | np.ndarray  # of each entry's group

    is_finite = has_unbounded_domain = is_scale_free = True
    stage = Stage.GROUPS

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        norms, weights = self._norms_and_weights(params)

        def apply(x: Array, stepsize: Array) -> Array:
            return _shrink(x, norms[self.labels], stepsize * weights[self.labels])

        return leafwise(apply, params, stepsizes)

    def _penalty(self, params: Tree) -> ArrayLike:
        return jnp.sum(jnp.multiply(*self._norms_and_weights(params)))

    def _block_means(self, amounts: Tree) -> Tree:
        labels = self.labels

        def sums(leaf: Array) -> Array:
            return jax.ops.segment_sum(leaf.ravel(), labels.ravel(), labels.size)[labels]

        return jax.tree.map(lambda leaf: sums(leaf) / sums(jnp.ones_like(leaf)), amounts)

    def _norms_and_weights(self, params: Tree) -> tuple[Array, Array]:
        strength, labels = self.strength, self.labels
        leaves = jax.tree.leaves(params)
        if len(leaves) != 1 or leaves[0].shape != labels.shape:
            raise ValueError(
                f"`groups` has shape {labels.shape}, but the parameters have "
                f"{[leaf.shape for leaf in leaves]}. Give a label for each entry of one array, and "
                "use `gj.prox.per_leaf` to pick that array out of a tree."
            )
        count = jnp.size(strength) if jnp.ndim(strength) else labels.size
        norms = tree.sqrt(jax.ops.segment_sum(_square(leaves[0]).ravel(), labels.ravel(), count))
        weights = weight(jnp.asarray(strength, norms.dtype), norms)
        return norms, jnp.broadcast_to(weights, norms.shape)


@keeps_labels
def group_lasso(strength: Tree, groups: Any = None, *, axis: int | None = None) -> Prox:
    """The sum over groups of strength * (the group's Euclidean norm). By default a leaf is a group.

    Args:
      strength: a non-negative number, or one for each group.
      groups: for parameters that are one array, the integer label 0, 1, ... of each entry's group.
      axis: instead of `groups`, take the norms along this axis of each leaf: with `axis=1` the
        rows of a matrix are the groups.
    """
    weights = as_weights("strength", strength)
    if groups is None:
        return GroupLasso(weights, axis)
    if axis is not None:
        raise ValueError("Give `groups` or `axis` to `group_lasso`, not both.")
    weights = as_array(weights)
    groups = as_arguments("groups", groups)
    labels = groups if isinstance(groups, jax.Array) else np.asarray(groups)
    if labels.dtype.kind not in "iu" or (
        checks.is_concrete(labels) and not np.all((labels >= 0) & (labels < labels.size))
    ):
        raise ValueError(
            "`groups` must hold a label 0, 1, ... for each parameter. "
            "`np.unique(names, return_inverse=True)[1]` makes such labels."
        )
    count = jnp.size(weights)
    if jnp.ndim(weights) and checks.is_concrete(labels) and count != labels.max() + 1:
        raise ValueError(
            f"`strength` has {count} entries for {labels.max() + 1} groups. "
            "Give one number, or one for each group."
        )
    return LabelledGroupLasso(weights, labels)


class Entrywise(NamedTuple):
    """A lasso or an elastic net as one weight for each entry, so that it can act on a few."""

    l1: Array
    l2: Array | None

    def on(self, entries: Array) -> Prox:
        if self.l2 is None:
            return L1(self.l1[entries])
        return ElasticNet(self.l1[entries], self.l2[entries])

    def violation(self, gradient: Array) -> Array:
        """The gradient over the most that the penalty can hold at 0."""
        return jnp.where(self.l1 > 0, tree.divide(jnp.abs(gradient), self.l1), jnp.inf)


def entrywise(prox: Prox, params: Tree) -> Entrywise | None:
    """For parameters with one real leaf. None unless the prox is made of those two penalties."""
    if not prox.is_lasso:
        return None
    ones = jax.tree.map(jnp.ones_like, params)
    # For positive x the penalty's slope is l1 + l2 x.
    slope, bend = jax.jvp(jax.grad(prox.penalty), (ones,), (ones,))
    l1, l2 = (jax.tree.leaves(part)[0].ravel() for part in (tree.sub(slope, bend), bend))
    return Entrywise(l1, l2 if prox.has_ridge else None)


def _shrink(x: Array, size: Array, threshold: Array) -> Array:
    """x, with `size` (its own, or its group's) reduced by `threshold` and stopping at 0."""
    shrunk = x - x * tree.divide(threshold, size).astype(x.dtype)
    # With no threshold this must be the identity, to the derivative too.
    return jnp.where((size <= threshold) & (threshold > 0), 0, shrunk)


def _soft_threshold(x: Array, threshold: Array) -> Array:
    if jnp.iscomplexobj(x):
        return _shrink(x, jnp.abs(x), threshold)
    return jnp.where((jnp.abs(x) <= threshold) & (threshold > 0), 0, x - jnp.sign(x) * threshold)


def _weighted_l1(params: Tree, strength: Tree) -> Array:
    return tree.total(leafwise(lambda x, own: weight(own, x) * jnp.abs(x), params, strength))


def _times(stepsize: Array, strength: Array, like: Array) -> Array:
    return jnp.broadcast_to(stepsize, like.shape) * jnp.broadcast_to(strength, like.shape)


def _square(x: Array) -> Array:
    return jnp.real(jnp.conj(x) * x)
