"""What a prox is: a rule, and the settings that it is applied with."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.prox import _operators as operators
from graal_jax.prox import _recipes as recipes
from graal_jax.prox import _sums as sums
from graal_jax.prox._labels import keeps_labels
from graal_jax.prox._rule import Rule

_FINITE = {"l1", "pinball", "elastic_net", "group_lasso", "nuclear_norm"}


@jax.tree_util.register_pytree_node_class
class Prox:
    """A convex function h, known by its proximal operator. This module's functions make one."""

    def __init__(self, rule: Rule, settings: tuple[Any, ...]) -> None:
        self._rule, self._settings = rule, settings

    def __call__(self, params: Tree, stepsize: ArrayLike = 1.0) -> Tree:
        """The u that minimises stepsize * h(u) + |u - params|^2 / 2."""
        params = jax.tree.map(_as_floating, params)
        self.check(params)
        stepsize = tree.scalar(stepsize, params)
        return self.apply(params, jax.tree.map(lambda _: stepsize, params))

    @keeps_labels
    def of(self, map: Any) -> "Prox":
        """The function h(map(params)), for `prox=` of `minimize` and `path`.

        Args:
          map: a dense or sparse matrix, or a JAX function from the parameters to any pytree. A
            matrix has a column for each parameter, in the order of `ravel_pytree`; parameters that
            are one matrix may instead be multiplied from the left. If the map is not affine, the
            problem need not be convex, and it is solved locally.

        Example:
          >>> import jax.numpy as jnp, graal_jax as gj
          >>> rising = gj.prox.non_negative().of(jnp.diff)
          >>> fun = lambda x: jnp.sum((x - jnp.array([1.0, 4.0, 2.0])) ** 2)
          >>> fit = gj.minimize(fun, jnp.zeros(3), prox=rising)
          >>> print(*(f"{x:.3f}" for x in fit.params))
          1.000 3.000 3.000
        """
        return Prox(sums.MAPPED, (self, sums.as_map(map)))

    def __add__(self, other: "Prox") -> "Prox":
        """The sum of two penalties, which for constraints is their intersection."""
        if not isinstance(other, Prox):
            return NotImplemented
        parts = (*self._summands, *other._summands)
        return Prox(sums.CHAIN if sums.can_be_chained(parts) else sums.SUM, parts)

    def __radd__(self, other: Any) -> "Prox":
        """So that the built-in `sum` works, which starts from 0."""
        return self if type(other) is int and other == 0 else NotImplemented

    @property
    def _summands(self) -> tuple["Prox", ...]:
        return self._settings if self._rule in (sums.CHAIN, sums.SUM) else (self,)

    def check(self, params: Tree) -> None:
        """Raise if concrete settings leave no feasible point of the shape of `params`."""
        if self._rule.check is not None:
            self._rule.check(params, *self._settings)

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        """The operator with a stepsize for each entry, equal within each block."""
        return tree.cast_like(self._rule.operator(params, stepsizes, *self._settings), params)

    def block_means(self, amounts: Tree) -> Tree:
        """Each entry replaced by the mean over the entries that the operator couples it with."""
        means = self._rule.block_means(amounts, *self._settings)
        return jax.tree.map(lambda mean, leaf: jnp.broadcast_to(mean, leaf.shape), means, amounts)

    @property
    def is_built_in(self) -> bool:
        """Whether the operator's derivatives are known to be exact."""
        inner = (part.is_built_in for part in operators.inner_proxes(self))
        return self._rule.name != "custom" and all(inner)

    @property
    def is_oblique(self) -> bool:
        """Whether unequal stepsizes can make the operator's Jacobian unsymmetric."""
        return self._rule.oblique or any(part.is_oblique for part in operators.inner_proxes(self))

    @property
    def is_constraint(self) -> bool:
        """Whether it has no penalty."""
        return all(part._rule.penalty is None for part in self._summands)

    @property
    def is_finite(self) -> bool:
        """Whether it is known to have no constraint."""
        return {leaf._rule.name for leaf in sums.leaves_of(self)} <= _FINITE

    def penalty(self, params: Tree) -> Array:
        """h(params) for feasible `params`. Constraints add nothing to it."""
        params = jax.tree.map(_as_floating, params)
        amount = self._rule.penalty(params, *self._settings) if self._rule.penalty else 0
        return tree.scalar(amount, params)

    def value(self, params: Tree) -> Array:
        """h(params): the penalty, or infinity if a constraint is broken by more than rounding."""
        params = jax.tree.map(_as_floating, params)
        if self._rule == sums.MAPPED:
            return self._settings[0].value(self._settings[1](params))
        if self._rule == sums.SUM:
            return tree.total([part.value(params) for part in self._settings])
        violation = tree.norm(tree.sub(self(params, 0.0), params))
        feasible = violation <= 100 * tree.epsilon(params) * tree.norm(params)
        return jnp.where(feasible, self.penalty(params), jnp.inf)

    def tree_flatten(self) -> tuple[tuple[Any, ...], Rule]:
        return self._settings, self._rule

    @classmethod
    def tree_unflatten(cls, rule: Rule, settings: tuple[Any, ...]) -> "Prox":
        return cls(rule, tuple(settings))

    def __getstate__(self) -> dict[str, Any]:
        return {"recipe": recipes.recipe(self._rule), "_settings": self._settings}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The pickles of release 0.1.0 hold a rule, which does not say what it couples.
        recipe = state["recipe"] if "recipe" in state else recipes.recipe(state["_rule"])
        self._rule, self._settings = recipes.from_recipe(*recipe), state["_settings"]

    def __repr__(self) -> str:
        if len(self._summands) > 1:
            return f"({' + '.join(map(repr, self._settings))})"
        if self._rule == sums.MAPPED:
            inner, function = self._settings
            return f"{inner!r}.of({function.args[0] if function.args else function.func!r})"
        return f"prox.{self._rule.name}({', '.join(map(repr, self._settings))})"


def _as_floating(leaf: Any) -> Array:
    array = jnp.asarray(leaf)
    return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)
