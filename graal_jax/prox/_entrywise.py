"""A lasso or an elastic net as one weight for each entry, so that it can act on a few of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.prox import _operators as operators
from graal_jax.prox._prox import Prox

_LASSOS = {"l1", "elastic_net"}
_HOLDERS = {"per_leaf", "packed", "chain"}


class Entrywise(NamedTuple):
    l1: Array
    l2: Array | None

    def on(self, entries: Array) -> Prox:
        if self.l2 is None:
            return Prox(operators.L1, (self.l1[entries],))
        return Prox(operators.ELASTIC_NET, (self.l1[entries], self.l2[entries]))

    def violation(self, gradient: Array) -> Array:
        """The gradient over the most that the penalty can hold at 0."""
        return jnp.where(self.l1 > 0, tree.divide(jnp.abs(gradient), self.l1), jnp.inf)


def entrywise(prox: Prox, params: Tree) -> Entrywise | None:
    """For parameters with one real leaf. None unless the prox is made of those two penalties."""
    found = kinds(prox)
    if not found or not found <= _LASSOS:
        return None
    ones = jax.tree.map(jnp.ones_like, params)
    # For positive x the penalty's slope is l1 + l2 x.
    slope, bend = jax.jvp(jax.grad(prox.penalty), (ones,), (ones,))
    l1, l2 = (jax.tree.leaves(part)[0].ravel() for part in (tree.sub(slope, bend), bend))
    return Entrywise(l1, l2 if "elastic_net" in found else None)


def kinds(prox: Prox) -> set[str]:
    """The names of the operators that a prox is made of."""
    return {prox._rule.name}.union(*map(kinds, operators.inner_proxes(prox))) - _HOLDERS
