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
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.tree_util import treedef_tuple

from graal_jax.base import jaxprs
from graal_jax.base.meshes import mesh_of, on_mesh
from graal_jax.base.tree import Tree
from graal_jax.drivers.staging.compiling import compiled, quick_options
from graal_jax.drivers.staging.identity import Key, UnkeyableError, recipe
from graal_jax.drivers.staging.traces import Trace, own, placement

Output = TypeVar("Output")

_config: Any = jax.config  # its options are not declared
_CAPACITY = 256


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

    def __init__(
        self, driver: Callable[..., Any], session: "Session", more: tuple[Any, ...], donates: bool
    ) -> None:
        leaves, structure = jax.tree.flatten(more)
        self.driver, self.session, self.structures = driver, session, (session.structure, structure)
        self.data = session.data + [own(leaf) if is_data(leaf) else None for leaf in leaves]
        self.fixed: list[Any] = session.fixed + [None if is_data(leaf) else leaf for leaf in leaves]
        self.kept = len(self.data) - (len(jax.tree.leaves(more[-1])) if donates else 0)
        self.is_plain, self._traces = session.is_plain, session.traces

    def outline(self) -> Key:
        """All that decides the program, but for what the user's functions do."""
        data = self.data[len(self.session.data) :]
        return self.driver, self.structures[1], _types(data, self.is_plain), self.session.outline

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

    def inputs(self, keys: dict[_Use, Key]) -> tuple[list[Any], list[Any], dict[int, list[Any]]]:
        """The data that are kept, those that are donated, and what the functions close over."""
        closed = enumerate(self.trace(use).inputs() for use in list(keys))
        return self.data[: self.kept], self.data[self.kept :], {i: c for i, c in closed if c}


def _types(data: list[Any], is_plain: bool) -> Key:
    types = [None if leaf is None else jax.typeof(leaf) for leaf in data]
    return types, is_plain and placement(data)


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
    def program(kept: list[Any], donated: list[Any], closed: dict[int, list[Any]]) -> Any:
        call = _current.get()[0]
        with mesh_of(kept + donated), _during(call, on_mesh(closed)):
            leaves = on_mesh(kept + donated)
            for position, leaf in enumerate(call.fixed):
                if leaf is not None:
                    is_marked = isinstance(leaf, Foreign)
                    leaves[position] = _stand_in(position, leaf, keys) if is_marked else leaf
            arguments, more = jax.tree.unflatten(treedef_tuple(call.structures), leaves)
            return call.driver(*arguments, *more)

    program.__name__ = name.lstrip("_")
    return jax.jit(program, donate_argnums=1)


class _Program:
    """A driver, and the keys of the traces that it was made from."""

    def __init__(self, call: _Call, outline: Key) -> None:
        self.driver, self._outline = call.driver, outline
        self.rate = 0.0  # for `slices`
        self._keys: dict[_Use, Key] = {}
        self._function = _staged(call.driver.__name__, self._keys)
        if call.is_plain:
            self._function = self._compiled(call)

    def _compiled(self, call: _Call) -> Any:
        traced = self._with_inputs(call, self._function.trace)
        work = max((call.trace(use).work for use in self._keys), default=0)
        options = quick_options(work) if call.session.is_one_solve else {}
        if self.binds_the_user(call):
            # An executable keeps its larger constants, and those of a rule are not yet copies.
            jaxpr = jaxprs.with_copied_constants(jaxprs.expanded(traced))
            outputs = jax.tree.structure(traced.out_info)

            def program(*inputs: Any) -> Any:
                leaves = jax.tree.leaves(inputs)
                flat = jax.core.eval_jaxpr(jaxprs.body(jaxpr), jaxpr.consts, *leaves)
                return jax.tree.unflatten(outputs, flat)

            program.__name__ = self._function.__name__
            traced = self._with_inputs(call, jax.jit(program, donate_argnums=1).trace)
        return compiled(traced, options)

    def binds_the_user(self, call: _Call) -> bool:
        return any(call.trace(use).binds_the_user for use in self._keys)

    def may_be_kept(self, call: _Call) -> bool:
        if not call.session.is_keyable or (self.binds_the_user(call) and not call.is_plain):
            return False
        # A callback that is made anew in each trace would never be matched, only kept alive.
        doubtful = (use for use in self._keys if not call.trace(use).may_recur)
        return all(call.trace_afresh(use).key == self._keys[use] for use in doubtful)

    def suits(self, call: _Call, outline: Key) -> bool:
        # In order: a use is sure to happen only if those before it have gone the same way.
        keys = list(self._keys.items())
        return outline == self._outline and all(call.trace(use).key == key for use, key in keys)

    def __call__(self, call: _Call) -> Any:
        if not call.is_plain:
            return self._with_inputs(call, self._function)
        # An executable could not name the operation, and a solve steps back from NaN by design.
        with jax.debug_nans(False), jax.debug_infs(False):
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


class Session:
    """Calls of several programs on the same first arguments, which are read and traced once."""

    def __init__(self, *arguments: Any, is_one_solve: bool = False) -> None:
        leaves, self.structure = jax.tree.flatten(arguments)
        self.data = [own(leaf) if is_data(leaf) else None for leaf in leaves]
        self.fixed = [None if is_data(leaf) else leaf for leaf in leaves]
        self.is_plain = jaxprs.is_top_level() and not _config.jax_disable_jit
        self.is_one_solve, self.is_keyable = is_one_solve, not _config.jax_disable_jit
        self.traces: dict[_Use, Trace] = {}
        self._used: list[_Program] = []
        self._compile_seconds = 0.0
        try:
            fixed: Key = [
                (Foreign, leaf.wrap is None) if isinstance(leaf, Foreign) else recipe(leaf)
                for leaf in self.fixed
            ]
        except UnkeyableError:
            self.is_keyable = False
        # `jit` makes these checks itself, but an executable does not.
        context = self.is_plain and (_configuration.eval_shape().shape, jax.sharding.get_mesh())
        types = _types(self.data, self.is_plain), jnp.result_type(float)
        self.outline = (self.structure, fixed, types, context) if self.is_keyable else object()

    @property
    def has_compiled(self) -> bool:
        return self._compile_seconds > 0

    def clock(self) -> float:
        """It stands still while a program is compiled."""
        return time.perf_counter() - self._compile_seconds

    def call(self, driver: Callable[..., Output], *more: Any, donates_last: bool = False) -> Output:
        """`driver(*arguments, *more)` as one XLA program, whose inputs are arrays and floats."""
        call = _Call(driver, self, more, donates_last)
        program = self._found(call)
        output = program(call)
        if not self.is_plain:  # only now has it been traced
            self._keep(program, call)
            if program.binds_the_user(call):
                # It may be reading an array of the user's, who is free to change it after this.
                jax.block_until_ready(jax.tree.map(_untraced, output))
        return output

    def program(self, driver: Callable[..., Any], *more: Any, donates_last: bool = False) -> Any:
        """Compile for such a call, without making it. `again` then makes it."""
        return self._found(_Call(driver, self, more, donates_last))

    def again(self, program: _Program, *more: Any, donates_last: bool = False) -> Any:
        """On several devices a program may return its state in a sharding that it does not take."""
        if jax.device_count() > 1:
            return self.call(program.driver, *more, donates_last=donates_last)
        return program(_Call(program.driver, self, more, donates_last))

    def _found(self, call: _Call) -> _Program:
        outline, began = call.outline(), time.perf_counter()
        known = (p for p in (*self._used, *_cache.programs.copy()) if p.suits(call, outline))
        if (program := next(known, None)) is None:
            program = _Program(call, outline)
            self._compile_seconds += time.perf_counter() - began
        if self.is_plain and program not in self._used:
            self._used.append(program)
            self._keep(program, call)
        return program

    def _keep(self, program: _Program, call: _Call) -> None:
        if program in _cache.programs.copy() or program.may_be_kept(call):
            with contextlib.suppress(ValueError):
                _cache.programs.remove(program)
            _cache.programs.appendleft(program)


def call_compiled(driver: Callable[..., Output], *arguments: Any) -> Output:
    return Session(*arguments).call(driver)


def _untraced(leaf: Any) -> Any:
    """The array behind a tracer of `vmap` or of a derivative, outside `jit`."""
    while isinstance(leaf, jax.core.Tracer):
        leaf = getattr(leaf, "primal", getattr(leaf, "val", None))
    return leaf
