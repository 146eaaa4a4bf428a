"""The functions that make a prox, and check its settings."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from graal_jax.data.arguments import as_arguments
from graal_jax.numerics.tree import Tree
from graal_jax.prox import _operators as operators
from graal_jax.prox._prox import Prox
from graal_jax.prox._settings import as_array, as_bounds, as_setting, as_weights
from graal_jax.support import checks


def l1(strength: Any) -> Prox:
    """The lasso penalty, sum(strength * |x|).

    Args:
      strength: a non-negative number, an array that broadcasts against each leaf, or a tree of
        those shaped like the parameters. An entry of 0 leaves its parameter unpenalised.
    """
    return Prox(operators.L1, (as_weights("strength", strength),))


def elastic_net(l1: Any, l2: Any) -> Prox:
    """The penalty sum(l1 * |x| + l2 * x^2 / 2). Each weight is given as for `l1`."""
    return Prox(operators.ELASTIC_NET, (as_weights("l1", l1), as_weights("l2", l2)))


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


def box(lower: Any = None, upper: Any = None) -> Prox:
    """The constraint lower <= x <= upper.

    Args:
      lower: a number, an array or a tree, as for `l1`. None or -inf leaves that side open, for
        all parameters, for a leaf or for one entry.
      upper: likewise. For SciPy's list of (lower, upper) pairs, write `box(*zip(*pairs))`.
    """
    return Prox(operators.BOX, as_bounds(lower, upper))


def non_negative() -> Prox:
    """The constraint x >= 0."""
    return box(0.0)


def simplex(total: ArrayLike = 1.0, *, axis: int | None = None) -> Prox:
    """The constraint x >= 0 and sum(x) = total; with `axis`, for each slice along that axis."""
    checks.require_positive("total", total)
    return Prox(operators.along_axis(operators.simplex, axis), (as_setting("total", total),))


def l2_ball(radius: ArrayLike = 1.0) -> Prox:
    """The constraint |x| <= radius, in the Euclidean norm."""
    checks.require_positive("radius", radius, or_zero=True)
    return Prox(operators.L2_BALL, (as_setting("radius", radius),))


def custom(
    operator: Callable[..., Tree],
    penalty: Callable[..., ArrayLike] | None = None,
    args: Any = (),
    *,
    separable: bool = False,
) -> Prox:
    """A convex function of your own.

    Args:
      operator: `operator(params, stepsize, *args)` returns the u that minimises
        stepsize * h(u) + |u - params|^2 / 2. A stepsize of 0 must project onto the domain of h.
      penalty: `penalty(params, *args)` returns h at a feasible point. Leave it out only if h is a
        constraint and `operator` a projection.
      args: arrays for both, which can then be batched and changed without compiling again.
      separable: whether h is a sum over the entries. `stepsize` is then shaped like `params`, with
        one for each entry, and the units of the variables do not matter to the default method.
    """
    if not callable(operator) or not (penalty is None or callable(penalty)):
        raise TypeError(
            "`custom` takes the functions `operator(params, stepsize)` and `penalty(params)`."
        )
    functions = (f if f is None else jax.tree_util.Partial(f) for f in (operator, penalty))
    rule = operators.SEPARABLE_CUSTOM if separable else operators.CUSTOM
    args = as_arguments("args", args if isinstance(args, tuple) else (args,))
    return Prox(rule, (*functions, args))


def per_leaf(proxes: Tree) -> Prox:
    """Different operators for different parts of the parameters.

    Args:
      proxes: a tree shaped like the parameters, or like their top levels, with a `Prox` for each
        part, or None to leave it free: `{"weights": gj.prox.l1(0.1), "intercept": None}`.
    """
    for part in jax.tree.leaves(proxes, is_leaf=operators.is_prox_or_none):
        if not operators.is_prox_or_none(part):
            raise TypeError(f"`per_leaf` takes a tree of proxes and None, but it holds {part!r}.")
    return Prox(operators.PER_LEAF, (proxes,))
