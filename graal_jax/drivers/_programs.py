"""Compiles a driver once for each objective, method and shape, and keeps the latest programs."""

import collections
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import numpy as np

from graal_jax.drivers._fingerprint import HoldsTracerError, fingerprint
from graal_jax.drivers._meshes import mesh_of, on_mesh

Output = TypeVar("Output")

_CAPACITY = 64
_programs: collections.OrderedDict[Hashable, Callable[..., Any]] = collections.OrderedDict()
_lock = threading.Lock()


def is_data(leaf: Any) -> bool:
    """Whether a leaf is an input of the program. Python integers are not: they may fix shapes."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUS"
    return isinstance(leaf, jax.Array | float | complex)


def call_compiled(function: Callable[..., Output], *arguments: Any) -> Output:
    """`function(*arguments)` as one XLA program, whose inputs are the arrays and floats."""
    leaves, structure = jax.tree.flatten(arguments)
    data = [leaf if is_data(leaf) else None for leaf in leaves]
    fixed = [None if is_data(leaf) else leaf for leaf in leaves]

    def program(data: list[Any]) -> Output:
        with mesh_of(data):
            pairs = zip(on_mesh(data), fixed, strict=True)
            merged = [given if leaf is None else leaf for given, leaf in pairs]
            return function(*jax.tree.unflatten(structure, merged))

    def current_key() -> Hashable | None:
        try:
            return function, structure, tuple(map(fingerprint, fixed))
        except HoldsTracerError:
            return None

    program.__name__ = function.__name__.lstrip("_")
    if (key := current_key()) is None:
        return jax.jit(program)(data)
    with _lock:
        if (known := _programs.get(key)) is not None:
            _programs.move_to_end(key)
    if known is not None:
        return known(data)
    compiled = jax.jit(program)
    output = compiled(data)
    _remember(key, compiled)
    # Tracing can itself change what the objective sees, if that counts its calls, say.
    if (later_key := current_key()) is not None:
        _remember(later_key, compiled)
    return output


def _remember(key: Hashable, compiled: Callable[..., Any]) -> None:
    with _lock:
        _programs[key] = compiled
        while len(_programs) > _CAPACITY:
            _programs.popitem(last=False)
