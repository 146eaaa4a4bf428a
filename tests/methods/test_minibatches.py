"""Noisy gradients make progress, and exact ones are never taken for noisy."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from flax import linen
from flax.training.train_state import TrainState
from sklearn.datasets import load_digits
from support import all_finite, long, optax_loop

import graal_jax as gj

pytestmark = pytest.mark.usefixtures("float32")

ROWS, UNKNOWNS, STEPS = 256, 8, 2000
METHODS = {
    "accelerated": gj.accelerated_graal(),
    "proximal": gj.proximal_graal(),
    "accelerated-restart": gj.accelerated_graal(None, restart=True, curvature="secant"),
    "proximal-restart": gj.proximal_graal(1e-3, restart=True, curvature="secant"),
}
EACH_METHOD = pytest.mark.parametrize(
    "name", ["accelerated", "proximal", long("accelerated-restart"), long("proximal-restart")]
)


def regression(seed, scatter=1.0, decades=0.0, offset=0.0, size=1.0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(ROWS, UNKNOWNS)) * np.logspace(-decades, 0, UNKNOWNS) + offset
    y = X @ rng.normal(size=UNKNOWNS) * size + scatter * rng.normal(size=ROWS)
    return X, y


def batches(size, seed=0):
    """The weight of each row in each step."""
    counts = np.random.default_rng(seed).multinomial(size, np.full(ROWS, 1 / ROWS), STEPS)
    return counts / size


FULL = np.full((STEPS, ROWS), 1 / ROWS)


@functools.partial(jax.jit, static_argnums=0)
def train(name, x0, X, y, weights, prox=None):
    """The final state and answer, and for each step whether it only asked for the point again."""
    opt = METHODS[name]

    def step(carry, weights):
        w, state = carry
        value, grads = jax.value_and_grad(lambda w: weights @ (X @ w - y) ** 2 / 2)(w)
        updates, state = opt.update(grads, state, w, value=value, prox=prox)
        tests = getattr(state, "run", state).fallback.noise.is_testing
        return (optax.apply_updates(w, updates), state), tests

    (w, state), tests = jax.lax.scan(step, (x0, opt.init(x0)), weights)
    return state, gj.eval_params(state, w), tests


def share_left(answer, x0, X, y):
    solution = np.linalg.lstsq(X, y)[0]
    return np.sum((X @ (answer - solution)) ** 2) / np.sum((X @ (x0 - solution)) ** 2)


@EACH_METHOD
def test_minibatches_close_the_gap_and_void_the_certificate(name):
    for seed, size in enumerate([1, 4, 16, 64, 256, 4096] * 2):
        X, y = regression(seed, scatter=0.3)
        x0 = np.full(UNKNOWNS, seed // 6 * 3.0)
        state, answer, _ = train(name, x0, X, y, batches(size, seed))
        assert state.noisy
        assert share_left(answer, x0, X, y) < 0.01
    assert gj.theory.certificate(state, 100.0) == np.inf


@pytest.mark.long
@pytest.mark.parametrize("name", ["accelerated", "proximal"])
def test_an_exact_convex_objective_is_not_even_suspected_at_the_floor(name, dtype):
    """So no evaluation is repeated, and every point is the algorithm's own."""
    for seed in range(20):
        scatter, size = [(1.0, 1.0), (0.0, 1.0), (1e3, 1.0), (1.0, 1e4)][seed % 4]
        X, y = regression(seed, scatter, seed % 3, 10.0 * (seed % 5 == 0), size)
        solution = np.linalg.lstsq(X, y)[0]
        for x0 in 0 * solution, solution:
            assert not train(name, x0, X, y, FULL)[2].any(), seed
        # Here the start is a minimiser at 0, where nothing shows the scale of the rounding.
        assert not train(name, 0 * solution, X, y - X @ solution, FULL)[0].noisy


@pytest.mark.parametrize("name", ["accelerated", "proximal"])
def test_noise_that_begins_late_is_noticed_and_a_changed_objective_is_not_noise(name):
    X, y = regression(0)
    late = np.concatenate([FULL[:1000], batches(16)[:1000]])
    state, answer, _ = train(name, np.zeros(UNKNOWNS), X, y, late)
    assert state.noisy
    assert share_left(answer, 0, X, y) < 0.01
    five_data_sets = np.repeat(batches(64)[:5], STEPS // 5, axis=0)
    assert not train(name, np.zeros(UNKNOWNS), X, y, five_data_sets)[0].noisy


@pytest.mark.parametrize("name", ["accelerated", "proximal"])
def test_batches_that_are_used_several_times_and_solutions_of_any_size(name):
    for seed, (uses, unit) in enumerate([(2, 1), (3, 1), (10, 1), (1, 1e-8), (1, 1e6)] * 4):
        X, y = regression(seed, scatter=0.3)
        weights = np.repeat(batches(16, seed), uses, axis=0)[:STEPS]
        x0 = np.full(UNKNOWNS, seed % 2 * unit, float)
        state, answer, _ = train(name, x0, X, unit * y, weights)
        assert state.noisy, seed
        assert share_left(answer, x0, X, unit * y) < 0.01, seed


@pytest.mark.parametrize("name", ["accelerated", "proximal"])
def test_a_batch_that_gives_nan_is_skipped(name):
    X, y = regression(0)
    weights = batches(16)
    weights[[0, 3, 500, 501, 1500]] = np.nan
    state, answer, _ = train(name, np.zeros(UNKNOWNS), X, y, weights)
    assert all_finite(state)
    assert share_left(answer, 0, X, y) < 0.01


def test_the_prox_holds_on_minibatches():
    X, y = regression(0, scatter=0.1)
    box = gj.prox.box(-0.2, 0.2)
    _, exact, _ = train("proximal", np.zeros(UNKNOWNS), X, y, FULL, box)
    state, answer, _ = train("proximal", np.zeros(UNKNOWNS), X, y, batches(64), box)
    assert state.noisy
    assert np.abs(answer).max() <= np.float32(0.2)
    np.testing.assert_allclose(answer, exact, atol=0.03)


@pytest.mark.long
@pytest.mark.parametrize("name", ["accelerated", "proximal"])
def test_a_deterministic_function_that_is_not_convex_is_not_noise(name):
    def ripples(x):
        return jnp.sum(jnp.cos(3 * x) + 0.1 * x**2) + 10 * jnp.sum(jnp.sin(jnp.diff(x)) ** 2)

    starts = np.random.default_rng(0).normal(size=(20, 30)) * 5
    solve = jax.vmap(lambda x0: optax_loop(METHODS[name], ripples, x0, STEPS)[1])
    assert not jax.jit(solve)(starts).noisy.any()


@pytest.mark.long
@pytest.mark.parametrize("factory", [gj.accelerated_graal, gj.proximal_graal])
def test_a_flax_network_learns_digits_in_a_chain(factory):
    pixels, labels = load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(labels))
    pixels, labels = jnp.asarray(pixels[order] / 16), jnp.asarray(labels[order])
    model = linen.Sequential([linen.Dense(64), linen.relu, linen.Dense(10)])
    links = optax.clip_by_global_norm(1.0), optax.add_decayed_weights(1e-4)
    state = TrainState.create(
        apply_fn=model.apply,
        params=jax.jit(model.init)(jax.random.key(0), pixels[:1]),
        tx=optax.chain(*links, factory(curvature="secant")),
    )

    def step(state, rows):
        def loss(params):
            logits = model.apply(params, pixels[rows])
            return optax.softmax_cross_entropy_with_integer_labels(logits, labels[rows]).mean()

        return state.apply_gradients(grads=jax.grad(loss)(state.params)), None

    state, _ = jax.lax.scan(step, state, np.random.default_rng(0).integers(1400, size=(1000, 64)))
    logits = model.apply(gj.eval_params(state.opt_state, state.params), pixels[1400:])
    assert np.mean(logits.argmax(axis=1) == labels[1400:]) >= 0.95
