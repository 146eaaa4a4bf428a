"""Loops and assertions that several test files use."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest


def long(*values):
    """A case of a parametrised test that `make test` leaves to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def optax_loop(opt, fun, x0, steps, record=None, state=None, **extras):
    """A user's training loop. Returns the final params and state, and what `record` saw.

    `record(params, state)` is called after each update, with the point just evaluated.
    """

    def step(carry, _):
        params, state = carry
        value, grads = jax.value_and_grad(fun)(params)
        grads = jax.tree.map(jnp.conj, grads)
        updates, state = opt.update(grads, state, params, value=value, **extras)
        seen = None if record is None else record(params, state)
        return (optax.apply_updates(params, updates), state), seen

    state = opt.init(x0) if state is None else state
    (params, state), seen = jax.lax.scan(step, (x0, state), length=steps)
    return params, state, seen


def reference_function(point):
    """The function on which the methods' reference values are stated; its start is (-2, 3)."""
    return jnp.exp(point[0]) + jnp.exp(1 - point[0]) + 0.05 * point[1] ** 2


def assert_trees_close(actual, expected, **tolerances):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, **tolerances), actual, expected)


def assert_trees_equal(actual, expected):
    jax.tree.map(np.testing.assert_array_equal, actual, expected)


def all_finite(tree):
    return all(np.isfinite(np.asarray(leaf, complex)).all() for leaf in jax.tree.leaves(tree))


@contextlib.contextmanager
def driver_work():
    """Yields a list that gets an entry whenever JAX traces or compiles a driver."""
    events = []

    def listen(event, duration, fun_name="", **_):
        if "trace" in event and jax.__version_info__ < (0, 10):
            return  # older JAX also reports a trace that it finds in its cache
        if re.fullmatch(r"(jit\()?(minimize|path|run|sweep|compare)(_whole)?\)?", fun_name):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield events
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def flax_nnx():
    """NNX uses JAX's private names, so a new JAX can break it until Flax's next release."""
    return pytest.importorskip("flax.nnx", exc_type=ImportError)
