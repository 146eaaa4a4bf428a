"""Decides when two calls may share a compiled program.

`jax.jit` goes by a function's identity. That compiles again for every `gj.fast_graal()` or
`optax.adam(0.1)` built anew, and serves a stale program after a notebook changes a global that the
objective reads. So optimisers are compared by code and closure, and a user's function by identity
and by the values that it can see.
"""

import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

_ATOMS = (type(None), bool, int, str, bytes, np.dtype)
_PURE_PACKAGES = ("graal_jax", "optax")
_MAX_DEPTH = 6
_MAX_ITEMS = 64
_MAX_SAMPLES = 1024


class HoldsTracerError(Exception):
    """The object closes over a traced value, so its program cannot outlive this call."""


class _Identity:
    """Equal only for the very same object, which it keeps alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def fingerprint(thing: Any) -> Hashable:
    """A key that is equal for two objects only if they trace to the same program."""
    return _describe(thing, _MAX_DEPTH, {})


def _describe(thing: Any, depth: int, seen: dict[int, tuple[int, Any]]) -> Any:
    if isinstance(thing, _ATOMS):
        return type(thing), thing
    if isinstance(thing, float | complex | np.generic):
        return type(thing), repr(thing)
    if isinstance(thing, jax.core.Tracer):
        raise HoldsTracerError
    if isinstance(thing, np.ndarray):
        # An array can change in place; a sample catches any change to the whole of it.
        sample = thing.flat[:: max(1, thing.size // _MAX_SAMPLES) | 1]
        whole = sample.size == thing.size and not thing.dtype.hasobject
        return None if whole else _Identity(thing), thing.shape, thing.dtype, sample.tobytes()
    if id(thing) in seen:
        return seen[id(thing)][0]
    seen[id(thing)] = len(seen), thing

    ours = str(getattr(thing, "__module__", "")).partition(".")[0] in _PURE_PACKAGES
    parts = _parts(thing, ours) if depth else None
    if parts is None:
        return _Identity(thing)
    by_value = ours or isinstance(thing, tuple | types.MethodType | functools.partial)
    label = getattr(thing, "__code__", type(thing)) if by_value else _Identity(thing)
    return label, tuple(_describe(part, depth - (not by_value), seen) for part in parts)


def _parts(thing: Any, ours: bool) -> list[Any] | None:
    """What `thing` holds that could change a program, or None if we cannot look inside."""
    if isinstance(thing, types.FunctionType):
        if not ours and "site-packages" in thing.__code__.co_filename:
            return None
        names = () if ours else dict.fromkeys(_global_names(thing.__code__))
        visible = [thing.__globals__[name] for name in names if name in thing.__globals__]
        keywords = tuple((thing.__kwdefaults__ or {}).items())
        return [*map(_contents, thing.__closure__ or ()), thing.__defaults__, keywords, *visible]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, tuple(thing.keywords.items())]
    if isinstance(thing, tuple | list):
        return list(thing) if len(thing) <= _MAX_ITEMS else None
    if isinstance(thing, type | types.ModuleType | jax.Array):
        return None
    attributes = thing if isinstance(thing, dict) else getattr(thing, "__dict__", None)
    if isinstance(attributes, dict) and len(attributes) <= _MAX_ITEMS:
        return list(attributes.items())
    return None


def _global_names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _contents(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable not yet assigned
        return None
