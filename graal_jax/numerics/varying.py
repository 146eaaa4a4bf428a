"""What `jax.shard_map` asks of loops and branches. Outside one, this does nothing.

There a value's type lists the mesh axes along which it differs between devices. A loop's carry must
keep its type and two branches must agree, but a constant varies along no axis.
"""

from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

Axes = frozenset[Hashable]


def manual_axes() -> Axes:
    """Those of the enclosing `shard_map`s."""
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def axes_of(tree: Any) -> Axes:
    """The axes along which some leaf varies."""
    if not manual_axes():
        return frozenset()
    traced = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array))
    return frozenset().union(*(_of_type(jax.typeof(leaf)) for leaf in traced))


def axes_of_outputs(function: Callable[[], Any]) -> list[Axes]:
    """The axes of each leaf that `function` returns."""
    return list(map(_of_type, jax.make_jaxpr(function)().out_avals))


def along(axes: Axes, tree: Any) -> Any:
    """`tree`, with every leaf marked as varying along `axes` at least. No data moves."""

    def cast(leaf: Any) -> Any:
        lacking = tuple(sorted(axes - axes_of(leaf), key=str))
        return jax.lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def cond(test: Any, if_true: Callable[..., Any], if_false: Callable[..., Any], *inputs: Any) -> Any:
    """`lax.cond`, except that both branches run if `test` differs between devices, as under `vmap`.

    Then it does not matter that a branch returns a constant. Nor that it reads a value which the
    devices share, which JAX's rule for batching a `cond` would make vary behind the branch's back.
    """
    if not axes_of(test):
        return jax.lax.cond(test, if_true, if_false, *inputs)
    return jax.tree.map(lambda a, b: jnp.where(test, a, b), if_true(*inputs), if_false(*inputs))


def _of_type(aval: Any) -> Axes:
    if hasattr(aval, "manual_axis_type"):
        return frozenset(aval.manual_axis_type.varying)
    return frozenset(getattr(aval, "vma", ()))  # its name in JAX 0.9
