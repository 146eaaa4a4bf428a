"""The proxes that users put together: from their own functions, or from a prox for each leaf."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import PyTreeDef
from jax.typing import ArrayLike

from graal_jax.base import jaxprs, tree
from graal_jax.base.tree import Tree
from graal_jax.data.arguments import as_arguments, refuse_numpy_matrices
from graal_jax.prox.chains import Stage
from graal_jax.prox.entries import all_together, leafwise
from graal_jax.prox.interface import Composite, Prox, Tracing, keeps_labels, prox_class


@prox_class("custom")
class Custom(Prox):
    """Nothing is known of what it couples, so all entries share one stepsize."""

    operator: Callable[..., Tree]
    penalty_fn: Callable[..., ArrayLike] | None
    args: tuple[Any, ...]

    is_built_in = False

    def traced(self, trace: Tracing, like: Tree) -> Prox:
        operator = trace(self.operator, like, self._stepsize_like(like), args=self.args)
        penalty = None if self.penalty_fn is None else trace(self.penalty_fn, like, args=self.args)
        return type(self)(operator, penalty, ())

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        moved = self.operator(params, self._stepsize(params, stepsizes), *self.args)
        given, returned = (jax.tree.map(jnp.shape, x) for x in (params, moved))
        if given != returned:
            raise ValueError(
                f"A custom `operator` must return the shapes that it was given, {given}, "
                f"but it returned {returned}."
            )
        return moved

    def _penalty(self, params: Tree) -> ArrayLike:
        amount = 0 if self.penalty_fn is None else self.penalty_fn(params, *self.args)
        if shape := jnp.shape(amount):
            raise ValueError(f"A custom `penalty` must return a scalar, not shape {shape}.")
        return amount

    def _block_means(self, amounts: Tree) -> Tree:
        return all_together(amounts)

    def _stepsize(self, params: Tree, stepsizes: Tree) -> Tree:
        """What `operator` is given as its stepsize."""
        longest = [jnp.max(leaf, initial=0) for leaf in jax.tree.leaves(stepsizes)]
        stepsize = longest[0] if len(longest) == 1 else jnp.array(longest).max()
        return _positive(tree.scalar(stepsize, params))

    def _stepsize_like(self, like: Tree) -> Tree:
        return jaxprs.types_of(tree.peak, like)


@prox_class("custom", tag="separable_custom")
class SeparableCustom(Custom):
    """Each entry has its own stepsize."""

    stage = Stage.SEPARABLE

    def _block_means(self, amounts: Tree) -> Tree:
        return amounts

    def _stepsize(self, params: Tree, stepsizes: Tree) -> Tree:
        return leafwise(lambda x, t: jnp.broadcast_to(_positive(t), x.shape), params, stepsizes)

    def _stepsize_like(self, like: Tree) -> Tree:
        return jaxprs.types_of(tree.magnitudes, like)


def _positive(stepsize: Array) -> Array:
    """The operators of other libraries are often 0 / 0 at a stepsize of 0."""
    return jnp.where(stepsize == 0, float(jnp.finfo(stepsize.dtype).tiny) ** 0.75, stepsize)


@keeps_labels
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
        stepsize * h(u) + |u - params|^2 / 2. The stepsize is positive, but may be tiny.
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
    args = args if isinstance(args, tuple) else (args,)
    refuse_numpy_matrices(args=args)
    kind = SeparableCustom if separable else Custom
    penalty = None if penalty is None else jax.tree_util.Partial(penalty)
    return kind(jax.tree_util.Partial(operator), penalty, as_arguments("args", args))


@prox_class("custom", tag="opaque")
class Opaque(Prox):
    """Any prox with the user's code in it, as three functions that end in `args`.

    A path holds its family of such proxes in this way, with the strength in `args`.
    """

    operator: Callable[..., Tree]
    penalty_of: Callable[..., ArrayLike]
    means: Callable[..., Tree]
    args: tuple[Any, ...]

    is_built_in = False

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        stepsizes = jax.tree.map(lambda t, x: jnp.broadcast_to(t, x.shape), stepsizes, params)
        return self.operator(params, stepsizes, *self.args)

    def _penalty(self, params: Tree) -> ArrayLike:
        return self.penalty_of(params, *self.args)

    def _block_means(self, amounts: Tree) -> Tree:
        return self.means(amounts, *self.args)


@prox_class("per_leaf")
class PerLeaf(Composite):
    proxes: Tree  # None leaves a part free

    @property
    def parts(self) -> tuple[Prox, ...]:
        return tuple(jax.tree.leaves(self.proxes, is_leaf=lambda node: isinstance(node, Prox)))

    def paired(self, params: Tree) -> tuple[list[tuple[Prox | None, Tree]], PyTreeDef]:
        """Each prox or None with its part of the parameters, and the tree that they form."""
        structure: PyTreeDef
        owners, structure = jax.tree.flatten(self.proxes, is_leaf=is_prox_or_none)
        try:
            return list(zip(owners, structure.flatten_up_to(params), strict=True)), structure
        except ValueError as error:
            raise ValueError(
                f"`per_leaf` was given {structure}, but the parameters are "
                f"{jax.tree.structure(params)}. Name every part, with None for those left free."
            ) from error

    def check(self, params: Tree) -> None:
        for prox, x in self._owned(params):
            prox.check(x)

    def custom_parts(self, params: Tree) -> list[tuple[Prox, Tree]]:
        return [pair for prox, x in self._owned(params) for pair in prox.custom_parts(x)]

    def traced(self, trace: Tracing, like: Tree) -> Prox:
        if self.is_built_in:
            return self
        pairs, structure = self.paired(like)
        proxes = [None if p is None else p.traced(trace, x) for p, x in pairs]
        return PerLeaf(jax.tree.unflatten(structure, proxes))

    def _apply(self, params: Tree, stepsizes: Tree) -> Tree:
        pairs, structure = self.paired(params)
        steps = zip(pairs, structure.flatten_up_to(stepsizes), strict=True)
        return structure.unflatten([x if p is None else p.apply(x, t) for (p, x), t in steps])

    def _penalty(self, params: Tree) -> ArrayLike:
        return tree.total([prox.penalty(x) for prox, x in self._owned(params)])

    def _block_means(self, amounts: Tree) -> Tree:
        pairs, structure = self.paired(amounts)
        return structure.unflatten([x if p is None else p.block_means(x) for p, x in pairs])

    def _owned(self, params: Tree) -> list[tuple[Prox, Tree]]:
        return [(prox, x) for prox, x in self.paired(params)[0] if prox is not None]


def is_prox_or_none(node: object) -> bool:
    return node is None or isinstance(node, Prox)


def per_leaf(proxes: Tree) -> Prox:
    """Different operators for different parts of the parameters.

    Args:
      proxes: a tree shaped like the parameters, or like their top levels, with a `Prox` for each
        part, or None to leave it free: `{"weights": gj.prox.l1(0.1), "intercept": None}`.
    """
    for part in jax.tree.leaves(proxes, is_leaf=is_prox_or_none):
        if not is_prox_or_none(part):
            raise TypeError(f"`per_leaf` takes a tree of proxes and None, but it holds {part!r}.")
    return PerLeaf(proxes)
