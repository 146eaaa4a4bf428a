"""The strengths of a path, and where each goes: into the objective, or into the prox."""

import inspect
from collections.abc import Callable
from itertools import starmap
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from graal_jax.base import checks
from graal_jax.base.tree import Tree
from graal_jax.data.arrays import NotNumbersError, as_numbers, require_in_range
from graal_jax.drivers.solving.inputs import Task
from graal_jax.drivers.staging.foreign import marked_function
from graal_jax.prox import Prox
from graal_jax.prox._rule import Rule
from graal_jax.prox.terms import Term, direct_part, terms_of


def checked_strengths(strengths: Any) -> Any:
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


class Family(NamedTuple):
    """Such a function, in parts that return arrays, so that programs can be compared."""

    make: Any  # if its proxes are built in
    operator: Any = None  # these three if not
    penalty: Any = None
    block_means: Any = None

    def at(self, strength: Array) -> Prox:
        if self.make is not None:
            return self.make(strength)
        return Prox(Rule("custom", self.operator, self.penalty, self.block_means), (strength,))


def example_of(family: Callable[[Any], Prox], strengths: Any) -> Prox:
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


def marked_family(family: Callable[[Any], Prox], example: Prox) -> Family:
    if example.is_built_in:
        return Family(marked_function(family))

    def operator(params: Tree, stepsizes: Tree, strength: Array) -> Tree:
        return family(strength).apply(params, stepsizes)

    def penalty(params: Tree, strength: Array) -> Array:
        return family(strength).penalty(params)

    def block_means(amounts: Tree, strength: Array) -> Tree:
        return family(strength).block_means(amounts)

    return Family(
        None, marked_function(operator), marked_function(penalty), marked_function(block_means)
    )


Families: TypeAlias = Family | list[Term]  # in a term, the map takes the strength too


def marked(family: Callable[[Any], Prox], example: Prox) -> Families:
    def of_term(place: int, term: Term) -> Term:
        def at(strength: Array) -> Term:
            return terms_of(family(strength))[place]

        rows = term.map and marked_function(lambda params, strength: at(strength).map(params))
        return Term(marked_family(lambda strength: at(strength).prox, term.prox), rows, term.label)

    return list(starmap(of_term, enumerate(terms_of(example)))) or marked_family(family, example)


def member_task(task: Task, family: Families | None, strength: Array) -> Task:
    """Without a family, the last of the task's arguments stands in for the strength."""
    if family is None:
        return task._replace(args=(*task.args[:-1], strength))
    if isinstance(family, Family):
        return task._replace(prox=family.at(strength))

    def term_at(term: Term) -> Term:
        rows = term.map and (lambda params: term.map(params, strength))
        return Term(term.prox.at(strength), rows, term.label)

    terms = tuple(map(term_at, family))
    return task._replace(prox=direct_part(terms), terms=terms)


def strongest_first(strengths: Array, family: Families | None) -> Array:
    """The order of solving. A constraint is strongest where its radius is least."""
    families = [term.prox for term in family] if isinstance(family, list) else [family]
    constrains = all(each is not None and each.at(strengths[0]).is_constraint for each in families)
    return jnp.argsort(strengths if constrains else -strengths)
