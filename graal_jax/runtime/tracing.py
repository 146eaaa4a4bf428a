"""Traces the user's functions before a solver is built, so that their jaxprs can key its program.

A solver never calls those functions. It replays their jaxprs, and the arrays that they close over
are inputs of its program. Only an optimiser is run as Python, since its state may be any tree.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.extend.core import Jaxpr

from graal_jax.base import devices, jaxprs, meshes, tree
from graal_jax.base.tree import Tree
from graal_jax.data.sparse import is_jax_sparse
from graal_jax.prox import l1
from graal_jax.runtime.keys import Key, TraceKey, UnkeyableError, recipe

_WRITES = ("WriteEffect", "AccumEffect")
_DERIVATIVES, PASSES = 6, 2000  # in a step: over the objective's numbers, and over the unknowns


@dataclasses.dataclass(frozen=True, eq=False)
class Keyed:
    """Code of the user's among the arguments of a program, which gets `make()` in its place."""

    make: Callable[[], Any]
    key: Key | None  # None if no later call could be shown to do the same
    binds_the_user: bool = False  # a jaxpr made from it would hold a rule or an array of theirs
    work: float = 0.0  # about how many numbers a step reads


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Traced:
    """A function as a pytree. It can be called inside a program."""

    replay: Any  # `Keyed`, until then
    constants: list[Array]
    args: tuple[Any, ...]  # the arrays among its further arguments

    def __call__(self, *values: Tree) -> Any:
        return self.replay(self.constants, jax.tree.leaves((values, self.args)))


def is_data(leaf: Any) -> bool:
    """Whether a leaf is an input of a program. Python integers are not: they may fix shapes."""
    if jaxprs.is_host_array(leaf) or isinstance(leaf, np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | float | complex)


def is_input(item: object) -> bool:
    """A BCOO or BCSR matrix is mapped whole: mapping its leaves would keep the batched shape."""
    return is_data(item) or is_jax_sparse(item)


def trace(
    function: Callable[..., Any],
    *types: Tree,
    args: tuple[Any, ...] = (),
    axes: dict[int, int] | None = None,
) -> Traced:
    """Of `function(*values, *args)`, for values of these `types`.

    `axes` are those along which the arrays in `args` will be mapped, by their positions.
    """
    items, structure = jax.tree.flatten(args, is_jax_sparse)
    arrays = tuple(filter(is_input, items))

    def on_arrays(values: tuple[Tree, ...], arrays: tuple[Any, ...]) -> Any:
        given = iter(arrays)
        merged = [next(given) if is_input(item) else item for item in items]
        return function(*values, *jax.tree.unflatten(structure, merged))

    with meshes.mesh_of((types, arrays)), devices.full_precision():
        examples = types, _types_of_a_member(arrays, axes or {})
        first = _Trace(on_arrays, examples)
        key = first.key()
        # A callback that is made anew in each trace would never be matched, only kept alive.
        if key is not None and not first.may_recur and _Trace(on_arrays, examples).key() != key:
            key = None
    return Traced(Keyed(first.replay, key, first.has_rules, first.work()), first.constants, arrays)


def _types_of_a_member(arrays: tuple[Any, ...], axes: dict[int, int]) -> Tree:
    if not axes:
        return jaxprs.placed_types(arrays)
    found = []
    in_axes = tuple(axes.get(position) for position in range(len(arrays)))
    jax.eval_shape(jax.vmap(lambda *own: found.append(jaxprs.placed_types(own)), in_axes), *arrays)
    return found[0]


class _Trace:
    def __init__(
        self, function: Callable[..., Any], examples: tuple[tuple[Tree, ...], Tree]
    ) -> None:
        self._is_plain = jaxprs.is_top_level()
        # A new function each time, since JAX keeps the trace of one that it has seen.
        traced, outputs = jax.make_jaxpr(lambda *both: function(*both), return_shape=True)(
            *examples
        )
        if any(type(effect).__name__ in _WRITES for effect in traced.effects):
            raise TypeError(
                "A function given to the solver writes to a `jax.Ref`, which it may only read. "
                "Return what you need with `has_aux=True`, or keep it with `record`."
            )
        self._jaxpr = jaxprs.without_constants(traced)
        self._outputs: Any = jax.tree.structure(outputs)
        self._types, self._first = jax.tree.leaves(examples), len(jax.tree.leaves(examples[0][0]))
        self._refs = [isinstance(each, jax.Ref) for each in traced.consts]
        self.constants = [
            each[...] if isinstance(each, jax.Ref) else each for each in traced.consts
        ]
        self._key = TraceKey(self._jaxpr)
        self.has_rules, self.may_recur = self._key.has_rules, self._key.may_recur

    def replay(self) -> Callable[[list[Array], list[Array]], Any]:
        """It holds copies of the arrays inside the jaxpr, and nothing else of this trace."""
        jaxpr = jaxprs.with_copied_constants(self._jaxpr)
        return partial(_replayed, jaxpr, self._refs, self._types, self._outputs)

    def work(self) -> float:
        """A loop may hide any amount."""
        equations = list(jaxprs.equations(self._jaxpr))
        if any(each.primitive.name in ("while", "scan") for each in equations):
            return math.inf
        sizes = ([getattr(atom.aval, "size", 0) for atom in each.invars] for each in equations)
        unknowns = tree.size(self._types[: self._first])
        total = _DERIVATIVES * sum(max(read, default=0) for read in sizes) + PASSES * unknowns
        return math.inf if jax.export.is_symbolic_dim(total) else total

    def key(self) -> Key | None:
        """In a plain call, with what custom rules do. Under a transformation none can tell that."""
        key = self._outputs, self._key.content
        if not (self.has_rules and self._is_plain):
            return key
        if (derivatives := self._derivatives()) is None:
            return None
        rules = TraceKey(derivatives)
        self.may_recur &= rules.may_recur
        return key, rules.content

    def _derivatives(self) -> Any:
        """A trace of what a solve takes: two derivatives in the first argument."""
        replay = self.replay()

        def differentiate(modes: Sequence[Any], constants: list[Array], leaves: list[Array]) -> Any:
            moving = [i for i in range(self._first) if _is_inexact(leaves[i])]

            def function(point: list[Array]) -> list[Array]:
                moved = dict(zip(moving, point, strict=True))
                outputs = replay(constants, [moved.get(i, leaf) for i, leaf in enumerate(leaves)])
                return list(filter(_is_inexact, jax.tree.leaves(outputs)))

            derivative = functools.reduce(lambda f, mode: partial(mode, f), modes, function)
            return derivative([leaves[i] for i in moving])

        choices: list[Any] = [(_pulled_back, _pushed_forward), (_pushed_forward, _pushed_forward)]
        if self._outputs.num_leaves == 1:  # then a solve can have no second derivative either
            choices.append((_pulled_back,))
        for modes in choices:
            try:
                traced = jax.make_jaxpr(partial(differentiate, modes))(self.constants, self._types)
            except Exception:  # If the solve needs this derivative, it raises the error itself.
                continue
            # In forward mode, the rule of a `custom_vjp` is only named, and does not run.
            names = (equation.primitive.name for equation in jaxprs.equations(traced))
            if _pulled_back in modes or "custom_lin" not in names:
                return traced
        return None


def _replayed(
    jaxpr: Jaxpr,
    refs: list[bool],
    types: list[Any],
    outputs: Any,
    constants: list[Array],
    leaves: list[Array],
) -> Any:
    pairs = zip(constants, refs, strict=True)
    closed = [jax.new_ref(each) if is_ref else each for each, is_ref in pairs]
    inputs = map(meshes.as_type, leaves, types)
    return jax.tree.unflatten(outputs, jax.core.eval_jaxpr(jaxpr, closed, *inputs))


def _is_inexact(leaf: object) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jnp.inexact)


# Each direction is negated, so that the trace tells it from the point.


def _pushed_forward(function: Callable[[Tree], Tree], point: Tree) -> Tree:
    return jax.jvp(function, (point,), (jax.tree.map(jax.lax.neg, point),))


def _pulled_back(function: Callable[[Tree], Tree], point: Tree) -> Tree:
    outputs, pull_back = jax.vjp(function, point)
    return outputs, pull_back(jax.tree.map(jax.lax.neg, outputs))


def keyed_optimiser(
    thing: Any,
    build: Callable[..., optax.GradientTransformation],
    params: Tree,
    *settings: Tree,
    has_prox: bool,
) -> Keyed:
    """For an optimiser, or a factory of them. `build(*settings)` gives the optimiser.

    `params` and `settings` are types. One that has no recipe is keyed by a trace of all that it
    does, in which the values of its arrays count.
    """
    with contextlib.suppress(UnkeyableError):
        return Keyed(lambda: thing, recipe(thing))

    def all_that_it_does(params: Tree, *settings: Any) -> Any:
        method = optax.with_extra_args_support(build(*settings))
        first = method.init(params)
        gradient, state = jax.tree.map(jnp.sin, params), jax.lax.optimization_barrier(first)
        extras: dict[str, Any] = {"prox": l1(1.0)} if has_prox else {}
        extras |= {"value": tree.length(params), "grad": gradient, "value_fn": tree.length}
        return first, method.update(gradient, state, params, **extras)

    def key_of_a_trace() -> tuple[Key, TraceKey]:
        with meshes.mesh_of(params):
            traced, outputs = jax.make_jaxpr(lambda *xs: all_that_it_does(*xs), return_shape=True)(
                params, *settings
            )
        found = TraceKey(traced)
        return (jax.tree.structure(outputs), found.content), found

    try:
        key, found = key_of_a_trace()
    except Exception:  # If the real solve fails too, its error is the one to show.
        return Keyed(lambda: thing, None, binds_the_user=True)
    recurs = found.may_recur or key_of_a_trace()[0] == key
    return Keyed(lambda: thing, key if recurs else None, found.has_rules or found.has_arrays)
