"""Lets a solve work on one flat vector in place of a tree.

Each leaf costs a kernel for every vector operation, to compile and to launch. Packing is invisible
from outside: the objective, the prox, `record` and the `Result` all see the user's tree.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base.tree import Tree
from graal_jax.prox import Prox
from graal_jax.prox.interface import Wrapper


class Flat(NamedTuple):
    """The leaves of a tree, joined along the last axis."""

    entries: Array


class Layout:
    """Converts between the user's tree and its packed form, which may be that tree itself."""

    def __init__(self, params: Tree, state: Any) -> None:
        leaves, self._structure = jax.tree.flatten(params)
        self._shapes = [leaf.shape for leaf in leaves]
        # A chain may treat leaves differently, and on several devices each has its own sharding.
        self.packs = (
            getattr(state, "ignores_structure", False)
            and jax.device_count() == 1
            and len(leaves) > 1
            and len({leaf.dtype for leaf in leaves}) == 1
        )

    def pack(self, params: Tree) -> Tree:
        if not self.packs:
            return params
        leaves = jax.tree.leaves(params)
        lead = leaves[0].shape[: leaves[0].ndim - len(self._shapes[0])]
        rows = [
            leaf.reshape(*lead, math.prod(shape))
            for leaf, shape in zip(leaves, self._shapes, strict=True)
        ]
        return Flat(jnp.concatenate(rows, axis=-1))

    def pack_like(self, model: Tree, unpacked: Tree) -> Tree:
        """Pack those parts of `unpacked` that are packed in `model`."""
        return jax.tree.map(
            lambda node, part: self.pack(part) if _is_flat(node) else part,
            model,
            unpacked,
            is_leaf=_is_flat,
        )

    def unpack(self, holder: Tree) -> Tree:
        """Unpack every packed vector inside `holder`."""
        return jax.tree.map(self._unpack_node, holder, is_leaf=_is_flat) if self.packs else holder

    def _unpack_node(self, node: Any) -> Any:
        if not _is_flat(node):
            return node
        lead = node.entries.shape[:-1]
        parts = jax.lax.split(node.entries, list(map(math.prod, self._shapes)), len(lead))
        leaves = [
            part.reshape(lead + shape) for part, shape in zip(parts, self._shapes, strict=True)
        ]
        return jax.tree.unflatten(self._structure, leaves)

    def pack_prox(self, prox: Prox | None) -> Prox | None:
        return _PackedProx(prox, self) if prox is not None and self.packs else prox

    def unpack_stepsizes(self, stepsizes: Flat) -> Tree:
        if stepsizes.entries.ndim:
            return self.unpack(stepsizes)
        return jax.tree.unflatten(self._structure, [stepsizes.entries] * len(self._shapes))


class _PackedProx(Wrapper):
    def __init__(self, inner: Prox, layout: Layout) -> None:
        super().__init__(inner)
        self._layout = layout

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        layout = self._layout
        return layout.pack(
            self.inner.apply(layout.unpack(params), layout.unpack_stepsizes(stepsizes))
        )

    def block_means(self, amounts: Tree) -> Tree:
        return self._layout.pack(self.inner.block_means(self._layout.unpack(amounts)))

    def penalty(self, params: Tree) -> Array:
        return self.inner.penalty(self._layout.unpack(params))

    def check(self, params: Tree) -> None:
        self.inner.check(self._layout.unpack(params))

    def custom_parts(self, params: Tree) -> list[tuple[Prox, Tree]]:
        return self.inner.custom_parts(self._layout.unpack(params))


def _is_flat(node: Any) -> bool:
    return isinstance(node, Flat)
