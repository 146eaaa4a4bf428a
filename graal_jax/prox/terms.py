"""Takes a prox with no closed form apart, for the method of multipliers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
from jax.tree_util import PyTreeDef

from graal_jax.base.tree import Tree
from graal_jax.prox import maps
from graal_jax.prox.chains import can_be_chained, chain_order
from graal_jax.prox.interface import NO_CLOSED_FORM, Chain, Mapped, Prox, Sum
from graal_jax.prox.user_defined import PerLeaf, is_prox_or_none

__all__ = ["NO_CLOSED_FORM", "Term", "chain_order", "direct_part", "terms_of"]


class Term(NamedTuple):
    """The function `prox(map(params))`."""

    prox: Any
    map: Any  # None if the proximal step takes care of this term
    label: str


def terms_of(prox: Prox | None) -> tuple[Term, ...]:
    """In the order in which they were written. There are none if `prox` has a closed form."""
    if prox is None or not prox.needs_multipliers:
        return ()
    terms: list[Term] = []
    for term in _flattened(prox):
        direct = [earlier.prox for earlier in terms if earlier.map is None]
        if term.map is None and direct and not can_be_chained([*direct, term.prox]):
            term = term._replace(map=_identity)
        terms.append(term)
    if all(term.map is None for term in terms):  # as for a sum that a batch has made traced
        terms[-1] = terms[-1]._replace(map=_identity)
    return tuple(terms)


def direct_part(terms: tuple[Term, ...]) -> Prox | None:
    """The sum of the terms that have no map."""
    parts = tuple(term.prox for term in terms if term.map is None)
    return Chain(parts) if len(parts) > 1 else next(iter(parts), None)


def _flattened(prox: Prox) -> list[Term]:
    if not prox.needs_multipliers:
        return [Term(prox, None, _name(prox))]
    if isinstance(prox, Sum):
        return [term for part in prox.summands for term in _flattened(part)]
    if isinstance(prox, Mapped):
        label = maps.description(prox.map)
        return [_after(prox.map, label, term) for term in _flattened(prox.inner)]
    assert isinstance(prox, PerLeaf)
    return _of_leaves(prox)


def _of_leaves(prox: PerLeaf) -> list[Term]:
    """What `per_leaf` can apply itself is one term, and the others follow it."""
    structure: PyTreeDef
    owners, structure = jax.tree.flatten_with_path(prox.proxes, is_leaf=is_prox_or_none)
    direct, mapped = [], []
    for place, (path, owner) in enumerate(owners):
        terms = terms_of(owner)
        direct.append(direct_part(terms) if terms else owner)
        part, label = partial(_part, prox, place), "params" + jax.tree_util.keystr(path)
        mapped += [_after(part, label, term) for term in terms if term.map is not None]
    if all(owner is None for owner in direct):
        return mapped
    return [*_flattened(PerLeaf(structure.unflatten(direct))), *mapped]


def _after(function: Callable[[Tree], Tree], label: str, term: Term) -> Term:
    outer = term.map or _identity
    return Term(term.prox, lambda params: outer(function(params)), f"{term.label}.of({label})")


def _identity(params: Tree) -> Tree:
    return params


def _part(prox: PerLeaf, place: int, params: Tree) -> Tree:
    return prox.paired(params)[0][place][1]


def _name(prox: Prox) -> str:
    return " + ".join(map(_name, prox.summands)) if isinstance(prox, Chain) else prox.name
