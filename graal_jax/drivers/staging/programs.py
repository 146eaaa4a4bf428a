"""Compiles a driver once, and uses it again for as long as the user's functions trace the same.

The driver sees those functions only through stand-ins, which note each use: which function, on
what types. A later call traces its own functions for the same uses. If every trace is the same, the
driver would be too, so the program is run with the arrays that the new traces read.
"""

import contextlib
import contextvars
import dataclasses
import gc
import threading
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.backend import register_backend_cache
from jax.extend.core import Jaxpr

from graal_jax.drivers.staging.compiling import quick_options
from graal_jax.drivers.staging.identity import Key, UnkeyableError, recipe
from graal_jax.drivers.staging.meshes import mesh_of, on_mesh
from graal_jax.drivers.staging.shelf import Shelf
from graal_jax.drivers.staging.trace_keys import Holds, TraceKey, trace_key
from graal_jax.numerics.tree import Tree
from graal_jax.support.jaxprs import is_host_array, is_top_level, without_constants

Output = TypeVar("Output")

_config: Any = jax.config  # its options are not declared
_CAPACITY = 64
_COLLECTIONS = 2  # one frees the keys of JAX's weak caches, and the next their values


def is_data(leaf: Any) -> bool:
    """Whether a leaf is an input of the program. Python integers are not: they may fix shapes."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | float | complex)


@dataclasses.dataclass(frozen=True)
class Foreign:
    """Marks a function of the user's, from arrays to arrays, among the arguments of a driver."""

    function: Callable[..., Any]
    owner: Any  # the object that the user holds


@dataclasses.dataclass(frozen=True)
class Witnessed:
    """Marks an argument that is no such function. The driver gets `wrap(testify)` in its place.

    `testify(*arrays)` makes the trace of `witness(*arrays)`, constants and all, part of the key.
    """

    witness: Callable[..., Any]
    wrap: Callable[[Callable[..., None]], Any]
    owner: Any


class _Use(NamedTuple):
    position: int  # of the function among the leaves of the arguments
    structure: Any
    types: tuple[Any, ...]


class _Trace(NamedTuple):
    jaxpr: Jaxpr
    constants: list[Any]
    structure: Any
    key: TraceKey


class _MissingInputsError(Exception):
    """A function has turned out to read arrays, so the driver is traced again with them."""


class _Call:
    """One call of a driver. Only this refers to the user's functions and arrays."""

    def __init__(self, driver: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        leaves, self._structure = jax.tree.flatten(arguments)
        self.driver = driver
        self.data = [_unconverted(leaf) if is_data(leaf) else None for leaf in leaves]
        self._fixed: list[Any] = [None if is_data(leaf) else leaf for leaf in leaves]
        self.owners = [leaf.owner for leaf in leaves if isinstance(leaf, Foreign | Witnessed)]
        self._traces: dict[_Use, _Trace] = {}

    def outline(self) -> Key:
        """All that decides the program, but for what the user's functions do."""
        fixed = [
            type(leaf) if isinstance(leaf, Foreign | Witnessed) else recipe(leaf)
            for leaf in self._fixed
        ]
        types = [None if leaf is None else jax.typeof(leaf) for leaf in self.data]
        return (
            self.driver,
            self._structure,
            tuple(fixed),
            tuple(types),
            jax.dtypes.result_type(float),
        )

    def trace(self, use: _Use) -> _Trace:
        if use not in self._traces:
            self._traces[use] = _traced(self._fixed[use.position], use, self.data)
        return self._traces[use]

    def agrees_with(self, keys: dict[_Use, Hashable]) -> bool:
        """In order: a use is sure to happen only if those before it have gone the same way."""
        return all(self._key(use) == key for use, key in list(keys.items()))

    def _key(self, use: _Use) -> Hashable:
        trace = self.trace(use)
        return trace.structure, trace.key.content

    def note(self, use: _Use, keys: dict[_Use, Hashable]) -> _Trace:
        keys.setdefault(use, self._key(use))
        return self.trace(use)

    def inputs(self, keys: dict[_Use, Hashable]) -> tuple[list[Any], dict[int, list[Any]]]:
        constants = (self.trace(use).constants for use in list(keys))
        return self.data, {index: some for index, some in enumerate(constants) if some}

    def holds(self, keys: dict[_Use, Hashable]) -> Holds:
        held = Holds.NOTHING
        for use in keys:
            held |= self.trace(use).key.holds
        return held

    def holds_conversions(self, keys: dict[_Use, Hashable]) -> bool:
        """A second trace leaves out what JAX keeps anyway, for a jitted function."""
        functions = (use for use in keys if isinstance(self._fixed[use.position], Foreign))
        again = (_traced(self._fixed[use.position], use, self.data) for use in functions)
        return any(Holds.CONVERSIONS in trace.key.holds for trace in again)

    def drive(self, data: list[Any], stand_in: Callable[[int, Any], Callable[..., Any]]) -> Any:
        def resolved(position: int, given: Any, leaf: Any) -> Any:
            if isinstance(leaf, Foreign):
                return stand_in(position, leaf)
            if isinstance(leaf, Witnessed):
                return leaf.wrap(stand_in(position, leaf))
            return given if leaf is None else leaf

        with mesh_of(data):
            pairs = enumerate(zip(on_mesh(data), self._fixed, strict=True))
            leaves = [resolved(position, *pair) for position, pair in pairs]
            return self.driver(*jax.tree.unflatten(self._structure, leaves))


def _unconverted(leaf: Any) -> Any:
    """JAX keeps its float32 copy of a NumPy array by identity, whatever happens to the array."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _traced(marked: Foreign | Witnessed, use: _Use, data: list[Any]) -> _Trace:
    is_witness = isinstance(marked, Witnessed)
    function = marked.witness if isinstance(marked, Witnessed) else marked.function

    # A new function each time, since JAX keeps the trace of one that it has seen.
    def afresh(*leaves: Any) -> Any:
        return function(*jax.tree.unflatten(use.structure, leaves))

    with mesh_of(data):
        traced, shapes = jax.make_jaxpr(afresh, return_shape=True)(*use.types)
        jaxpr = without_constants(traced)
        key = trace_key(traced if is_witness else jaxpr)
    # Copies, so that no computation under way keeps JAX's converted array alive.
    constants = [np.array(c) if is_host_array(c) else c for c in traced.consts]
    return _Trace(jaxpr, [] if is_witness else constants, jax.tree.structure(shapes), key)


# A cached jaxpr keeps whatever its rules close over, so they reach the call only through these.
_call: contextvars.ContextVar[_Call] = contextvars.ContextVar("call")
_constants: contextvars.ContextVar[dict[int, list[Any]]] = contextvars.ContextVar("constants")


@contextlib.contextmanager
def _setting(variable: contextvars.ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def _stand_in(position: int, keys: dict[_Use, Hashable]) -> Callable[..., Any]:
    def replay(*arguments: Tree) -> Tree:
        leaves, structure = jax.tree.flatten(arguments)
        use = _Use(position, structure, tuple(map(jax.typeof, leaves)))
        trace = _call.get().note(use, keys)
        constants = _constants.get().get(list(keys).index(use), [])
        if len(constants) != len(trace.constants):
            raise _MissingInputsError
        outputs = jax.core.eval_jaxpr(trace.jaxpr, constants, *leaves)
        return jax.tree.unflatten(trace.structure, outputs)

    return replay


def _witness_stand_in(position: int, keys: dict[_Use, Hashable]) -> Callable[..., None]:
    def testify(*arguments: Tree) -> None:
        leaves, structure = jax.tree.flatten(arguments)
        _call.get().note(_Use(position, structure, tuple(map(jax.typeof, leaves))), keys)

    return testify


def _staged(name: str, keys: dict[_Use, Hashable]) -> Any:
    def stand_in(position: int, marked: Any) -> Callable[..., Any]:
        return (_stand_in if isinstance(marked, Foreign) else _witness_stand_in)(position, keys)

    def program(data: list[Any], constants: dict[int, list[Any]]) -> Any:
        with mesh_of(data):
            constants = on_mesh(constants)
        with _setting(_constants, constants):
            return _call.get().drive(data, stand_in)

    program.__name__ = name.lstrip("_")
    return program


class _Program:
    """A traced driver, and the traces of the user's functions that it was made from."""

    def __init__(self, call: _Call) -> None:
        self._keys: dict[_Use, Hashable] = {}
        program = _staged(call.driver.__name__, self._keys)
        self._function: Any = jax.jit(program)
        self._placement: Hashable | None = None
        self._rule_owners: list[int] | None = None
        self.owners: Sequence[Any] = ()
        self.may_be_kept = True

        traced = self._with_inputs(call, self._function.trace)
        # JAX refuses options for a program that is traced into another.
        options = quick_options(traced.jaxpr.jaxpr) if is_top_level() else {}
        self._alone = jax.jit(program, compiler_options=options) if options else self._function
        holds, placement = call.holds(self._keys), _placement(call.inputs(self._keys))
        if not holds:
            return
        if Holds.CONVERSIONS in holds:
            _has_litter.set()
        if placement is not None and Holds.CALLBACKS not in holds and not traced.jaxpr.effects:
            # An executable cannot be transformed, but it has let go of the jaxpr.
            self._function = self._alone = traced.lower().compile(options or None)
            self._placement = placement
            return
        self.owners = _weakly(call.owners)
        self.may_be_kept = not (Holds.CONVERSIONS in holds and call.holds_conversions(self._keys))
        if Holds.RULES in holds:  # a later derivative may run these very rules
            self._rule_owners = list(map(id, call.owners))

    def suits(self, call: _Call) -> bool:
        if self._rule_owners not in (None, list(map(id, call.owners))):
            return False
        if not call.agrees_with(self._keys):
            return False
        return self._placement is None or self._placement == _placement(call.inputs(self._keys))

    def __call__(self, call: _Call) -> Any:
        return self._with_inputs(call, self._alone if is_top_level() else self._function)

    def _with_inputs(self, call: _Call, function: Callable[..., Any]) -> Any:
        with _setting(_call, call):
            while True:
                with contextlib.suppress(_MissingInputsError):
                    return function(*call.inputs(self._keys))


def _placement(inputs: Tree) -> Hashable | None:
    """What an executable is tied to besides types, or None under a transformation."""
    leaves = jax.tree.leaves(inputs)
    probe = jax.device_put(np.float32(0))  # traced under `jit`, and else on the default device
    if any(isinstance(leaf, jax.core.Tracer) for leaf in (*leaves, probe)):
        return None
    shardings = (leaf.sharding if getattr(leaf, "committed", False) else None for leaf in leaves)
    return *shardings, probe.sharding, _config.jax_default_matmul_precision


def _weakly(owners: list[Any]) -> list[weakref.ref[Any]]:
    references = []
    for owner in owners:
        with contextlib.suppress(TypeError):
            references.append(weakref.ref(owner))
    return references


_programs: Shelf[_Program] = Shelf(_CAPACITY)
register_backend_cache(_programs, "graal_jax's programs")
_has_litter = threading.Event()


def _collect_litter() -> None:
    """Free the converted arrays in dropped jaxprs, which would hide a change to the originals."""
    if _has_litter.is_set():
        _has_litter.clear()
        for _ in range(_COLLECTIONS):
            gc.collect()


def call_compiled(driver: Callable[..., Output], *arguments: Any) -> Output:
    """`driver(*arguments)` as one XLA program, whose inputs are the arrays and floats."""
    _collect_litter()
    call = _Call(driver, arguments)
    with contextlib.suppress(UnkeyableError):
        if not _config.jax_disable_jit:
            return _program_for(call)(call)
    return _call_once(call)


def _program_for(call: _Call) -> _Program:
    outline = call.outline()
    program = next((known for known in _programs.under(outline) if known.suits(call)), None)
    program = program or _Program(call)
    if program.may_be_kept:
        _programs.put(outline, program, program.owners)
    return program


def _call_once(call: _Call) -> Any:
    def itself(_: int, marked: Any) -> Callable[..., Any]:
        return marked.function if isinstance(marked, Foreign) else lambda *_: None

    def program(data: list[Any]) -> Any:
        return call.drive(data, itself)

    program.__name__ = call.driver.__name__.lstrip("_")
    return jax.jit(program)(call.data)
