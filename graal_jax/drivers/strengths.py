"""The strengths of a path, and where each goes: into the objective, or into the prox."""

import inspect
from collections.abc import Callable
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import checks, tree
from graal_jax.base.jaxprs import types_of
from graal_jax.base.tree import Tree
from graal_jax.constraints.lagrangian import rows_of_map
from graal_jax.data.arrays import NotNumbersError, as_numbers, require_in_range
from graal_jax.prox import Prox
from graal_jax.prox.terms import Term, terms_of
from graal_jax.prox.user_defined import Opaque
from graal_jax.runtime.tracing import Traced, trace


def checked_strengths(strengths: Tree) -> Any:
    if not isinstance(strengths, jax.Array):
        if not checks.is_concrete(strengths):
            strengths = jnp.asarray(strengths)
        else:
            try:
                strengths = as_numbers("strengths", strengths)
            except NotNumbersError:
                raise TypeError(
                    f"`strengths` must hold numbers, but it is {strengths!r}."
                ) from None
            strengths = strengths if np.iscomplexobj(strengths) else strengths.astype(float)
            require_in_range("strengths", strengths)
    if strengths.ndim != 1 or not strengths.size or jnp.iscomplexobj(strengths):
        raise ValueError(
            f"`strengths` must be a list or 1-D array of real numbers, but it is {strengths.dtype} "
            f"of shape {strengths.shape}. Try `jnp.logspace(-4, 0, 50)`; for several paths, use "
            "`jax.vmap`."
        )
    return strengths


def is_family(prox: Any) -> bool:
    """Whether `prox` is a function from a strength to a prox."""
    return callable(prox) and not isinstance(prox, Prox)


def example_of(family: Callable[[Tree], Prox], strengths: Tree) -> Prox:
    """A member of the family. The factory checks the extreme strengths, if they can be read."""
    readable = checks.is_concrete(strengths) and getattr(strengths, "is_fully_addressable", True)
    ends = (np.min(np.asarray(strengths)), np.max(np.asarray(strengths))) if readable else (1, 1)
    try:
        inspect.signature(family).bind(1.0)
    except TypeError as error:
        raise TypeError(
            f"`prox` is called with the strength alone, which it does not accept: {error}. Wrap "
            "it, as in `prox=lambda s: gj.prox.elastic_net(s, 0.1 * s)`."
        ) from None
    for strength in ends:
        example = family(jnp.asarray(float(strength)) if not readable else np.float64(strength))
        if not isinstance(example, Prox):
            raise TypeError(
                f"`prox` must be a prox, or a function from a strength to one, such as "
                f"`gj.prox.l1`, but it returned {example!r}."
            )
    return example


class Family(NamedTuple):
    """A function from a strength to a prox, traced in parts that return arrays."""

    make: Traced | None  # if its proxes are built in
    parts: tuple[Traced, ...] = ()  # if not: the operator, the penalty and the block means

    def at(self, strength: Array) -> Prox:
        if self.make is not None:
            return self.make(strength)
        operator, penalty, block_means = self.parts
        return Opaque(operator, penalty, block_means, (strength,))


def traced_family(
    family: Callable[[Tree], Prox], example: Prox, params: Tree, strength: Tree
) -> Family:
    """`params` and `strength` are types."""
    if example.is_built_in:
        return Family(trace(family, strength))
    params = types_of(tree.widen, params)
    amounts = types_of(tree.magnitudes, params)
    operator = trace(
        lambda x, stepsizes, s: family(s).apply(x, stepsizes), params, amounts, strength
    )
    penalty = trace(lambda x, s: family(s).penalty(x), params, strength)
    return Family(
        None, (operator, penalty, trace(lambda a, s: family(s).block_means(a), amounts, strength))
    )


def traced_terms(
    family: Callable[[Tree], Prox], example: Prox, params: Tree, strength: Tree
) -> tuple[Term, ...]:
    """Each has a `Family` for its prox, and its map takes the strength too."""
    params = types_of(tree.widen, params)

    def of_term(place: int, term: Term) -> Term:
        def at(strength: Array) -> Term:
            return terms_of(family(strength))[place]

        rows, traced_map = params, None
        if term.map is not None:
            rows = types_of(partial(rows_of_map, term.map), params)
            traced_map = trace(lambda x, strength: at(strength).map(x), params, strength)
        return Term(
            traced_family(lambda s: at(s).prox, term.prox, rows, strength), traced_map, term.label
        )

    return tuple(starmap(of_term, enumerate(terms_of(example))))


def term_at(term: Term, strength: Array) -> Term:
    rows = term.map and (lambda params: term.map(params, strength))
    return Term(term.prox.at(strength), rows, term.label)
