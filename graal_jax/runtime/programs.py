"""Compiles functions of traced arguments, and reuses a program if its arguments trace the same.

A kept program holds no array and no derivative rule of the user's. A plain call keeps only the
executable. Under a transformation the jaxpr is needed, so it is kept only if it holds neither.
"""

import dataclasses
import functools
import itertools
import math
import os
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.backend import register_backend_cache

from graal_jax.base import devices, jaxprs, meshes
from graal_jax.base.checks import require_room
from graal_jax.data.arrays import device_copy
from graal_jax.runtime.keys import Key, recipe
from graal_jax.runtime.tracing import Keyed, is_data

Output = TypeVar("Output")

_config: Any = jax.config  # its options are not declared
_CAPACITY = 128  # problems, each with a few programs
_UNOPTIMISED = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
_LITTLE_WORK = 300_000  # numbers that all the operations of a step read


@dataclasses.dataclass
class Program:
    run: Callable[[list[Any], tuple[Any, ...], Any], Any]  # (arrays, more, donated)
    rate: float = 0.0  # evaluations a second, when it was last run


class Programs:
    """Those of the functions `f(arguments, *more)`, for one pytree of `arguments`.

    Its arrays and floats are inputs. Its other leaves are `Keyed`, or have a `recipe`.
    """

    def __init__(self, arguments: Any, *, is_one_solve: bool = False) -> None:
        leaves, self._structure = jax.tree.flatten(arguments)
        self._arrays = [_own(leaf) for leaf in leaves if is_data(leaf)]
        self._code = [None if is_data(leaf) else _as_keyed(leaf) for leaf in leaves]
        code = list(filter(None, self._code))
        self._is_plain = jaxprs.is_top_level()
        if self._is_plain and devices.platform() != "cpu":  # or each slice would upload them anew
            self._arrays = [_uploaded(array) for array in self._arrays]
        self._binds_the_user = any(each.binds_the_user for each in code)
        self._work = max((each.work for each in code), default=0) if is_one_solve else math.inf
        self._compile_seconds = 0.0

        self._kept: dict[Hashable, Program] = {}
        holds_nothing = self._is_plain or not self._binds_the_user
        if holds_nothing and all(each.key is not None for each in code):
            keys = [each and each.key for each in self._code]
            # `jit` checks the last two itself, but an executable or a jaxpr does not.
            context = (
                self._is_plain,
                _configuration.eval_shape().shape,
                jax.sharding.get_abstract_mesh(),
                self._is_plain and jax.sharding.get_mesh(),
            )
            self._kept = _programs_for(
                _Problem((context, self._structure, self._types(self._arrays), keys))
            )

    def clock(self) -> float:
        """It stands still while a program is compiled."""
        return time.perf_counter() - self._compile_seconds

    def call(self, name: str, function: Callable[..., Output], *more: Any) -> Output:
        """As one XLA program, with this `name` in profiles and logs."""
        more = jax.tree.map(_own, more)
        return self.run(self.get(name, function, *more), *more)

    def get(
        self, name: str, function: Callable[..., Any], *more: Any, donated: Any = None
    ) -> Program:
        """For `function(arguments, *more)`, with `donated` as a last argument if there is one."""
        leaves, structure = jax.tree.flatten((more, donated))
        key = function, structure, self._types(leaves)
        if key not in self._kept:
            began = time.perf_counter()
            self._kept[key] = Program(self._built(name, function, more, donated))
            self._compile_seconds += time.perf_counter() - began
        return self._kept[key]

    def run(self, program: Program, *more: Any, donated: Any = None) -> Any:
        if self._is_plain:
            # An executable could not name the operation, and a solve steps back from NaN by design.
            with jax.debug_nans(False), jax.debug_infs(False):
                return program.run(self._arrays, more, donated)
        output = program.run(self._arrays, more, donated)
        if self._binds_the_user:
            # It may be reading an array of the user's, who is free to change it after this.
            jax.block_until_ready(jax.tree.map(_untraced, output))
        return output

    def _types(self, arrays: list[Any]) -> Hashable:
        """An executable is also tied to where its arrays are."""
        committed = (
            self._is_plain and getattr(each, "committed", False) and each.sharding
            for each in arrays
        )
        return tuple(map(jax.typeof, arrays)), tuple(committed)

    def _built(
        self, name: str, function: Callable[..., Any], more: tuple[Any, ...], donated: Any
    ) -> Callable[..., Any]:
        made, structure = (
            [None if each is None else each.make() for each in self._code],
            self._structure,
        )

        def program(*inputs: Any) -> Any:
            with meshes.mesh_of(inputs), devices.full_precision():
                arrays, more, donated = meshes.on_mesh(inputs)
                given = iter(arrays)
                leaves = [next(given) if each is None else each for each in made]
                last = () if donated is None else (donated,)
                return function(jax.tree.unflatten(structure, leaves), *more, *last)

        program.__name__, inputs = name, (self._arrays, more, donated)
        if _config.jax_disable_jit:
            self._kept = {}  # so that the cache does not get the user's code
            return program
        if not self._is_plain:
            jaxpr, outputs = jax.make_jaxpr(jax.jit(program), return_shape=True)(*inputs)
            return _as_function(name, jaxpr, outputs)
        traced = jax.jit(program, donate_argnums=2).trace(*inputs)
        if self._binds_the_user:
            # An executable keeps its larger constants, and those of a rule are not yet copies.
            jaxpr = jaxprs.with_copied_constants(jaxprs.expanded(traced))
            traced = jax.jit(_as_function(name, jaxpr, traced.out_info), donate_argnums=2).trace(
                *inputs
            )
        return compiled(traced, quick_options(self._work))


def _as_function(name: str, jaxpr: Any, outputs: Any) -> Callable[..., Any]:
    structure = jax.tree.structure(outputs)

    def function(*inputs: Any) -> Any:
        flat = jax.core.eval_jaxpr(jaxprs.body(jaxpr), jaxpr.consts, *jax.tree.leaves(inputs))
        return jax.tree.unflatten(structure, flat)

    function.__name__ = name
    return function


def _as_keyed(leaf: Any) -> Keyed:
    return leaf if isinstance(leaf, Keyed) else Keyed(lambda: leaf, recipe(leaf))


def _own(leaf: Any) -> Any:
    """A NumPy array is copied, since JAX may read it after the call has returned."""
    return device_copy(leaf) if jaxprs.is_host_array(leaf) else leaf


def _uploaded(leaf: Any) -> Any:
    return jax.device_put(leaf) if jaxprs.is_host_array(leaf) else leaf


def _untraced(leaf: Any) -> Any:
    """The array behind a tracer of `vmap` or of a derivative, outside `jit`."""
    while isinstance(leaf, jax.core.Tracer):
        leaf = getattr(leaf, "primal", getattr(leaf, "val", None))
    return leaf


@dataclasses.dataclass(frozen=True)
class _Problem:
    key: Key = dataclasses.field(hash=False)  # parts of it have no hash


@functools.lru_cache(_CAPACITY)
def _programs_for(problem: _Problem) -> dict[Hashable, Program]:
    return {}


register_backend_cache(_programs_for, "graal_jax's programs")  # for `jax.clear_caches`
_sizes = itertools.count()


@jax.jit
def _configuration() -> jax.Array:
    """Has another shape under each configuration of JAX that `jit` tells apart."""
    return jnp.zeros(next(_sizes))


def compiled(traced: Any, options: dict[str, Any]) -> Any:
    executable = traced.lower().compile(options or None)
    if (needs := executable.memory_analysis()) is not None:
        size = needs.output_size_in_bytes + needs.temp_size_in_bytes
        require_room(size, "This solve", "Take fewer evaluations or members, or record less.")
    return executable


def quick_options(work: float) -> dict[str, Any]:
    """No optimisation for one solve of tiny steps on a CPU, unless the user has set any option.

    That saves seconds of compiling, and costs the solve about a millisecond.
    """
    if "--xla_cpu" in os.environ.get("XLA_FLAGS", "") or devices.platform() != "cpu":
        return {}
    return _UNOPTIMISED if work <= _LITTLE_WORK and _are_known(*_UNOPTIMISED.items()) else {}


@functools.cache
def _are_known(*options: tuple[str, Any]) -> bool:
    """XLA refuses an option that it has dropped."""
    try:
        jax.jit(lambda: 0).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return False
    return True
