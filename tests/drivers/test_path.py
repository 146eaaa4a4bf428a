"""`gj.path`, against closed forms, scikit-learn and SciPy."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import lasso_path
from support import assert_trees_equal, driver_work, long

import graal_jax as gj

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=(40, 6)), RNG.normal(size=40)
ZEROS, STRENGTHS = np.zeros(6), np.logspace(-3, 1, 12)


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def ridge(w, X, y, strength):
    return squares(w, X, y) + strength / 2 * w @ w


def ridge_solution(X, y, strength):
    return jnp.linalg.solve(X.T @ X / len(y) + strength * jnp.eye(X.shape[1]), X.T @ y / len(y))


@jax.jit
def ridge_solutions(X, y, strengths):
    return jax.vmap(ridge_solution, (None, None, 0))(X, y, strengths)


ridge_values = jax.jit(jax.vmap(ridge, (0, None, None, 0)))


def logistic(w, X, y, strength):
    return jnp.mean(jax.nn.softplus(-jnp.sign(y) * (X @ w))) + strength / 2 * w @ w


def moving_barrier(x, X, y, edge):
    return jnp.sum(x - jnp.log(x + edge))


FORMULAS = [ridge, logistic, moving_barrier]


def shared_path(formula, x0, strengths, X=X, y=Y, **options):
    """Paths of 12 members share one program, whichever the formula."""

    def fun(w, index, *rest):
        return jax.lax.switch(index, FORMULAS, w, *rest)

    return gj.path(fun, x0, strengths, args=(np.int32(FORMULAS.index(formula)), X, y), **options)


def ridge_path(strengths=STRENGTHS, X=X, y=Y, **options):
    return shared_path(ridge, ZEROS, strengths, X, y, **options)


@given(seed=st.integers(0, 1000), spacing=st.sampled_from(["even", "random", "repeated"]))
def test_members_come_back_in_the_order_given(seed, spacing):
    rng = np.random.default_rng(seed)
    strengths = {
        "even": rng.permutation(np.linspace(0, 2, 12)),
        "random": 10 ** rng.uniform(-8, 4, 12),
        "repeated": rng.choice([0.0, 1e-2, 1e-2 + 1e-15, 3.0], 12),
    }[spacing]
    features = X * 10 ** rng.uniform(-2, 2, 6)
    result = ridge_path(strengths, features)
    assert result.converged.all()
    exact = ridge_solutions(features, Y, strengths)
    np.testing.assert_allclose(result.params, exact, rtol=1e-5, atol=1e-7 * np.abs(exact).min())
    values = ridge_values(result.params, features, Y, strengths)
    np.testing.assert_allclose(result.value, values, rtol=1e-12)


def test_new_strengths_and_data_compile_nothing():
    ridge_path()
    with driver_work() as events:
        ridge_path(2 * STRENGTHS, X + 1, max_evals=500)
    assert not events


@pytest.mark.parametrize("bad", [np.nan, np.inf, -50.0])
def test_a_failure_leaves_no_mark_on_the_others(bad):
    whole, spoiled = ridge_path(), ridge_path(np.append(STRENGTHS[1:], bad))
    assert spoiled.converged.tolist() == [True] * 11 + [False]
    np.testing.assert_array_equal(spoiled.params[:-1], whole.params[1:])
    np.testing.assert_array_equal(spoiled.num_evals[:-1], whole.num_evals[1:])
    assert ("no minimiser" if bad == -50 else "NaN or infinite") in spoiled.message
    assert "11 converged" in repr(spoiled)


@pytest.mark.parametrize("budget", [1, 3, 5])
def test_each_member_keeps_to_the_budget(budget):
    result = ridge_path(max_evals=budget)
    assert np.all(result.num_evals == budget)
    assert np.all(result.status == gj.Status.OUT_OF_EVALS)


def test_the_length_of_the_slices_changes_no_bit(monkeypatch):
    features, strengths = X * np.logspace(0, 2, 6), np.roll(STRENGTHS, 5)
    first = shared_path(logistic, ZEROS, strengths, features)
    monkeypatch.setattr("graal_jax.runtime.execute._SLICE_SECONDS", 0)
    assert first.converged.all()
    assert_trees_equal(shared_path(logistic, ZEROS, strengths, features), first)


def test_a_member_can_be_resumed_stored_and_bounded(tmp_path):
    unfinished = ridge_path(max_evals=3)
    gj.save(tmp_path / "path", unfinished)
    assert_trees_equal(gj.load(tmp_path / "path", like=unfinished), unfinished)
    assert pickle.loads(pickle.dumps(unfinished)).message == unfinished.message

    exact = ridge_solutions(X, Y, STRENGTHS)
    gaps = unfinished.value - ridge_values(exact, X, Y, STRENGTHS)
    bounds = gj.theory.gap_bound(unfinished, np.linalg.norm(exact, axis=1).max())
    assert np.all((gaps <= bounds) & np.isfinite(bounds))

    member = jax.tree.map(lambda leaf: leaf[4], unfinished)
    resumed = gj.minimize(ridge, member, args=(X, Y, STRENGTHS[4]), method=gj.gd(0.5), tol=1e-9)
    assert resumed.converged
    assert resumed.num_evals > 3
    np.testing.assert_allclose(resumed.params, exact[4], atol=1e-8)


@pytest.mark.long
def test_a_fine_path_takes_few_evaluations():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)

    def fun(w, strength):
        return jnp.mean(jax.nn.softplus((1 - 2 * labels) * (features @ w))) + strength / 2 * w @ w

    strengths = np.logspace(-4, 0, 256)
    result = gj.path(fun, np.zeros(30), strengths, tol=1e-6)
    norms = np.linalg.norm(jax.jit(jax.vmap(jax.grad(fun)))(result.params, strengths), axis=1)
    assert result.converged.all()
    assert norms.max() <= 1.001e-6
    assert result.num_evals.mean() < 2.8  # from zeros, each takes about 26


@pytest.mark.long
def test_a_lasso_path_in_raw_units_with_an_intercept(float32):
    features, targets = load_diabetes(return_X_y=True, scaled=False)
    centred = features - features.mean(0), targets - targets.mean()
    strengths = np.abs(centred[1] @ centred[0]).max() / len(targets) * np.logspace(0, -3, 30)
    _, expected, _ = lasso_path(*centred, alphas=strengths, tol=1e-13, max_iter=10**6)
    problem = gj.problems.least_squares(features, targets, intercept=True)

    def prox(strength):
        return gj.prox.per_leaf({"coef": gj.prox.l1(strength), "intercept": None})

    result = gj.path(problem.fun, problem.x0, strengths, args=problem.args, prox=prox)
    assert result.converged.all()
    assert result.params["coef"].dtype == float32
    least = np.mean((centred[0] @ expected - centred[1][:, None]) ** 2, 0) / 2
    least += strengths * np.abs(expected).sum(0)
    np.testing.assert_allclose(result.value, least, rtol=1e-5)
    # One coefficient has just entered, and gains far less than a float32 rounding of the value.
    gains = expected.T**2 * features.var(0) / 2
    invisible = ((gains > 0) & (gains < np.finfo(float32).eps / 10 * least[:, None]))[1:]
    assert invisible.sum() == 1
    is_zero = np.asarray(result.params["coef"][1:] == 0)
    np.testing.assert_array_equal(is_zero[~invisible], (expected.T[1:] == 0)[~invisible])


@pytest.mark.long
def test_a_prediction_outside_the_domain_costs_one_evaluation():
    def fun(x, strength):
        """Its minimiser falls steadily, and then all but stops just short of the domain's edge."""
        return jnp.sum(x - jnp.maximum(strength, 1e-3) * jnp.log(x))

    strengths = np.linspace(5.5, -2.5, 9)
    result = gj.path(fun, np.ones(2), strengths, tol=1e-9)
    assert result.converged.all()
    np.testing.assert_allclose(result.params[:, 0], np.maximum(strengths, 1e-3), rtol=1e-7)


def test_a_domain_that_moves_is_entered_from_the_start():
    edges = np.array([30.0, 20.0, *np.linspace(5, 2, 10)])
    result = shared_path(moving_barrier, np.ones(6), edges)
    assert result.converged.all()
    np.testing.assert_allclose(result.params[:, 0], 1 - edges, rtol=1e-6)


@pytest.mark.long
def test_a_fixed_prox_and_an_aux():
    def fun(w, strength):
        return ridge(w, X, Y, strength), {"strength": strength, "size": w @ w}

    box = gj.prox.box(-0.05, 0.1)
    result = gj.path(fun, ZEROS, STRENGTHS, prox=box, has_aux=True)
    tables = (np.vstack([X, np.sqrt(len(Y) * s) * np.eye(6)]) for s in STRENGTHS)
    exact = [
        scipy.optimize.lsq_linear(A, np.append(Y, ZEROS), (-0.05, 0.1), "bvls").x for A in tables
    ]
    assert result.converged.all()
    np.testing.assert_allclose(result.params, exact, atol=1e-8)
    np.testing.assert_array_equal(result.aux["strength"], STRENGTHS)
    np.testing.assert_allclose(result.aux["size"], np.sum(result.params**2, 1))


@pytest.mark.long
def test_a_family_of_custom_proxes_sees_what_it_closes_over():
    weights = np.ones(6)

    def family(strength):
        return gj.prox.custom(
            lambda x, t: x / (1 + t * strength * weights),
            lambda x: strength / 2 * jnp.sum(weights * x**2),
        )

    for weights[:] in (1, 3):
        result = gj.path(squares, ZEROS, STRENGTHS, args=(X, Y), prox=family, tol=1e-9)
        exact = ridge_solutions(X, Y, weights[0] * STRENGTHS)
        np.testing.assert_allclose(result.params, exact, atol=1e-8)


@pytest.mark.long
def test_a_path_of_radii():
    radii = np.array([0.1, 5.0, 0.0, 0.2])
    result = gj.path(squares, ZEROS, radii, args=(X, Y), prox=gj.prox.l2_ball)
    free = np.linalg.norm(ridge_solution(X, Y, 0.0))
    assert result.converged.all()
    np.testing.assert_allclose(np.linalg.norm(result.params, axis=1), np.minimum(radii, free), 1e-6)


@pytest.mark.long
def test_a_probe_that_leaves_a_ball_does_not_end_the_challenge(float32, optimised):
    """Collinear columns in mixed units: members pause just inside, far from the minimiser.

    Many spend their whole budget, so an optimised program pays.
    """
    for seed in (23, 47, 71, 221):
        rng = np.random.default_rng(seed)
        features = rng.normal(size=(80, 12)) + 30
        targets = features[:, :4] @ rng.normal(size=4) + rng.normal(size=80)
        features = np.float32(features * np.repeat(10 ** rng.uniform(-2, 2, 4), 3)).astype(float)
        left, values, right = np.linalg.svd(features, full_matrices=False)
        ridges = values[-1] ** 2 * np.logspace(-1, 9, 25)[:, None]
        exact = values * (targets @ left) / (values**2 + ridges) @ right
        radii = np.linalg.norm(exact, axis=1)
        result = gj.path(
            squares, np.zeros(12), radii, args=(features, targets), prox=gj.prox.l2_ball
        )
        found, least = (
            np.sum((w @ features.T - targets) ** 2, 1) for w in (np.array(result.params), exact)
        )
        assert result.converged.sum() >= 12
        assert np.all(found[result.converged] <= 1.001 * least[result.converged])


@pytest.mark.long
def test_the_neighbours_of_a_hard_member_are_tested_at_length():
    def spline(x, strength, y):
        return jnp.sum((x - y) ** 2) + strength * jnp.sum(jnp.diff(x, 2) ** 2)

    def counts(y):
        return gj.path(lambda x, s: spline(x, s, y), np.zeros(40), [1e4, 1e4]).num_evals

    # Rounding decides where one draw's test ends, so many are taken.
    with jax.enable_x64(False):
        draws = np.random.default_rng(1).normal(size=(256, 40))
        first, second = np.array(jax.vmap(counts)(draws)).T
    with_the_shortest_check = 35
    assert np.mean(second > with_the_shortest_check) > 0.9
    assert np.median(second / first) < 0.5


@pytest.mark.parametrize(
    "method",
    [optax.sgd(0.08), long(gj.accelerated_graal()), long(gj.fast_graal(1e-3, memory=4))],
    ids=["sgd", "accelerated_graal", "fast_graal"],
)
def test_other_methods(method):
    result = ridge_path(method=method, tol=1e-7)
    assert result.converged.all()
    np.testing.assert_allclose(result.params, ridge_solutions(X, Y, STRENGTHS), atol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("method", [optax.sgd(0.08), None], ids=["sgd", "default"])
def test_cross_validation_under_jit_vmap_and_grad(method):
    folds = X.reshape(2, 20, 6), Y.reshape(2, 20)

    def error(solve, strengths, targets):
        paths = jax.vmap(solve, (0, 0, None))(folds[0], targets, strengths)
        return jnp.sum((paths @ X.T - Y) ** 2)

    def ours(X, y, strengths):
        return gj.path(ridge, ZEROS, strengths, args=(X, y), method=method, tol=1e-11).params

    inputs = RNG.permutation(STRENGTHS), folds[1]
    found, expected = (
        jax.jit(jax.value_and_grad(functools.partial(error, solve), (0, 1)))(*inputs)
        for solve in (ours, ridge_solutions)
    )
    jax.tree.map(functools.partial(np.testing.assert_allclose, rtol=1e-6), found, expected)


@pytest.mark.long
def test_the_derivative_in_a_lasso_strength():
    def solve(strengths):
        centre = jnp.array([1.0, -3.0])
        result = gj.path(
            lambda x: jnp.sum((x - centre) ** 2) / 2, ZEROS[:2], strengths, prox=gj.prox.l1
        )
        return result.params, result.value.sum()

    @jax.jit
    def both_modes(strengths):
        forward = jax.linearize(solve, strengths)[1]
        reverse = jax.linear_transpose(lambda change: forward(change)[1], strengths)
        return forward(jnp.ones(3))[0], reverse(1.0)[0]

    change, gradient = both_modes(np.array([0.5, 4.0, 2.0]))
    np.testing.assert_allclose(change, [[-1, 1], [0, 0], [0, 1]], atol=1e-9)
    np.testing.assert_allclose(gradient, [3, 0, 1])


def test_the_bar_counts_members(capsys):
    jax.block_until_ready(ridge_path(method=optax.sgd(0.08), tol=1e-3, progress=True))
    jax.effects_barrier()
    assert "12/12" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"strengths": []}, "1-D array"),
        ({"strengths": 0.1}, "1-D array"),
        ({"strengths": np.ones((2, 2))}, "jax.vmap"),
        ({"strengths": [1j]}, "real numbers"),
        ({"strengths": ["weak"]}, "must hold numbers"),
        ({"fun": squares}, r"fun\(params, \*args, strength\)"),
        ({"prox": gj.prox.l1}, "function of the strength.*does not fit its signature"),
        ({"fun": squares, "prox": gj.prox.elastic_net}, "strength alone.*lambda"),
        ({"fun": squares, "prox": gj.prox.l1, "strengths": [1, -1]}, "non-negative"),
        ({"fun": squares, "prox": lambda s: s}, "function from a strength"),
        ({"max_evals": 0}, "at least 1"),
    ],
)
def test_bad_input(changes, message):
    call = {"fun": ridge, "x0": ZEROS, "strengths": STRENGTHS, "args": (X, Y)} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        gj.path(**call)


def test_the_plot():
    result = ridge_path(np.append(STRENGTHS[:0:-1], np.inf))
    ax = gj.plot.path(result, np.append(STRENGTHS[:0:-1], 20.0), names=list("abcdef"))
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(lines["c"].get_xdata()[:-1], STRENGTHS[1:])
    np.testing.assert_array_equal(lines["c"].get_ydata(), [*result.params[-2::-1, 2], np.nan])
    assert lines["not converged"].get_xdata().tolist() == [20.0]
    assert ax.get_xscale() == "log"
    with pytest.raises(ValueError, match="strengths given to"):
        gj.plot.path(result, STRENGTHS[1:])
    with pytest.raises(ValueError, match="1 labels for 6"):
        gj.plot.path(result, STRENGTHS, names=["a"])
