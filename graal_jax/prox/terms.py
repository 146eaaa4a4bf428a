"""Takes a prox with no closed form apart, for the method of multipliers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax

from graal_jax.base.tree import Tree
from graal_jax.prox import _operators as operators
from graal_jax.prox import _sums as sums
from graal_jax.prox._prox import Prox


class Term(NamedTuple):
    """The function `prox(map(params))`."""

    prox: Any
    map: Any  # None if the proximal step takes care of this term
    label: str


def terms_of(prox: Prox | None) -> tuple[Term, ...]:
    """In the order in which they were written. There are none if `prox` has a closed form."""
    if prox is None or not sums.needs_multipliers(prox):
        return ()
    terms: list[Term] = []
    for term in _flattened(prox):
        direct = [earlier.prox for earlier in terms if earlier.map is None]
        if term.map is None and direct and not sums.can_be_chained([*direct, term.prox]):
            term = term._replace(map=_identity)
        terms.append(term)
    if all(term.map is None for term in terms):  # as for a sum that a batch has made traced
        terms[-1] = terms[-1]._replace(map=_identity)
    return tuple(terms)


def direct_part(terms: tuple[Term, ...]) -> Prox | None:
    """The sum of the terms that have no map."""
    parts = tuple(term.prox for term in terms if term.map is None)
    return Prox(sums.CHAIN, parts) if len(parts) > 1 else next(iter(parts), None)


def _flattened(prox: Prox) -> list[Term]:
    if not sums.needs_multipliers(prox):
        return [Term(prox, None, _name(prox))]
    if prox._rule == sums.SUM:
        return [term for part in prox._settings for term in _flattened(part)]
    if prox._rule == sums.MAPPED:
        inner, function = prox._settings
        return [_after(function, _describe(function), term) for term in _flattened(inner)]
    return _of_leaves(prox._settings[0])


def _of_leaves(proxes: Tree) -> list[Term]:
    """What `per_leaf` can apply itself is one term, and the others follow it."""
    structure: Any
    owners, structure = jax.tree.flatten_with_path(proxes, is_leaf=operators.is_prox_or_none)
    direct, mapped = [], []
    for place, (path, owner) in enumerate(owners):
        terms = terms_of(owner)
        direct.append(direct_part(terms) if terms else owner)
        part, label = partial(_part, proxes, place), "params" + jax.tree_util.keystr(path)
        mapped += [_after(part, label, term) for term in terms if term.map is not None]
    if all(owner is None for owner in direct):
        return mapped
    return [*_flattened(Prox(operators.PER_LEAF, (structure.unflatten(direct),))), *mapped]


def _after(function: Callable[[Tree], Tree], label: str, term: Term) -> Term:
    outer = term.map or _identity
    return Term(term.prox, lambda params: outer(function(params)), f"{term.label}.of({label})")


def _identity(params: Tree) -> Tree:
    return params


def _part(proxes: Tree, place: int, params: Tree) -> Tree:
    return operators.parts_of(proxes, params)[0][place][1]


def _name(prox: Prox) -> str:
    return " + ".join(map(_name, prox._settings)) if prox._rule == sums.CHAIN else prox._rule.name


def _describe(function: Any) -> str:
    if function.func is sums.product:
        return "a matrix"
    name = getattr(function.func, "__name__", "<lambda>")
    return "a function" if name == "<lambda>" else name
