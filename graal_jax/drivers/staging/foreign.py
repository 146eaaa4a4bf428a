"""Finds the user's code among a driver's arguments, and marks it for `call_compiled`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from graal_jax import prox as proxes
from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.data.sparse import is_jax_sparse
from graal_jax.drivers.solving.inputs import Task, checked_method
from graal_jax.drivers.solving.objective import check_signature
from graal_jax.drivers.staging.identity import UnkeyableError, recipe
from graal_jax.drivers.staging.programs import Foreign, is_data
from graal_jax.prox import Prox


def is_input(item: Any) -> bool:
    """A BCOO or BCSR matrix is mapped whole: mapping its leaves would keep the batched shape."""
    return is_data(item) or is_jax_sparse(item)


def marked_task(task: Task) -> Task:
    """The task with only the arrays of `args`, in a flat tuple. The rest goes with the function."""
    check_signature(task.fun, task.args)
    prox = jax.tree.map(_marked_prox, task.prox, is_leaf=_is_custom_prox)
    terms = tuple(term._replace(map=marked_function(term.map)) for term in task.terms)
    terms = jax.tree.map(_marked_prox, terms, is_leaf=_is_custom_prox)
    fun: Any = _bound(task.fun, task.args, leading=1)
    return task._replace(fun=fun, args=_inputs(task.args), prox=prox, terms=terms)


def marked_function(function: Callable[..., Any] | None) -> Foreign | None:
    return None if function is None else Foreign(function)


def marked_method(method: Any, task: Task) -> Any:
    if _has_recipe(method):
        return method
    has_prox = task.prox is not None
    return Foreign(
        lambda params: _rehearse(lambda: method, params, has_prox),
        wrap=lambda note: _noted(method, note),
    )


def marked_factory(factory: Callable[[Any], Any], task: Task) -> Any:
    """For a function from a stepsize to a method."""
    if _has_recipe(factory):
        return factory
    has_prox = task.prox is not None

    def wrap(note: Callable[..., None]) -> Callable[[Any], Any]:
        return lambda stepsize: _noted(
            checked_method(factory(stepsize)), lambda params: note(params, stepsize)
        )

    def rehearse(params: Tree, stepsize: Any) -> Any:
        return _rehearse(lambda: checked_method(factory(stepsize)), params, has_prox)

    return Foreign(rehearse, wrap)


def _inputs(args: tuple[Any, ...]) -> tuple[Any, ...]:
    return tuple(filter(is_input, jax.tree.leaves(args, is_jax_sparse)))


def _bound(function: Callable[..., Any], args: tuple[Any, ...], leading: int) -> Foreign:
    """`function`, taking `leading` arguments of its own and then `_inputs(args)`."""
    items, structure = jax.tree.flatten(args, is_jax_sparse)

    def with_args(*given: Any) -> Any:
        inputs = iter(given[leading:])
        merged = [next(inputs) if is_input(item) else item for item in items]
        return function(*given[:leading], *jax.tree.unflatten(structure, merged))

    return Foreign(with_args)


def _is_custom_prox(node: Any) -> bool:
    return isinstance(node, Prox) and node._rule.name == "custom"


def _marked_prox(node: Any) -> Any:
    if not _is_custom_prox(node):
        return node
    operator, penalty, args = node._settings
    penalty = None if penalty is None else _bound(penalty, args, leading=1)
    return Prox(node._rule, (_bound(operator, args, leading=2), penalty, _inputs(args)))


def _has_recipe(thing: Any) -> bool:
    try:
        recipe(thing)
    except UnkeyableError:
        return False
    return True


def _rehearse(build: Callable[[], Any], params: Tree, has_prox: bool) -> Any:
    """All that an optimiser does, on inputs that its trace can tell apart."""
    try:
        method = optax.with_extra_args_support(build())
        first = method.init(params)
        gradient, state = jax.tree.map(jnp.sin, params), jax.lax.optimization_barrier(first)
        extras: dict[str, Any] = {"prox": proxes.l1(1.0)} if has_prox else {}
        extras |= {"value": tree.length(params), "grad": gradient, "value_fn": tree.length}
        return first, method.update(gradient, state, params, **extras)
    except Exception as error:  # If the real solve fails too, its error is the one to show.
        raise UnkeyableError from error


def _noted(method: Any, note: Callable[[Tree], None]) -> optax.GradientTransformation:
    def init(params: Tree) -> Any:
        note(params)
        return method.init(params)

    return optax.GradientTransformationExtraArgs(init, optax.with_extra_args_support(method).update)
