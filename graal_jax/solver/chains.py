"""What an Optax chain does around our methods, so that a solve can judge its real problem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.states import (
    Interceptor,
    Outline,
    is_masked,
    is_method_state,
    method_states,
)

Update = Callable[
    [Tree, optax.OptState, Tree], tuple[Tree, optax.OptState]
]  # (gradient, state, params)


class Chain:
    """An optimiser that is not just one of our methods, studied at trace time."""

    def __init__(self, update: Update, state: optax.OptState, params: Tree) -> None:
        self._update, self._state = update, state
        self._frozen = _constant_outputs(lambda g, s, x: update(g, s, x)[0], params, state, params)
        outlines = [Outline() for _ in method_states(state)]
        if outlines:
            wrapped = self._wrapped([{"outline": outline} for outline in outlines])
            jax.eval_shape(update, params, wrapped, params)
        self._shapes = [outline.shapes for outline in outlines]
        self.has_ours = bool(outlines) and all(_fits(shapes, params) for shapes in self._shapes)

    @property
    def may_change_gradients(self) -> bool:
        return self.has_ours or any(jax.tree.leaves(self._frozen))

    def intercepted(self, dry_run: bool = False) -> Any:
        """The state, with an interceptor round each of our methods."""
        if not self.has_ours:
            return self._state
        blanks = [tree.zeros_like(shapes) for shapes in self._shapes]
        return self._wrapped(
            [
                {"called": jnp.asarray(False), "gradient": b, "displacement": b, "dry_run": dry_run}
                for b in blanks
            ]
        )

    def _wrapped(self, fields: list[dict[str, Any]]) -> Any:
        remaining = iter(fields)
        return jax.tree.map(
            lambda node: Interceptor(node, **next(remaining)) if is_method_state(node) else node,
            self._state,
            is_leaf=is_method_state,
        )

    def received(self, state: optax.OptState, gradient: Tree) -> Tree:
        """`gradient` as it reached our methods, and 0 in the leaves that never move."""
        for interceptor in _interceptors(state):
            gradient = _merged(interceptor.called, interceptor.gradient, gradient)
        return jax.tree.map(
            lambda frozen, leaf: jnp.zeros_like(leaf) if frozen else leaf, self._frozen, gradient
        )

    def passed(self, gradient: Tree, params: Tree) -> Tree:
        """What the links in front of our methods make of `gradient`."""
        if not self.has_ours:
            return self.received((), gradient)
        _, state = self._update(gradient, self.intercepted(dry_run=True), params)
        return self.received(state, gradient)


def decay(passed: Callable[[Tree, Tree], Tree], params: Tree) -> Array:
    """The penalty whose gradient the links in front add. It is exact for weight decay."""
    zeros = tree.zeros_like(params)
    here, at_origin = passed(zeros, params), passed(zeros, zeros)
    penalty = tree.dot(*tree.widen((tree.add(here, at_origin), params))) / 2
    return jnp.where(jnp.isfinite(penalty), penalty, 0)


def altered(state: optax.OptState, updates: Tree) -> Array:
    """Whether the chain's `updates` differ from those of our methods."""
    ours = updates
    for interceptor in _interceptors(state):
        ours = _merged(interceptor.called, interceptor.displacement, ours)
    return tree.peak(tree.sub(ours, updates)) > 0


def unwrapped(state: optax.OptState) -> Any:
    return jax.tree.map(
        lambda node: node.state if _is_interceptor(node) else node, state, is_leaf=_is_interceptor
    )


def _is_interceptor(node: object) -> bool:
    return isinstance(node, Interceptor)


def _interceptors(state: optax.OptState) -> list[Interceptor]:
    return list(filter(_is_interceptor, jax.tree.leaves(state, is_leaf=_is_interceptor)))


def _merged(called: Any, part: Tree, whole: Tree) -> Tree:
    def merge(own: Any, leaf: Any) -> Any:
        return leaf if is_masked(own) else jnp.where(called, own.astype(leaf.dtype), leaf)

    return jax.tree.map(merge, part, whole, is_leaf=is_masked)


def _fits(shapes: Tree, params: Tree) -> bool:
    """False behind a wrapper that reshapes the parameters, such as `optax.flatten`."""
    try:
        fits = jax.tree.map(
            lambda own, leaf: isinstance(own, optax.MaskedNode) or own.shape == jnp.shape(leaf),
            shapes,
            params,
            is_leaf=is_masked,
        )
    except (ValueError, TypeError):
        return False
    return all(jax.tree.leaves(fits))


def _constant_outputs(function: Callable[..., Tree], *examples: Any) -> Tree:
    """For each output, whether it depends on no input, as the update of a frozen leaf does."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    live = {id(variable) for variable in (*traced.jaxpr.invars, *traced.jaxpr.constvars)}
    for equation in traced.jaxpr.eqns:
        if any(id(variable) in live for variable in equation.invars):
            live.update(map(id, equation.outvars))
    constant = [id(variable) not in live for variable in traced.jaxpr.outvars]
    return jax.tree.unflatten(jax.tree.structure(shapes), constant)
