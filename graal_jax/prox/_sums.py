"""The rules of `a + b` and `prox.of(map)`, and which sums have a closed form.

The prox of g + h is that of g after that of h, if g's prox keeps every subgradient of h (Yu, 2013).
Lassos and pinballs have the same slopes along a ray from 0, so they go first. In one dimension,
clipping the least point of a convex function gives its least point on an interval.
"""

import re
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np

from graal_jax.base import checks, tree
from graal_jax.base.tree import Tree, contract
from graal_jax.data.arguments import as_arguments
from graal_jax.data.sparse import is_jax_sparse
from graal_jax.prox import _operators as operators
from graal_jax.prox._rule import Rule, joined
from graal_jax.prox._settings import are_ordered, as_setting

NO_CLOSED_FORM = (
    "A prox made by `.of(map)`, or a sum with no closed form, has no proximal operator, so it "
    "works only as `prox=` of `gj.minimize` and `gj.path`. Use one of those. To drive such a solve "
    "from your own loop, give `gj.minimize` a small `max_evals`, and pass each result back as `x0`."
)

# A letter for each operator that can be chained, in the order in which they are applied.
_LETTERS = {
    "l1": "a",
    "pinball": "a",
    "non_negative_l1": "a",
    "elastic_net": "b",
    "separable custom": "c",
    "group_lasso": "d",
    "l2_ball": "e",
    "box": "f",
}
_CHAINS = re.compile("a*b?f*|cf*|a*d|a*b?e")


def leaves_of(prox: Any) -> list[Any]:
    """The operators that a prox is made of."""
    inner = operators.inner_proxes(prox)
    return [leaf for part in inner for leaf in leaves_of(part)] if inner else [prox]


def _letter(prox: Any) -> str:
    rules = (leaf._rule for leaf in leaves_of(prox))
    names = ("separable custom" if r == operators.SEPARABLE_CUSTOM else r.name for r in rules)
    letters = {_LETTERS.get(name, "?") for name in names}
    return letters.pop() if len(letters) == 1 and not needs_multipliers(prox) else "?"


def chain_order(parts: Sequence[Any]) -> list[int]:
    return sorted(range(len(parts)), key=lambda place: _letter(parts[place]))


def can_be_chained(parts: Sequence[Any]) -> bool:
    """Bounds that are known to exclude each other are left to the solve, which names them."""
    if not _CHAINS.fullmatch("".join(sorted(map(_letter, parts)))):
        return False
    bounds = [part._settings for part in parts if part._rule.name == "box"]
    bounds += [(0.0, np.inf) for part in parts if part._rule.name == "non_negative_l1"]
    pairs = ((low, high) for low, _ in bounds for _, high in bounds)
    return not any(checks.is_concrete(*pair) and not are_ordered(*pair) for pair in pairs)


def needs_multipliers(prox: Any) -> bool:
    return prox._rule in (SUM, MAPPED) or any(map(needs_multipliers, operators.inner_proxes(prox)))


def _chain_operator(params: Tree, stepsizes: Tree, *parts: Any) -> Tree:
    ordered = [parts[place] for place in chain_order(parts)]
    for part in ordered:
        params = part.apply(params, stepsizes)
    # If a later box has left the domain of an earlier part, their intersection is empty.
    for part in ordered[:-1]:
        if {leaf._rule.name for leaf in leaves_of(part)} & {"box", "non_negative_l1"}:
            inside = part.apply(params, tree.zeros_like(stepsizes))
            params = jax.tree.map(lambda x, y: jnp.where(x == y, x, jnp.nan), params, inside)
    return params


def _chain_means(amounts: Tree, *parts: Any) -> Tree:
    return parts[chain_order(parts)[-1]].block_means(amounts)


def _sum_penalty(params: Tree, *parts: Any) -> Any:
    return tree.total([part.penalty(params) for part in parts])


def _check_each(params: Tree, *parts: Any) -> None:
    for part in parts:
        part.check(params)


def _refuse(*_: Any) -> NoReturn:
    raise TypeError(NO_CLOSED_FORM)


def _mapped_penalty(params: Tree, prox: Any, function: Callable[[Tree], Tree]) -> Any:
    return prox.penalty(function(params))


def as_map(given: Any) -> Callable[[Tree], Tree]:
    """A pytree, whose leaves are those of a matrix."""
    if isinstance(given, jax.tree_util.Partial):
        return given
    if operators.is_prox_or_none(given):
        raise TypeError(
            f"`of` takes a matrix or a function of the parameters, but it was given {given!r}. "
            "To combine two proxes, add them."
        )
    if callable(given):
        return jax.tree_util.Partial(given)
    matrix = as_arguments("map", np.asarray(given) if isinstance(given, list | tuple) else given)
    matrix = matrix if is_jax_sparse(matrix) else as_setting("map", matrix)
    if getattr(matrix, "ndim", 0) not in (1, 2):
        raise ValueError(
            f"`of` takes a matrix, one row of it, or a function, but it was given {given!r}."
        )
    entries = matrix.data if is_jax_sparse(matrix) else matrix
    if checks.is_concrete(entries) and not np.isfinite(entries).all():
        raise ValueError("The matrix given to `of` holds NaN or inf. Fill in those entries.")
    return jax.tree_util.Partial(product, matrix)


def product(matrix: Any, params: Tree) -> Tree:
    columns, is_matrix = matrix.shape[-1], getattr(params, "ndim", 0) == 2
    x = params if is_matrix and len(params) == columns else joined(params)
    if len(x) != columns:
        raise ValueError(
            f"The matrix given to `of` has {columns} columns, but there are {len(x)} parameters. "
            "To act on a part of them, pass a function, such as `lambda p: matrix @ p['coef']`."
        )
    if is_jax_sparse(matrix):
        return matrix @ x
    return contract(jnp.asarray(matrix, x.dtype), x)


CHAIN = Rule("chain", _chain_operator, _sum_penalty, _chain_means, check=_check_each)
SUM = Rule("sum", _refuse, _sum_penalty, _refuse, check=_check_each)
MAPPED = Rule("of", _refuse, _mapped_penalty, _refuse)
