"""What a mesh of devices asks of the types in a loop or a branch. With none, this does nothing.

Inside `jax.shard_map`, a value's type lists the mesh axes along which it *varies* between devices.
With explicit sharding, its type names a mesh. A loop's carry must keep its type and two branches
must agree, but a constant varies along no axis and is on no mesh.
"""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax.sharding import PartitionSpec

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


def varying_along(axes: Axes, tree: Any) -> Any:
    """`tree`, with every leaf marked as varying along `axes` at least. No data moves."""

    def cast(leaf: Any) -> Any:
        lacking = tuple(sorted(axes - axes_of(leaf), key=str))
        return jax.lax.pcast(leaf, lacking, to="varying") if lacking else leaf

    return jax.tree.map(cast, tree) if axes else tree


def _of_type(aval: Any) -> Axes:
    if hasattr(aval, "manual_axis_type"):
        return frozenset(aval.manual_axis_type.varying)
    return frozenset(getattr(aval, "vma", ()))  # its name in JAX 0.9


def mesh_of(inputs: Any) -> contextlib.AbstractContextManager[Any]:
    """Trace on the explicit mesh of the inputs, even if the user has not called `jax.set_mesh`."""
    leaves = jax.tree.leaves(inputs)
    types = (jax.typeof(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
    meshes = (each.sharding.mesh for each in types if isinstance(each, jax.core.ShapedArray))
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if explicit is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(explicit)


def on_mesh(carry: Any) -> Any:
    """Replicate on the current mesh the leaves that have none, so that they can be batched."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return carry

    def place(leaf: Any) -> Any:
        homeless = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if homeless else leaf

    return jax.tree.map(place, carry)


def placed_like(model: Any, tree: Any) -> Any:
    """`tree` on the mesh, and varying wherever some leaf of `model` does."""
    return placing(model)(tree)


def placing(first: Any, like: Any = None) -> Callable[[Any], Any]:
    """Places a loop's carry as `like` is placed, or as the `first` carry is if that is None.

    A solver names its parameters, since a user's `aux` may vary where they do not.
    """
    axes = axes_of(first if like is None else like)  # The function must keep no tracer.
    return lambda carry: on_mesh(varying_along(axes, carry))


def as_type(leaf: Any, wanted: jax.core.ShapedArray) -> Any:
    """`leaf` with the dtype and the sharding of a type, and varying wherever that does."""
    if jax.typeof(leaf).dtype != wanted.dtype:
        leaf = jax.lax.convert_element_type(leaf, wanted.dtype)
    if wanted.sharding.mesh.explicit_axes and jax.typeof(leaf).sharding != wanted.sharding:
        leaf = jax.sharding.reshard(leaf, wanted.sharding)
    return varying_along(_of_type(wanted), leaf)


def batched_like(model: Any, axis: int, batch: Any) -> Any:
    """`batch`, with its first axis sharded as that `axis` of `model` is, which `vmap` demands."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return batch

    def spec(leaf: Any) -> list[Any]:
        return [*jax.typeof(leaf).sharding.spec, *[None] * leaf.ndim][: leaf.ndim]

    first = spec(jax.tree.leaves(model)[0])[axis]
    return jax.tree.map(
        lambda a: jax.sharding.reshard(a, PartitionSpec(first, *spec(a)[1:])) if a.ndim else a,
        batch,
    )
