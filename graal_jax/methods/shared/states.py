"""Finds the states of our methods inside any Optax chain or wrapper."""

from typing import Any

import jax
import optax


def is_method_state(node: Any) -> bool:
    return isinstance(node, tuple) and hasattr(node, "stepsize") and hasattr(node, "output")


def method_states(state: optax.OptState) -> list[Any]:
    return list(filter(is_method_state, jax.tree.leaves(state, is_leaf=is_method_state)))


def is_masked(node: Any) -> bool:
    return isinstance(node, optax.MaskedNode)
