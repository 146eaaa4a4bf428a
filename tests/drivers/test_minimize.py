"""`minimize`: counts, statuses, optimisers from Optax, trees, caching and bad input."""

import functools

import driver_objectives as objectives
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
import scipy.sparse
from support import assert_trees_close, long

import graal_jax as gj
from benchmarks import losses

RNG = np.random.default_rng(0)
FEATURES, TARGETS = RNG.normal(size=(30, 4)), RNG.normal(size=30)
SOLUTION = np.linalg.lstsq(FEATURES, TARGETS)[0]
PENALTY = 1.0


def solve(x0=None, **options):
    options.setdefault("args", (FEATURES, TARGETS))
    return gj.minimize(losses.least_squares, np.zeros(4) if x0 is None else x0, **options)


@pytest.mark.long
@pytest.mark.parametrize("prox", [None, gj.prox.l1(0.05)], ids=["smooth", "prox"])
def test_num_evals_counts_the_calls_and_the_result_is_one_of_them(prox):
    calls = []

    def fun(w):
        jax.debug.callback(lambda w: calls.append(np.array(w)), w)
        return losses.least_squares(w, FEATURES, TARGETS), {"first": w[0], "count": (w > 0).sum()}

    for max_evals, status in [(4, gj.Status.OUT_OF_EVALS), (1000, gj.Status.CONVERGED)]:
        calls.clear()
        result = gj.minimize(fun, np.ones(4), prox=prox, max_evals=max_evals, has_aux=True)
        jax.effects_barrier()
        assert result.status == status
        products = 2 * 4 if result.converged else 0  # They share one call, and each counts.
        assert len(calls) <= result.num_evals <= min(len(calls) + products, max_evals)
        assert any(np.array_equal(point, result.params) for point in calls)
        penalty = 0 if prox is None else 0.05 * np.abs(result.params).sum()
        value = losses.least_squares(result.params, FEATURES, TARGETS) + penalty
        assert result.value == pytest.approx(float(value), rel=1e-12)
        assert result.aux == {"first": result.params[0], "count": (result.params > 0).sum()}


def test_tol_bounds_the_gradient_norm():
    counts = []
    for tol in (1e-1, 1e-2, 1e-6, 1e-10):
        result = solve(tol=tol)
        norm = np.linalg.norm(FEATURES.T @ (FEATURES @ result.params - TARGETS) / 30)
        assert result.converged
        assert result.grad_norm == pytest.approx(norm, abs=1e-15)
        assert norm <= tol
        counts.append(int(result.num_evals))
    assert counts[0] < counts[1] < counts[2] <= counts[3]


def test_a_start_at_an_earlier_answer_converges(dtype):
    first = objectives.solve(objectives.squares, np.zeros(4), FEATURES, TARGETS)
    again = objectives.solve(objectives.squares, first.params, FEATURES, TARGETS)
    assert again.converged
    assert again.num_evals < 100


@pytest.mark.parametrize(
    "method",
    [
        long(optax.lbfgs()),
        long(optax.adam(0.05)),
        optax.sgd(0.5),
        long(optax.MultiSteps(optax.sgd(0.5), 2)),
    ],
    ids=["lbfgs", "adam", "sgd", "multi-steps"],
)
def test_any_optax_optimiser(method):
    result = solve(method=method, tol=1e-8)
    assert result.converged
    np.testing.assert_allclose(result.params, SOLUTION, atol=1e-7)


@pytest.mark.long
def test_divergence_keeps_the_best_point():
    result = solve(method=optax.sgd(50.0))
    assert result.status == gj.Status.NON_FINITE
    np.testing.assert_array_equal(result.params, 0)
    assert result.value == pytest.approx(np.mean(TARGETS**2) / 2)


def test_slow_oscillation_is_not_a_stall():
    result = gj.minimize(
        lambda x: x[0] ** 2, np.ones(1), method=optax.sgd(1e-4, momentum=0.995), tol=1e-9
    )
    assert result.converged


@pytest.mark.long
def test_tables_and_sparse_matrices_in_args():
    for features in (pd.DataFrame(FEATURES), scipy.sparse.csr_array(FEATURES)):
        result = solve(args=(features, pd.Series(TARGETS)), method=optax.sgd(0.5), tol=1e-8)
        np.testing.assert_allclose(result.params, SOLUTION, atol=1e-7)


@pytest.mark.long
def test_args_may_be_one_array_or_hold_static_values():
    def fun(x, centre, kind="square", width=1):
        return jnp.sum({"square": jnp.square, "cosh": jnp.cosh}[kind](x[:width] - centre[:width]))

    minimize = functools.partial(gj.minimize, fun, np.zeros(2), method=optax.sgd(0.5), tol=1e-8)
    np.testing.assert_allclose(minimize(args=np.ones(2)).params, [1, 0])
    np.testing.assert_allclose(minimize(args=(np.ones(2), "cosh", 2)).params, 1, atol=1e-7)


def test_data_is_an_input_of_one_program():
    features, targets = RNG.normal(size=(5000, 4)), RNG.normal(size=5000)
    jaxpr = jax.make_jaxpr(lambda: solve(args=(features, targets)))()
    (equation,) = jaxpr.eqns
    assert (5000, 4) in [variable.aval.shape for variable in equation.invars]
    assert all(np.size(constant) < 100 for constant in equation.params["jaxpr"].consts)


@pytest.mark.long
def test_many_leaves_solve_as_one_vector_and_come_back_as_a_tree():
    centres = {f"leaf{i}": RNG.normal(size=[(), (2,), (3, 2)][i % 3]) for i in range(40)}
    x0 = jax.tree.map(np.zeros_like, centres)

    def fun(params, centres):
        return sum(jnp.sum(jnp.cosh(params[name] - centres[name])) for name in params)

    method = gj.fast_graal(memory=5)
    result = gj.minimize(fun, x0, args=centres, method=method)
    assert_trees_close(result.params, centres, atol=1e-7)
    shapes = functools.partial(jax.tree.map, lambda leaf: leaf.shape)
    assert shapes(result.state) == shapes(jax.eval_shape(method.init, x0))
    assert_trees_close(gj.eval_params(result.state, result.next_params), centres, atol=1e-6)


@pytest.mark.parametrize(
    ("unknowns", "rows", "memory"),
    [
        *(long(100, 1, 100), long(10, 10_000, 20)),
        *(long(10_000, 1, 30), (10_000, 400, 53), long(1000, 10_000, 64)),
        *(long(30_000, 1, 3), long(30_000, 16, 5)),
    ],
)
def test_the_default_memory_grows_with_the_data(unknowns, rows, memory):
    shapes = [jax.ShapeDtypeStruct(s, float) for s in [(unknowns,), (rows, unknowns), (rows,)]]
    result = jax.eval_shape(lambda x0, *args: solve(x0, args=args), *shapes)
    assert result.state.memory == memory


@pytest.mark.long
def test_a_changed_global_closure_or_array_is_not_served_a_stale_program(monkeypatch):
    centre, settings = np.ones(2), {"shift": 0.0}

    def fun(x):
        return jnp.sum((x - centre - settings["shift"]) ** 2 + PENALTY * x**2)

    def answer():
        return float(gj.minimize(fun, np.zeros(2), method=optax.sgd(0.1), tol=1e-9).params[0])

    assert answer() == pytest.approx(1 / 2)
    monkeypatch.setitem(globals(), "PENALTY", 3.0)
    assert answer() == pytest.approx(1 / 4)
    centre *= 2
    assert answer() == pytest.approx(2 / 4)
    settings["shift"] = 1.0
    assert answer() == pytest.approx(3 / 4)


def test_methods_with_different_arguments_do_not_share_a_program():
    steps = [solve(method=optax.sgd(r), tol=1e-8, max_evals=1).next_params for r in (0.25, 0.5)]
    np.testing.assert_allclose(steps[1], 2 * steps[0])


def test_summaries():
    assert str(solve(tol=1e-6)).startswith("Result: converged after")
    assert "carry on" in str(solve(tol=1e-6, max_evals=2))
    seen = []
    jax.eval_shape(
        lambda x0: seen.append(repr(solve(x0, method=optax.sgd(0.5), tol=1e-6))), np.zeros(4)
    )
    assert seen[0].startswith("Result(params=")


@pytest.mark.parametrize(
    ("fun", "x0", "options", "message"),
    [
        (lambda x: x**2, np.ones(3), {}, r"`fun` must return a scalar.*jnp.sum"),
        (lambda x: (x, x), 1.0, {}, "has_aux=True"),
        (lambda x: x, 1.0, {"has_aux": True}, r"\(value, aux\)"),
        (lambda x: x * 1j, 1.0, {}, "real floating-point"),
        (lambda x, a, b: x, 1.0, {"args": [1.0, 2.0]}, r"args=\(X, y\)"),
        (None, 1.0, {}, "`fun` must be a function"),
        (jnp.sum, {}, {}, "`x0` holds no arrays"),
        (jnp.sum, {"name": "text"}, {}, "`x0` must hold only numbers"),
        (jnp.sum, 1.0, {"method": gj.fast_graal}, r"method=fast_graal\(\.\.\.\)"),
        (jnp.sum, 1.0, {"method": "lbfgs"}, "`method` must be an Optax optimiser"),
        (jnp.sum, 1.0, {"tol": -1.0}, "`tol` must be non-negative"),
        (jnp.sum, 1.0, {"max_evals": 0}, "`max_evals` must be at least 1"),
        (jnp.sum, 1.0, {"prox": lambda x, t: x}, "gj.prox.custom"),
    ],
)
def test_bad_input(fun, x0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gj.minimize(fun, x0, **options)
