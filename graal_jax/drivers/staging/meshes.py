"""What explicit sharding asks of a loop. With automatic sharding, or none, this does nothing."""

import contextlib
from typing import Any

import jax
from jax.sharding import PartitionSpec

from graal_jax.numerics.tree import Tree


def mesh_of(inputs: Tree) -> contextlib.AbstractContextManager[Any]:
    """Trace on the explicit mesh of the inputs, even if the user has not called `jax.set_mesh`."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))
    explicit = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if explicit is None or not jax.sharding.get_abstract_mesh().empty:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(explicit)


def on_mesh(carry: Tree) -> Tree:
    """Replicate on the current mesh the leaves that have none, so that they can be batched."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return carry

    def place(leaf: Any) -> Any:
        homeless = jax.typeof(leaf).sharding.mesh.empty
        return jax.sharding.reshard(leaf, PartitionSpec()) if homeless else leaf

    return jax.tree.map(place, carry)


def batched_like(model: Any, axis: int, batch: Tree) -> Tree:
    """`batch`, with its first axis sharded as that `axis` of `model` is, which `vmap` demands."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return batch

    def spec(leaf: Any) -> list[Any]:
        return [*jax.typeof(leaf).sharding.spec, *[None] * leaf.ndim][: leaf.ndim]

    first = spec(jax.tree.leaves(model)[0])[axis]
    return jax.tree.map(
        lambda a: jax.sharding.reshard(a, PartitionSpec(first, *spec(a)[1:])), batch
    )
