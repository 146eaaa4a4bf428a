"""One trace of a function of the user's: how to replay it, and a key for all that it computes."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from graal_jax.base import jaxprs
from graal_jax.base.tree import Tree
from graal_jax.data.arrays import device_copy
from graal_jax.drivers.staging.compiling import work_of
from graal_jax.drivers.staging.identity import Key
from graal_jax.drivers.staging.trace_keys import TraceKey

_WRITES = ("WriteEffect", "AccumEffect")


class Trace:
    """Of `function`, on arguments with this tree structure and these types of leaves.

    If it `is_replayed`, the arrays that it closes over are inputs of the program. Otherwise the
    driver runs the Python itself, and their values are part of the key.
    """

    def __init__(
        self, function: Callable[..., Any], structure: Any, types: Sequence[Any], is_replayed: bool
    ) -> None:
        # A new function each time, since JAX keeps the trace of one that it has seen.
        def afresh(*leaves: Any) -> Any:
            return function(*jax.tree.unflatten(structure, leaves))

        traced, shapes = jax.make_jaxpr(afresh, return_shape=True)(*types)
        if any(type(effect).__name__ in _WRITES for effect in traced.effects):
            raise TypeError(
                "A function given to the solver writes to a `jax.Ref`, which it may only read. "
                "Return what you need with `has_aux=True`, or keep it with `record`."
            )
        self._jaxpr = jaxprs.without_constants(traced)
        self._outputs: Any = jax.tree.structure(shapes)
        self.constants = list(map(own, traced.consts)) if is_replayed else []

        key = TraceKey(self._jaxpr if is_replayed else traced)
        self.key: Key = self._outputs, key.content, placement(self.constants)
        self.may_recur = key.may_recur
        unknowns = sum(each.size for each in types[: structure.children()[0].num_leaves])
        self.work = work_of(traced, unknowns)
        # Whether a jaxpr made from this would hold a rule or an array of the user's.
        self.binds_the_user = key.has_rules or (key.has_arrays and not is_replayed)
        self._has_rules = key.has_rules and is_replayed
        self._types, self._first = list(types), structure.children()[0].num_leaves

    def inputs(self) -> list[Any]:
        return [each[...] if isinstance(each, jax.Ref) else each for each in self.constants]

    def replay(self, inputs: list[Any], leaves: Sequence[Any]) -> Tree:
        return jax.tree.unflatten(self._outputs, self._evaluate(inputs, leaves))

    @functools.cached_property
    def _own_jaxpr(self) -> Any:
        return jaxprs.with_copied_constants(self._jaxpr)

    def _evaluate(self, inputs: list[Any], leaves: Sequence[Any]) -> list[Any]:
        pairs = zip(inputs, self.constants, strict=True)
        constants = [jax.new_ref(new) if isinstance(old, jax.Ref) else new for new, old in pairs]
        return jax.core.eval_jaxpr(self._own_jaxpr, constants, *leaves)

    def add_derivatives(self) -> None:
        """Put in the key what the rules do in a solve: two derivatives in the first argument."""
        if not self._has_rules:
            return

        def differentiate(modes: Any, inputs: list[Any], leaves: list[Any]) -> Any:
            moving = [i for i in range(self._first) if _is_inexact(leaves[i])]

            def function(point: list[Any]) -> list[Any]:
                moved = dict(zip(moving, point, strict=True))
                given = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
                return list(filter(_is_inexact, self._evaluate(inputs, given)))

            derivative = functools.reduce(
                lambda f, mode: functools.partial(mode, f), modes, function
            )
            return derivative([leaves[i] for i in moving])

        choices: list[Any] = [(_pulled_back, _pushed_forward), (_pushed_forward, _pushed_forward)]
        if self._outputs.num_leaves == 1:  # then a solve can have no second derivative either
            choices.append((_pulled_back,))
        for modes in choices:
            try:
                derivative = functools.partial(differentiate, modes)
                traced = jax.make_jaxpr(derivative)(self.inputs(), self._types)
            except Exception:  # If the solve needs this derivative, it raises the error itself.
                continue
            # In forward mode, the rule of a `custom_vjp` is only named, and does not run.
            names = (equation.primitive.name for equation in jaxprs.equations(traced))
            if _pulled_back in modes or "custom_lin" not in names:
                key = TraceKey(traced)
                self.key, self.may_recur = (self.key, key.content), self.may_recur and key.may_recur
                return
        self.key, self.may_recur = object(), False


def placement(inputs: Sequence[Any]) -> list[Any]:
    """Where the arrays are, to which an executable is tied."""
    concrete = (leaf for leaf in inputs if not isinstance(leaf, jax.core.Tracer))
    return [leaf.sharding if getattr(leaf, "committed", False) else None for leaf in concrete]


def own(leaf: Any) -> Any:
    """A NumPy array is copied, since JAX may read it after the call has returned."""
    return device_copy(leaf) if jaxprs.is_host_array(leaf) else leaf


def _is_inexact(leaf: Any) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


# Each direction is negated, so that the trace tells it from the point.


def _pushed_forward(function: Callable[[Tree], Tree], point: Tree) -> Tree:
    return jax.jvp(function, (point,), (jax.tree.map(jax.lax.neg, point),))


def _pulled_back(function: Callable[[Tree], Tree], point: Tree) -> Tree:
    outputs, pull_back = jax.vjp(function, point)
    return outputs, pull_back(jax.tree.map(jax.lax.neg, outputs))
