"""Looks inside traced programs, on every supported release of JAX."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.extend.core
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

_core: Any = jax.extend.core if hasattr(jax.extend.core, "jaxprs_in_params") else jax.core


def without_constants(traced: ClosedJaxpr) -> Jaxpr:
    """Newer JAX has one class for both kinds of jaxpr, and its `.jaxpr` keeps the constants."""
    return ClosedJaxpr(traced.jaxpr, []).jaxpr if isinstance(traced, Jaxpr) else traced.jaxpr


def is_host_array(constant: Any) -> bool:
    """JAX 0.9 wraps the NumPy arrays of a trace in a class that is no subclass of theirs."""
    return isinstance(constant, np.ndarray) or type(constant).__name__ == "TypedNdArray"


def inner(equation: JaxprEqn) -> Iterator[Jaxpr]:
    """The bodies of a call, a loop or a branch."""
    return _core.jaxprs_in_params(equation.params)


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """At every depth."""
    for equation in jaxpr.eqns:
        yield equation
        for body in inner(equation):
            yield from equations(body)


def is_top_level() -> bool:
    """Whether no transformation is under way, so that a program runs as soon as it is called."""
    here = _core.get_opaque_trace_state()
    with jax.core.eval_context():
        return here == _core.get_opaque_trace_state()
