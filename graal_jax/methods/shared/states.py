"""Finds the states of our methods inside any Optax chain or wrapper, and what reaches them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree


def is_method_state(node: object) -> bool:
    return isinstance(node, tuple) and hasattr(node, "stepsize") and hasattr(node, "output")


def method_states(state: optax.OptState) -> list[Any]:
    return list(filter(is_method_state, jax.tree.leaves(state, is_leaf=is_method_state)))


def is_masked(node: object) -> bool:
    return isinstance(node, optax.MaskedNode)


class Outline:
    """The shapes of a method's gradient, which a mask in front of it may have thinned out."""

    shapes: Tree = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Interceptor:
    """Lets a driver read the gradient that reaches one of our methods inside an Optax chain.

    The driver wraps the method's state in this for one update. The gradient travels back inside the
    state, so it gets out of the `lax.cond` of a wrapper such as `apply_if_finite`.
    """

    state: Any
    called: Array | None = None  # a wrapper may skip the method's update
    gradient: Tree = None
    displacement: Tree = None
    dry_run: bool = dataclasses.field(default=False, metadata={"static": True})
    outline: Outline | None = dataclasses.field(default=None, metadata={"static": True})

    def pass_on(
        self, gradient: Tree, update: Callable[[Any], tuple[Tree, Any]]
    ) -> tuple[Tree, Any]:
        """Stand in for the method's `update`, which a dry run does not call."""
        if self.outline is not None:
            self.outline.shapes = jax.eval_shape(lambda: gradient)
            return gradient, self
        displacement, state = (gradient, self.state) if self.dry_run else update(self.state)
        received, made = tree.cast_like(
            (gradient, displacement), (self.gradient, self.displacement)
        )
        return displacement, Interceptor(state, jnp.asarray(True), received, made, self.dry_run)
