"""`eval_params`: the answer of an optimiser, in the shape of the parameters."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base.formats import RECORDS
from graal_jax.base.tree import Tree
from graal_jax.methods.shared.states import is_masked, is_method_state, method_states


def eval_params(state: optax.OptState, params: Tree) -> Tree:
    """The point that the method offers as its answer.

    `params` is where a method wants its next gradient, which may be a trial far from the answer.
    This gives the point that its guarantee is about: x-bar for `accelerated_graal`. For Optax's
    schedule-free optimisers it gives their average.

    Args:
      state: an optimiser state. Our methods are found inside chains, masks, partitions and other
        wrappers, and behind `optax.flatten` if that covers all the parameters.
      params: the current parameters. Leaves that none of those methods trains are returned as
        given.

    Returns:
      A tree with the structure and dtypes of `params`.

    Raises:
      ValueError: if a wrapper has given the method other parameters than these.
      TypeError: if `state` is not the pytree that the optimiser returned.
    """
    if method_states(params) and not method_states(state):
        raise TypeError("The state comes first: call `gj.eval_params(state, params)`.")
    for node in jax.tree.leaves(state, is_leaf=_ends_the_search):
        if isinstance(node, optax.contrib.ScheduleFreeState):
            params = _schedule_free_answer(node, params)
        elif not is_method_state(node):
            _require_no_hidden_state(node)
        elif (output := node.output()) is not None:
            params = _placed(output, params, jnp.ndim(node.stepsize))
    return params


def _ends_the_search(node: Any) -> bool:
    is_schedule_free = isinstance(node, optax.contrib.ScheduleFreeState)
    return is_schedule_free or is_method_state(node) or _is_unpacked_state(node)


def _is_unpacked_state(node: object) -> bool:
    """As Orbax and Flax restore a state when they have no template."""
    states = (kind for kind in RECORDS.values() if hasattr(kind, "output"))
    fields = (set(getattr(kind, "_fields", ())) for kind in states)
    return isinstance(node, dict) and len(node) > 1 and set(node) in fields


def _require_no_hidden_state(leaf: Any) -> None:
    """Else the trial point would be returned, as it is for an optimiser that is not ours."""
    if isinstance(leaf, dict):
        raise TypeError(
            "`state` holds a method's state as a plain dict, as it is restored without a template. "
            "Open it with `gj.load(path, like=opt.init(params))`."
        )
    if not hasattr(leaf, "dtype") and method_states(getattr(leaf, "__dict__", None)):
        raise TypeError(
            f"`state` holds a method's state inside a {type(leaf).__name__}, which is not a "
            "pytree. Pass the state that it holds."
        )


def _schedule_free_answer(state: Any, params: Tree) -> Tree:
    """`params` is b1 times the answer, plus 1 - b1 times z. Under a mask, z is `params` itself."""
    b1 = jnp.asarray(state.b1)

    def answer(y: Any, z: Any) -> Any:
        share = jnp.expand_dims(1 / b1 - 1, range(b1.ndim, jnp.ndim(z)))
        return y + share.astype(jnp.result_type(z)) * (y - z)

    return jax.tree.map(answer, params, _placed(state.z, params, b1.ndim))


def _placed(output: Tree, params: Tree, batch_axes: int) -> Tree:
    """`params`, with the leaves that `output` has."""
    if not _fits(output, params, batch_axes):
        output = _unflattened(output, params, batch_axes)
    _require_fit(output, params, batch_axes)

    def prefer(own: Any, leaf: Any) -> Any:
        return leaf if is_masked(own) else jnp.asarray(own, jnp.result_type(leaf))

    return jax.tree.map(prefer, output, params, is_leaf=is_masked)


def _fits(output: Tree, params: Tree, batch_axes: int) -> bool:
    """A batch of states may come with one point, such as the start of a sweep."""

    def fits(own: Any, leaf: Any) -> bool:
        if is_masked(own):
            return True
        is_array = jax.tree_util.all_leaves([leaf])
        return is_array and jnp.shape(leaf) in (jnp.shape(own), jnp.shape(own)[batch_axes:])

    try:
        return all(jax.tree.leaves(jax.tree.map(fits, output, params, is_leaf=is_masked)))
    except (TypeError, ValueError):  # the structures differ
        return False


def _unflattened(output: Tree, params: Tree, batch_axes: int) -> Tree:
    """Undoes `optax.flatten`, if `output` is one vector with an entry for each parameter."""
    leaves, structure = jax.tree.flatten(params)
    shapes = [jnp.shape(leaf)[batch_axes:] for leaf in leaves]
    sizes = list(map(math.prod, shapes))
    if not hasattr(output, "shape") or output.shape[batch_axes:] != (sum(sizes),):
        return output
    parts: list[Array] = list(jax.lax.split(jnp.asarray(output), sizes, batch_axes))
    batch = output.shape[:batch_axes]
    shaped = [part.reshape(batch + shape) for part, shape in zip(parts, shapes, strict=True)]
    return jax.tree.unflatten(structure, shaped)


def _require_fit(output: Tree, params: Tree, batch_axes: int) -> None:
    if not _fits(output, params, batch_axes):
        seen, given = (jax.tree.map(jnp.shape, each) for each in (output, params))
        raise ValueError(
            f"The method has trained parameters of the shapes {seen}, but `params` has {given}. "
            "Pass the parameters that `update` got. If you did, a wrapper has changed them, as "
            "`lookahead`, `split_real_and_imaginary`, or `flatten` under a mask do. Leave it out."
        )
