"""One update of any Optax optimiser, fed all that it might ask for."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.diff.implicit import Links
from graal_jax.methods.shared.contract import NoProxError
from graal_jax.methods.shared.states import is_method_state, method_states
from graal_jax.prox import Prox
from graal_jax.prox.interface import Wrapper
from graal_jax.solver import chains
from graal_jax.solver.objective import Objective, Sample


class _WatchedProx(Wrapper):
    """Notes whether the optimiser applied the prox: Optax ignores keywords it does not know."""

    def __init__(self, inner: Prox, params: Tree) -> None:
        super().__init__(inner)
        self._outline = tree.outline(params)
        self.applied = False

    def apply(self, params: Tree, stepsizes: Tree) -> Tree:
        self.check(params)
        self.applied = True
        return self.inner.apply(params, stepsizes)

    def block_means(self, amounts: Tree) -> Tree:
        self.check(amounts)
        return self.inner.block_means(amounts)

    def penalty(self, params: Tree) -> Array:
        self.check(params)
        return self.inner.penalty(params)

    def check(self, params: Tree) -> None:
        if self._outline != tree.outline(params):
            raise ValueError(
                "A `prox` acts on all parameters as they are, so `method` cannot be masked, "
                "partitioned or flattened. To treat leaves differently, use `gj.prox.per_leaf`."
            )


class UpdateReport(NamedTuple):
    """What the driver saw of the method's update."""

    gradient: Tree  # as it reached the method
    decay: Array  # the share of the loss that a chain adds
    stepsize: Array
    broken: Array  # a method of ours has lost its stepsize to NaN
    altered: Array  # a link behind our method has changed its step
    guarding: Array  # the next point belongs to a safe step, which nothing may interrupt


def _caller(
    method: optax.GradientTransformation, objective: Objective, prox: Prox | None, known: Array
) -> Callable[..., Any]:
    def call(gradient: Tree, state: optax.OptState, params: Tree, value: Array = known) -> Any:
        extras: dict[str, Any] = {
            "value": value,
            "grad": gradient,
            "value_fn": lambda trial: objective.smooth(tree.cast_like(trial, params))[0],
        }
        extras |= {} if prox is None else {"prox": prox}
        extras |= {"_trusted": True} if is_method_state(state) else {}
        try:
            return optax.with_extra_args_support(method).update(gradient, state, params, **extras)
        except TypeError as error:
            if prox is not None and "'prox'" in str(error):  # as Optax's line searches say
                raise _ignores_prox(method, state) from error
            raise

    return call


def update(
    method: optax.GradientTransformation,
    objective: Objective,
    sample: Sample,
    state: optax.OptState,
) -> tuple[Tree, Any, UpdateReport]:
    """The next point, the new state, and what the stopping rules need to know of them."""
    prox = None if objective.prox is None else _WatchedProx(objective.prox, sample.params)
    call = _caller(method, objective, prox, sample.smooth_value)
    if is_method_state(state):
        updates, new_state = call(sample.gradient, state, sample.params)
        gradient, decay, altered = sample.gradient, tree.scalar(0, updates), jnp.asarray(False)
    else:
        chain = chains.Chain(call, state, sample.params)
        decay = chains.decay(chain.passed, sample.params)
        value = sample.smooth_value + decay.astype(sample.smooth_value.dtype)
        updates, wrapped = call(sample.gradient, chain.intercepted(), sample.params, value)
        gradient = chain.received(wrapped, sample.gradient)
        altered = chains.altered(wrapped, updates)
        new_state = chains.unwrapped(wrapped)
    if prox is not None and not prox.applied:
        raise _ignores_prox(method, state)

    params = optax.apply_updates(sample.params, updates)
    stepsize, broken = _stepsize(new_state, updates, sample.gradient)
    guarding = jnp.asarray(False)
    for own in method_states(new_state):
        guarding |= getattr(own, "guarding", False)
    report = UpdateReport(gradient, decay, tree.scalar(stepsize, params), broken, altered, guarding)
    return params, tree.cast_like(new_state, state), report


def _ignores_prox(method: optax.GradientTransformation, state: optax.OptState) -> NoProxError:
    """An optimiser has no name, so this gives what made its `update`, and its states' types."""
    maker = getattr(inspect.unwrap(method.update), "__qualname__", "method").split(".<locals>")[0]
    parts = jax.tree.leaves(state, is_leaf=lambda node: hasattr(node, "_fields"))
    kinds = dict.fromkeys(type(part).__name__ for part in parts if hasattr(part, "_fields"))
    name = f"`{maker}` ({', '.join(kinds)})" if kinds else f"`{maker}`"
    return NoProxError(
        f"The optimiser {name} cannot use a `prox`: its `update` never calls the keyword argument "
        "`prox`, which only a `GradientTransformationExtraArgs` receives."
    )


def gradient_transform(
    method: optax.GradientTransformation, objective: Objective, state: optax.OptState, example: Tree
) -> Links:
    """From a gradient and its point to what would reach our method, which does not step."""
    return links_in_front(method, objective, state, example) or (lambda gradient, _: gradient)


def links_in_front(
    method: optax.GradientTransformation, objective: Objective, state: optax.OptState, example: Tree
) -> Links | None:
    """As `gradient_transform`, but None if the gradient is known to stay as it is."""
    if is_method_state(state):
        return None
    value = jnp.zeros_like(jax.eval_shape(objective.smooth, example)[0])
    chain = chains.Chain(_caller(method, objective, objective.prox, value), state, example)
    return chain.passed if chain.may_change_gradients else None


def _stepsize(state: optax.OptState, updates: Tree, gradient: Tree) -> tuple[Array, Array]:
    """The stepsize, and whether a method of ours has lost it to NaN."""
    if ours := method_states(state):
        return ours[0].stepsize, jnp.isnan(ours[0].stepsize)
    return tree.divide(tree.norm(updates), tree.norm(gradient)), jnp.asarray(False)
