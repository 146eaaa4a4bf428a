"""The functions that make a penalty, and check its settings."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax.base import checks
from graal_jax.data.arguments import as_arguments
from graal_jax.prox import _operators as operators
from graal_jax.prox import _spectral as spectral
from graal_jax.prox._labels import keeps_labels
from graal_jax.prox._prox import Prox
from graal_jax.prox._settings import as_array, as_setting, as_weights


@keeps_labels
def l1(strength: Any) -> Prox:
    """The lasso penalty, sum(strength * |x|).

    Args:
      strength: a non-negative number, an array that broadcasts against each leaf, or a tree of
        those shaped like the parameters. An entry of 0 leaves its parameter unpenalised.
    """
    return Prox(operators.L1, (as_weights("strength", strength),))


@keeps_labels
def non_negative_l1(strength: Any) -> Prox:
    """The penalty sum(strength * x) with the constraint x >= 0. `strength` is as for `l1`."""
    return Prox(operators.NON_NEGATIVE_L1, (as_weights("strength", strength),))


@keeps_labels
def elastic_net(l1: Any, l2: Any) -> Prox:
    """The penalty sum(l1 * |x| + l2 * x^2 / 2). Each weight is given as for `l1`."""
    return Prox(operators.ELASTIC_NET, (as_weights("l1", l1), as_weights("l2", l2)))


@keeps_labels
def pinball(quantile: Any, strength: Any = 1.0) -> Prox:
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
    return Prox(operators.PINBALL, (shares, as_weights("strength", strength)))


@keeps_labels
def group_lasso(strength: Any, groups: Any = None, *, axis: int | None = None) -> Prox:
    """The sum over groups of strength * (the group's Euclidean norm). By default a leaf is a group.

    Args:
      strength: a non-negative number, or one for each group.
      groups: for parameters that are one array, the integer label 0, 1, ... of each entry's group.
      axis: instead of `groups`, take the norms along this axis of each leaf: with `axis=1` the
        rows of a matrix are the groups.
    """
    weights = as_weights("strength", strength)
    if groups is None:
        return Prox(operators.along_axis(operators.group_lasso, axis), (weights,))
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
    return Prox(operators.LABELLED_GROUP_LASSO, (weights, labels))


def nuclear_norm(strength: Any) -> Prox:
    """The penalty strength * (the sum of the singular values), which favours a low rank.

    Each leaf is a matrix, real or complex, or a stack of them along its leading axes.

    Args:
      strength: a non-negative number, or one for each leaf or each matrix of a stack.
    """
    return Prox(spectral.NUCLEAR_NORM, (as_weights("strength", strength),))
