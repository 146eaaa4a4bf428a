"""Whatever is edited between two solves, and whenever, each solves the problem that it was given.

The arrays are over 1 KB, since an executable may share the memory of a constant of that size.
"""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support import long

import graal_jax as gj

SIZE = 300
START = np.zeros(SIZE)
LINE = 64  # JAX shares the memory of an array that starts at a multiple of this


def buffer(dtype, offset=0):
    """Ones, starting `offset` entries after a cache line does."""
    width = np.dtype(dtype).itemsize
    memory = np.ones(SIZE + 2 * LINE, dtype)
    return memory[(-memory.ctypes.data % LINE) // width + offset :][:SIZE]


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def in_a_jvp(centre):
    fun = jax.custom_jvp(lambda x: jnp.sum(0 * x))
    fun.defjvp(lambda xs, ts: (fun(*xs), 2 * (xs[0] - centre) @ ts[0]))
    return {"fun": lambda x: fun(x)}


def in_a_vjp(centre):
    fun = jax.custom_vjp(lambda x: jnp.sum(0 * x))
    fun.defvjp(lambda x: (fun(x), x), lambda x, bar: (2 * (x - centre) * bar,))
    return {"fun": lambda x: fun(x)}


def in_a_jitted_rule(centre):
    return {"fun": jax.jit(in_a_vjp(centre)["fun"])}


def in_a_loop(centre):
    def fun(x):
        shifted = jax.lax.scan(lambda x, _: (x - centre, None), x, length=1)[0]
        return jax.lax.cond(x[0] < 9, lambda: distance(shifted, 0), lambda: distance(x, centre))

    return {"fun": fun}


def in_a_root(centre):
    def fun(x):
        root = jax.lax.custom_root(
            lambda z: z - x + centre, x, lambda *_: x - centre, lambda _, y: y
        )
        return distance(root, 0)

    return {"fun": fun}


def in_a_callback(centre):
    def host():
        return centre.astype(jnp.result_type(float))

    return {"fun": lambda x: distance(x, jax.pure_callback(host, x))}


def in_a_ref(centre):
    ref = jax.new_ref(jnp.array(centre))
    return {"fun": lambda x: distance(x, ref[...])}


def in_an_optimiser(centre):
    pull = optax.stateless(lambda gradient, _: gradient - 2 * centre)
    return {"fun": lambda x: distance(x, 0), "method": optax.chain(pull, optax.sgd(0.5))}


def in_a_prox(centre):
    prox = gj.prox.custom(lambda x, _: jnp.maximum(x, centre))
    return {"fun": lambda x: distance(x, 0), "prox": prox, "method": gj.agd(0.5)}


# For each, one step from any start lands on `centre`.
READERS = {
    "args": lambda centre: {"fun": distance, "args": (centre,)},
    "closure": lambda centre: {"fun": lambda x: distance(x, centre)},
    "scalars": lambda c: {"fun": lambda x: distance(x, jnp.full(SIZE, c[0]).at[-1].set(c[-1]))},
    "jit": lambda centre: {"fun": jax.jit(lambda x: distance(x, centre))},
    "remat": lambda centre: {"fun": jax.checkpoint(lambda x: distance(x, centre))},
    "relu": lambda centre: {"fun": lambda x: distance(jax.nn.relu(x + 9), 9 + centre)},
    "loop": in_a_loop,
    "jvp": in_a_jvp,
    "vjp": in_a_vjp,
    "jitted rule": in_a_jitted_rule,
    "root": in_a_root,
    "callback": in_a_callback,
    "ref": in_a_ref,
    "optimiser": in_an_optimiser,
    "prox": in_a_prox,
}
TRANSFORMS = {
    "plain": lambda solve: solve(START),
    "vmap": lambda solve: jax.vmap(solve)(START[None])[0],
    "jit": lambda solve: jax.jit(lambda x0: solve(x0))(START),
    "jvp": lambda solve: jax.jvp(solve, (START,), (START,))[0],
}


def stepped(problem, transform="plain", driver=gj.minimize, **length):
    options = {"method": optax.sgd(0.5), "tol": 0.0} | (length or {"max_evals": 1}) | problem
    return TRANSFORMS[transform](lambda x0: driver(x0=x0, **options).next_params)


@pytest.fixture
def no_collections():
    """A collection would free, by chance, a trace that ought not to be alive."""
    gc.disable()
    yield
    gc.enable()


# Few values, so that a solve often meets the program of an earlier one. Each edit sets all entries
# of one array, or its last; then one array is read, which may be the other.
WHICH = st.integers(0, 1)
EDITS = st.tuples(WHICH, st.sampled_from([slice(None), -1]), st.sampled_from([1, 2]), WHICH)
ARRAYS = st.tuples(st.sampled_from([np.float32, np.float64]), st.integers(0, 15))
ONE_CHANGES = [(0, -1, 1, 0), (0, slice(None), 2, 1), (0, -1, 2, 0)]
QUICK_READERS = ("closure", "vjp")


@pytest.mark.parametrize("x64", [False, long(True)], ids=["x32", "x64"])
@pytest.mark.parametrize("name", [n if n in QUICK_READERS else long(n) for n in READERS])
def test_each_solve_sees_the_edits_before_it(name, x64, no_collections):
    @settings(max_examples=3 if name == "callback" else 12)
    @given(ARRAYS, st.lists(EDITS, min_size=3, max_size=5))
    @example((np.float32, 0), ONE_CHANGES)
    @example((np.float64, 0), ONE_CHANGES)
    def check(layout, edits):
        arrays = buffer(*layout), buffer(*layout)
        for edited, entries, value, read in edits:
            arrays[edited][entries] = value
            np.testing.assert_array_equal(stepped(READERS[name](arrays[read])), arrays[read])

    with jax.enable_x64(x64):
        check()


@pytest.mark.long
@pytest.mark.parametrize("transform", ["vmap", "jit", "jvp"])
@pytest.mark.parametrize("name", ["closure", "jit", "vjp", "root", "optimiser"])
def test_an_edit_is_seen_under_a_transformation(name, transform, float32, no_collections):
    for dtype in (np.float32, np.float64):
        edited, untouched = buffer(dtype), buffer(dtype)
        np.testing.assert_array_equal(stepped(READERS[name](edited), transform), 1)
        edited *= 2
        np.testing.assert_array_equal(stepped(READERS[name](edited), transform), 2)
        np.testing.assert_array_equal(stepped(READERS[name](untouched), transform), 1)


DRIVERS = {
    "default": lambda fun: gj.minimize(fun, START),
    "prox": lambda fun: gj.minimize(fun, START, prox=gj.prox.l1(1.0)),
    "run": lambda fun: gj.run(fun, START, num_evals=2),
    "path": lambda fun: gj.path(fun, START, [1.0], prox=gj.prox.l1),
    "sweep": lambda fun: gj.sweep(fun, START, initial_stepsizes=[1.0], num_evals=2),
    "batch": lambda fun: jax.vmap(lambda x0: gj.minimize(fun, x0))(START[None]),
}


@pytest.mark.long
@pytest.mark.parametrize("driver", DRIVERS)
def test_no_reference_cycle_keeps_the_trace_of_a_rule(driver, float32, no_collections):
    """While that trace lives, all of JAX reads its float32 copy in place of the array."""
    centre = buffer(np.float64)
    jax.eval_shape(lambda: DRIVERS[driver](in_a_vjp(centre)["fun"]))
    centre *= 2
    np.testing.assert_array_equal(jax.jit(lambda x: x + centre)(START), 2)


def in_a_problem(centre):
    problem = gj.problems.least_squares(np.eye(SIZE), centre)
    return {"fun": problem.fun, "args": problem.args, "method": optax.sgd(float(SIZE))}


@pytest.mark.long
@pytest.mark.parametrize(
    ("reader", "transform"),
    [
        *((READERS[name], "plain") for name in ("args", "closure", "jit", "vjp")),
        (in_a_problem, "plain"),
        (in_a_callback, "plain"),
        (in_a_vjp, "vmap"),
    ],
)
def test_a_buffer_refilled_after_the_call_changes_nothing(reader, transform, float32):
    centre, answers = buffer(np.float32), []
    for value in (1, 2, 1):
        centre[:] = value
        answers.append(stepped(reader(centre), transform, gj.run, num_evals=1000))
        centre[:] = 7
    np.testing.assert_allclose(answers, np.outer([1, 2, 1], np.ones(SIZE)), rtol=1e-5)
