"""Finds the states of our methods inside any Optax chain or wrapper."""

from typing import Any

import jax
import jax.numpy as jnp
import optax

from graal_jax.numerics.tree import Tree


def is_method_state(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "stepsize") and hasattr(node, "output")


def method_states(state: optax.OptState) -> list[Any]:
    return list(filter(is_method_state, jax.tree.leaves(state, is_leaf=is_method_state)))


def eval_params(state: optax.OptState, params: Tree) -> Tree:
    """The point that the method offers as its answer.

    `params` is where a method wants its next gradient, which may be a trial far from the answer.
    This gives the point that its guarantee is about: x-bar for `accelerated_graal`.

    Args:
      state: an optimiser state. Our methods are found inside chains, masks and partitions.
      params: the current parameters. Leaves that none of our methods trains are returned as given.

    Returns:
      A tree with the structure and dtypes of `params`.
    """
    if method_states(params) and not method_states(state):
        raise TypeError("The state comes first: call `gj.eval_params(state, params)`.")
    for method_state in method_states(state):
        output = method_state.output()
        if output is not None:
            params = jax.tree.map(_prefer, output, params, is_leaf=is_masked)
    return params


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)


def _prefer(output: Any, leaf: Any) -> Any:
    return leaf if is_masked(output) else jnp.asarray(output, jnp.result_type(leaf))
