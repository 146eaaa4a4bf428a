"""Penalties and constraints, given by their proximal operators.

Each acts on the whole parameter tree as one vector; `per_leaf` gives leaves different ones. All are
pytrees, so their strengths and bounds can be traced, batched and differentiated.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax import _checks as checks
from graal_jax import _operators as operators
from graal_jax import _tree as tree
from graal_jax._settings import as_array, as_bounds, as_setting, as_weights
from graal_jax._tree import Tree
from graal_jax.data._arguments import as_arguments

__all__ = [
    "Prox",
    "box",
    "custom",
    "elastic_net",
    "group_lasso",
    "l1",
    "l2_ball",
    "non_negative",
    "per_leaf",
    "simplex",
]


@jax.tree_util.register_pytree_node_class
class Prox:
    """A convex function h, known by its proximal operator. This module's functions make one."""

    def __init__(self, rule: operators.Rule, settings: tuple[Any, ...]) -> None:
        self._rule, self._settings = rule, settings

    def __call__(self, params: Tree, stepsize: ArrayLike = 1.0) -> Tree:
        """The u that minimises stepsize * h(u) + |u - params|^2 / 2."""
        params = jax.tree.map(_as_floating, params)
        stepsize = tree.scalar(stepsize, params)
        return self._apply(params, jax.tree.map(lambda _: stepsize, params))

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        """The operator with a stepsize for each entry, equal within each block."""
        return tree.cast_like(self._rule.operator(params, stepsizes, *self._settings), params)

    def _block_means(self, amounts: Tree) -> Tree:
        """Each entry replaced by the mean over the entries that the operator couples it with."""
        means = self._rule.block_means(amounts, *self._settings)
        return jax.tree.map(lambda mean, leaf: jnp.broadcast_to(mean, leaf.shape), means, amounts)

    @property
    def _is_built_in(self) -> bool:
        """Whether the operator's derivatives are known to be exact."""
        parts = jax.tree.leaves(self._settings, is_leaf=operators.is_prox_or_none)
        inner = (part._is_built_in for part in parts if isinstance(part, Prox))
        return self._rule.name != "custom" and all(inner)

    def penalty(self, params: Tree) -> Array:
        """h(params) for feasible `params`. Constraints add nothing to it."""
        params = jax.tree.map(_as_floating, params)
        amount = self._rule.penalty(params, *self._settings) if self._rule.penalty else 0
        return tree.scalar(amount, params)

    def value(self, params: Tree) -> Array:
        """h(params): the penalty, or infinity if a constraint is broken by more than rounding."""
        params = jax.tree.map(_as_floating, params)
        violation = tree.norm(tree.sub(self(params, 0.0), params))
        feasible = violation <= 100 * tree.epsilon(params) * tree.norm(params)
        return jnp.where(feasible, self.penalty(params), jnp.inf)

    def tree_flatten(self) -> tuple[tuple[Any, ...], operators.Rule]:
        return self._settings, self._rule

    @classmethod
    def tree_unflatten(cls, rule: operators.Rule, settings: tuple[Any, ...]) -> "Prox":
        return cls(rule, tuple(settings))

    def __getstate__(self) -> dict[str, Any]:
        return {"recipe": operators.recipe(self._rule), "_settings": self._settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 hold a rule, which does not say what it couples.
        recipe = state["recipe"] if "recipe" in state else operators.recipe(state["_rule"])
        self._rule, self._settings = operators.from_recipe(*recipe), state["_settings"]

    def __repr__(self) -> str:
        return f"prox.{self._rule.name}({', '.join(map(repr, self._settings))})"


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


def _as_floating(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
