"""Compiles a driver, and reuses the program only if the user's functions trace the same again.

The driver sees those functions through stand-ins, which note each use: which function, on what
types. A later call traces its own functions for the same uses. If all traces are equal, the driver
would be too, so the program runs on copies of the arrays that the new traces read.

A kept program holds no array and no derivative rule of the user's. A plain call keeps only the
executable. Under a transformation the jaxpr is needed, so it is kept only if it holds neither.
"""

import collections
import contextlib
import contextvars
import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache

from graal_jax.drivers.staging.compiling import compiled, quick_options
from graal_jax.drivers.staging.identity import Key, UnkeyableError, recipe
from graal_jax.drivers.staging.meshes import mesh_of, on_mesh
from graal_jax.drivers.staging.traces import Trace, own, placement
from graal_jax.numerics.tree import Tree
from graal_jax.support import jaxprs

Output = TypeVar("Output")

_config: Any = jax.config  # its options are not declared
_CAPACITY = 64


def is_data(leaf: Any) -> bool:
    """Whether a leaf is an input of the program. Python integers are not: they may fix shapes."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | float | complex)


@dataclasses.dataclass(frozen=True)
class Foreign:
    """Marks a function of the user's, from arrays to arrays, among the arguments of a driver.

    With `wrap`, the driver gets `wrap(note)` in its place, and runs that Python itself. `function`
    then only does the same work, and `note(*arrays)` makes its trace part of the key.
    """

    function: Callable[..., Any]
    wrap: Callable[[Callable[..., None]], Any] | None = None


class _Use(NamedTuple):
    position: int  # of the function among the leaves of the arguments
    structure: Any
    types: tuple[Any, ...]


class _MissingInputsError(Exception):
    """A function has turned out to read arrays, so the driver is traced again with them."""


class _Call:
    """One call of a driver. Only this refers to the user's functions and arrays."""

    def __init__(self, driver: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        leaves, self.structure = jax.tree.flatten(arguments)
        self.driver = driver
        self.data = [own(leaf) if is_data(leaf) else None for leaf in leaves]
        self.fixed: list[Any] = [None if is_data(leaf) else leaf for leaf in leaves]
        self.is_plain = jaxprs.is_top_level() and not _config.jax_disable_jit
        self._traces: dict[_Use, Trace] = {}

    def outline(self) -> Key:
        """All that decides the program, but for what the user's functions do."""
        try:
            fixed = [
                (Foreign, leaf.wrap is None) if isinstance(leaf, Foreign) else recipe(leaf)
                for leaf in self.fixed
            ]
        except UnkeyableError:
            return None
        types = [None if leaf is None else jax.typeof(leaf) for leaf in self.data]
        # `jit` makes these checks itself, but an executable does not.
        context = self.is_plain and (
            _configuration.eval_shape().shape,
            jax.sharding.get_mesh(),
            placement(self.data),
        )
        return self.driver, self.structure, fixed, types, jnp.result_type(float), context

    def trace(self, use: _Use) -> Trace:
        if use not in self._traces:
            self._traces[use] = self.trace_afresh(use)
        return self._traces[use]

    def trace_afresh(self, use: _Use) -> Trace:
        marked = self.fixed[use.position]
        with mesh_of(self.data):
            try:
                trace = Trace(marked.function, use.structure, use.types, marked.wrap is None)
            except UnkeyableError:
                trace = Trace(lambda *_: None, use.structure, use.types, is_replayed=False)
                trace.key, trace.may_recur, trace.binds_the_user = object(), False, True
            if self.is_plain:
                trace.add_derivatives()
        return trace

    def inputs(self, keys: dict[_Use, Key]) -> tuple[list[Any], dict[int, list[Any]]]:
        closed = (self.trace(use).inputs() for use in list(keys))
        return self.data, {index: some for index, some in enumerate(closed) if some}


_sizes = itertools.count()


@jax.jit
def _configuration() -> jax.Array:
    """Has another shape under each configuration of JAX that `jit` tells apart."""
    return jnp.zeros(next(_sizes))


# A kept jaxpr holds whatever its rules close over, so stand-ins reach the call only through this.
_current: contextvars.ContextVar[tuple[_Call, dict[int, list[Any]]]]
_current = contextvars.ContextVar("call and traced inputs")


@contextlib.contextmanager
def _during(call: _Call, closed: dict[int, list[Any]]) -> Iterator[None]:
    token = _current.set((call, closed))
    try:
        yield
    finally:
        _current.reset(token)


def _stand_in(position: int, marked: Foreign, keys: dict[_Use, Key]) -> Any:
    def note(*arguments: Tree) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        use = _Use(position, structure, tuple(map(jax.typeof, leaves)))
        keys.setdefault(use, _current.get()[0].trace(use).key)
        return use

    def replay(*arguments: Tree) -> Tree:
        use, (call, closed) = note(*arguments), _current.get()
        inputs = closed.get(list(keys).index(use), [])
        if len(inputs) != len(call.trace(use).constants):
            raise _MissingInputsError
        return call.trace(use).replay(inputs, jax.tree.leaves(arguments))

    return replay if marked.wrap is None else marked.wrap(note)


def _staged(name: str, keys: dict[_Use, Key]) -> Any:
    def program(data: list[Any], closed: dict[int, list[Any]]) -> Any:
        call = _current.get()[0]
        with mesh_of(data), _during(call, on_mesh(closed)):
            leaves = on_mesh(data)
            for position, leaf in enumerate(call.fixed):
                if leaf is not None:
                    is_marked = isinstance(leaf, Foreign)
                    leaves[position] = _stand_in(position, leaf, keys) if is_marked else leaf
            return call.driver(*jax.tree.unflatten(call.structure, leaves))

    program.__name__ = name.lstrip("_")
    return jax.jit(program)


class _Program:
    """A driver, and the keys of the traces that it was made from."""

    def __init__(self, call: _Call, outline: Key) -> None:
        self._outline = outline
        self._keys: dict[_Use, Key] = {}
        self._function = _staged(call.driver.__name__, self._keys)
        if call.is_plain:
            self._function = self._compiled(call)

    def _compiled(self, call: _Call) -> Any:
        traced = self._with_inputs(call, self._function.trace)
        # A loop of the user's may hide any amount of work.
        has_loop = any(call.trace(use).has_loop for use in self._keys)
        options = None if has_loop else quick_options(traced.jaxpr) or None
        if self.binds_the_user(call):
            # An executable keeps its larger constants, and those of a rule are not yet copies.
            jaxpr = jaxprs.with_copied_constants(jaxprs.expanded(traced))
            outputs = jax.tree.structure(traced.out_info)

            def program(*inputs: Any) -> Any:
                leaves = jax.tree.leaves(inputs)
                flat = jax.core.eval_jaxpr(jaxprs.body(jaxpr), jaxpr.consts, *leaves)
                return jax.tree.unflatten(outputs, flat)

            program.__name__ = self._function.__name__
            traced = self._with_inputs(call, jax.jit(program).trace)
        return compiled(traced, options)

    def binds_the_user(self, call: _Call) -> bool:
        return any(call.trace(use).binds_the_user for use in self._keys)

    def may_be_kept(self, call: _Call) -> bool:
        if self._outline is None or (self.binds_the_user(call) and not call.is_plain):
            return False
        # A callback that is made anew in each trace would never be matched, only kept alive.
        doubtful = (use for use in self._keys if not call.trace(use).may_recur)
        return all(call.trace_afresh(use).key == self._keys[use] for use in doubtful)

    def suits(self, call: _Call, outline: Key) -> bool:
        # In order: a use is sure to happen only if those before it have gone the same way.
        keys = list(self._keys.items())
        return outline == self._outline and all(call.trace(use).key == key for use, key in keys)

    def __call__(self, call: _Call) -> Any:
        return self._with_inputs(call, self._function)

    def _with_inputs(self, call: _Call, function: Callable[..., Any]) -> Any:
        with _during(call, {}):
            while True:
                with contextlib.suppress(_MissingInputsError):
                    return function(*call.inputs(self._keys))


class _Cache:
    """The programs that were used last, the latest first. `jax.clear_caches` empties it."""

    def __init__(self) -> None:
        self.programs: collections.deque[_Program] = collections.deque(maxlen=_CAPACITY)

    def cache_clear(self) -> None:
        self.programs.clear()

    def cache_info(self) -> str:
        return f"{len(self.programs)} of {_CAPACITY}"

    def cache_keys(self) -> list[Any]:
        return list(self.programs)


_cache = _Cache()
register_backend_cache(_cache, "graal_jax's programs")


def call_compiled(driver: Callable[..., Output], *arguments: Any) -> Output:
    """`driver(*arguments)` as one XLA program, whose inputs are the arrays and floats."""
    call = _Call(driver, arguments)
    outline = None if _config.jax_disable_jit else call.outline()
    known = next((each for each in _cache.programs.copy() if each.suits(call, outline)), None)
    program = known or _Program(call, outline)
    output = program(call)
    if known or program.may_be_kept(call):
        with contextlib.suppress(ValueError):
            _cache.programs.remove(program)
        _cache.programs.appendleft(program)
    elif not call.is_plain and program.binds_the_user(call):
        # It may be reading an array of the user's, who is free to change it once this returns.
        jax.block_until_ready(jax.tree.map(_untraced, output))
    return output


def _untraced(leaf: Any) -> Any:
    """The array behind a tracer of `vmap` or of a derivative, outside `jit`."""
    while isinstance(leaf, jax.core.Tracer):
        leaf = getattr(leaf, "primal", getattr(leaf, "val", None))
    return leaf
