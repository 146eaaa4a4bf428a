"""Looks inside traced programs, on every supported release of JAX.

Older JAX wraps a jaxpr and its constants in a `ClosedJaxpr`. In newer JAX they are one class.
"""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn

from graal_jax.base import meshes

_core: Any = jax.extend.core if hasattr(jax.extend.core, "jaxprs_in_params") else jax.core
_IS_ONE_CLASS = hasattr(Jaxpr, "consts")
_CLASSES = Jaxpr if _IS_ONE_CLASS else (Jaxpr, jax.extend.core.ClosedJaxpr)


def is_jaxpr(thing: object) -> bool:
    return isinstance(thing, _CLASSES)


def body(traced: Any) -> Jaxpr:
    """What has the variables and the equations."""
    return traced if isinstance(traced, Jaxpr) else traced.jaxpr


def without_constants(traced: Any) -> Jaxpr:
    """A jaxpr that takes the constants as inputs, and does not keep them alive."""
    return traced.with_consts([]) if _IS_ONE_CLASS else body(traced)


def is_host_array(constant: object) -> bool:
    """JAX 0.9 wraps the NumPy arrays of a trace in a class that is no subclass of theirs."""
    return isinstance(constant, np.ndarray) or type(constant).__name__ == "TypedNdArray"


def is_array(constant: object) -> bool:
    return isinstance(constant, jax.Array) or is_host_array(constant)


def equations(traced: Any) -> Iterator[JaxprEqn]:
    """At every depth."""
    for equation in body(traced).eqns:
        yield equation
        for inner in _core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def longest_axis(traced: Any) -> int:
    """Among all the arrays that are computed, if their shapes are known."""
    shapes = (getattr(v.aval, "shape", ()) for each in equations(traced) for v in each.outvars)
    return max((size for shape in shapes for size in shape if isinstance(size, int)), default=1)


def expanded(traced: Any) -> Any:
    """The jaxpr of a `jit(f).trace(...)`, with JAX's high-level primitives written out.

    Those hold Python functions, and arrays with them.
    """
    return getattr(traced, "lojax", traced).jaxpr


def with_copied_constants(traced: Any) -> Any:
    """At every depth, since a constant may share its memory with an array that the user changes."""
    with jax.core.eval_context():
        return _copied(traced, {})


def _copied(thing: Any, done: dict[int, Any]) -> Any:
    """`thing` itself if there is nothing to copy."""
    if isinstance(thing, tuple):
        parts = [_copied(part, done) for part in thing]
        if all(new is old for new, old in zip(parts, thing, strict=True)):
            return thing
        return getattr(thing, "_make", tuple)(parts)
    if isinstance(thing, jax.core.Tracer) or not (is_jaxpr(thing) or is_array(thing)):
        return thing
    if id(thing) not in done:
        done[id(thing)] = _rebuilt(thing, done) if is_jaxpr(thing) else copy.deepcopy(thing)
    return done[id(thing)]


def _rebuilt(jaxpr: Any, done: dict[int, Any]) -> Any:
    old = tuple(getattr(jaxpr, "consts", ())), tuple(tuple(e.params.values()) for e in jaxpr.eqns)
    # JAX keeps what a backward rule did for a jaxpr that it has seen, so that one is made new too.
    has_rule = any(equation.primitive.name == "custom_vjp_call" for equation in jaxpr.eqns)
    if (new := _copied(old, done)) is old and not has_rule:
        return jaxpr
    constants, settings = new
    pairs = zip(jaxpr.eqns, settings, strict=True)
    eqns = [e.replace(params=dict(zip(e.params, values, strict=True))) for e, values in pairs]
    bare: Any = without_constants(jaxpr).replace(eqns=eqns)
    if _IS_ONE_CLASS:
        return bare.with_consts(constants)
    return bare if isinstance(jaxpr, Jaxpr) else type(jaxpr)(bare, list(constants))


def is_top_level() -> bool:
    """Whether no transformation is under way, so that a program runs as soon as it is called."""
    here = _core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == _core.get_opaque_trace_state()


def types_of(function: Callable[..., Any], *examples: Any) -> Any:
    """As `jax.eval_shape`, but with all that a type says of a mesh."""
    with meshes.mesh_of(examples):
        traced, outputs = jax.make_jaxpr(lambda *xs: function(*xs), return_shape=True)(*examples)
    return jax.tree.unflatten(jax.tree.structure(outputs), traced.out_avals)


def placed_types(arrays: Any) -> Any:
    """Those that `arrays` have inside a program, which puts them on the current mesh."""
    if jax.sharding.get_abstract_mesh().explicit_axes:
        return types_of(meshes.on_mesh, arrays)
    return jax.tree.map(jax.typeof, arrays)


def has_jvp(function: Callable[[Any], Any], example: Any) -> bool:
    """Callbacks have none. Nor has a `custom_vjp` function, which JAX refuses only later."""
    try:
        traced = jax.make_jaxpr(lambda x: jax.jvp(function, (x,), (x,)))(example)
    except (TypeError, ValueError, NotImplementedError):
        return False
    return all(each.primitive.name != "custom_lin" for each in equations(traced.jaxpr))
