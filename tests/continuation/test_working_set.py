"""Wide lasso paths, and the objectives that read only some columns."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import enet_path

import graal_jax as gj
from graal_jax.continuation import prediction, working_set
from graal_jax.continuation.columns import Products
from graal_jax.solver.objective import Objective, objective_of

RNG = np.random.default_rng(0)
X = RNG.normal(size=(30, 600))
Y = X[:, :5] @ RNG.normal(size=5) + 0.3 * RNG.normal(size=30)
SCALES = RNG.uniform(0.5, 2, 600)

READERS = {
    "plain": lambda w: X @ w,
    "transposed": lambda w: w @ X.T,
    "split": lambda w: X[:, 5:] @ jnp.split(w, [5])[1],
    "with an intercept": lambda w: X[:, 1:] @ w[1:] + w[0],
    "classes": lambda w: X[:, :300] @ w.reshape(300, 2),
    "jitted": jax.jit(lambda w: jnp.einsum("ij,j->i", X - X.mean(0), w)),
    "twice": lambda w: X @ w + X[::-1] @ w + X @ w**2 + w @ w,
}


@pytest.mark.long
@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_a_few_columns_give_the_same_value_and_gradient(reader):
    def fun(w):
        return jnp.sum(jax.nn.softplus(reader(w)))

    used = np.isin(np.arange(600), [0, 7, 8, 311, 599])
    point = np.where(used, np.linspace(-1, 2, 600), 0)

    @jax.jit
    def narrow(point):
        reading = Products(fun, point)
        blocks = reading.blocks(used, 8)
        return jax.value_and_grad(reading.value)(point, blocks), blocks

    (value, gradient), blocks = narrow(point)
    assert blocks
    assert all(block.columns.size == 30 * 8 for block in blocks)
    expected = jax.jit(jax.value_and_grad(fun))(point)
    np.testing.assert_allclose(value, expected[0])
    np.testing.assert_allclose(gradient[used], expected[1][used])


@pytest.mark.long
@pytest.mark.parametrize("name", ["plain", "transposed", "with an intercept", "classes", "twice"])
def test_a_returned_gradient_is_the_same_from_a_few_columns(name):
    both = jax.value_and_grad(lambda w: jnp.sum(jnp.cosh(READERS[name](w) / 9)))
    used = np.isin(np.arange(600), [0, 7, 8, 311, 599])
    point = np.where(used, np.linspace(-1, 2, 600), 0)

    @jax.jit
    def narrow(point):
        reading = Products(both, point)
        blocks = reading.blocks(used, 8)
        return reading.value(point, blocks), blocks

    (value, gradient), blocks = narrow(point)
    assert [block.columns.size for block in blocks] == [30 * 8] * (1 + (name == "twice"))
    expected = jax.jit(both)(point)
    np.testing.assert_allclose(value, expected[0])
    np.testing.assert_allclose(gradient[used], expected[1][used])


def shrunk(w):
    return jax.lax.while_loop(lambda v: ~(v @ v < 1), lambda v: v / 2, w)


INDIRECT = {
    "loop": shrunk,
    "loop behind a rule": jax.custom_jvp(shrunk),
    "callback": lambda w: jax.pure_callback(np.asarray_chkfinite, w, w),
    "nan_to_num": jnp.nan_to_num,
    "positive part": lambda w: jnp.where(w > 0, w, 0),
    "cumsum": jnp.cumsum,
    "repeated": lambda w: jnp.repeat(w[:75], 8),
}
INDIRECT["loop behind a rule"].defjvps(lambda tangent, *_: tangent)


@pytest.mark.parametrize("operand", INDIRECT.values(), ids=INDIRECT)
def test_an_operand_that_is_computed_gets_no_working_set(operand):
    objective = Objective(
        lambda w: (jnp.sum((X @ operand(w)) ** 2), None), gj.prox.l1(0.1), "reverse", None
    )
    assert not working_set.applies(objective, jnp.zeros(600))


def test_to_take_the_columns_computes_nothing_from_the_parameters():
    seen = []

    def host(w):
        seen.append(w)
        return w

    reading = Products(lambda w: jnp.sum(X @ w + X @ jax.pure_callback(host, w, w)), jnp.zeros(600))
    (block,) = reading.blocks(np.arange(600) == 3, 8)
    assert block.positions[0] == 3
    assert not seen


def test_a_matrix_may_have_more_columns_than_there_are_unknowns():
    def fun(w):
        return jnp.sum((jnp.ones((600, 4800)) @ jnp.repeat(w, 8) - 1) ** 2)

    shapes = jax.eval_shape(lambda: gj.path(fun, np.zeros(600), [1.0, 0.1], prox=gj.prox.l1))
    assert shapes.params.shape == (2, 600)


@pytest.mark.parametrize(
    ("prox", "features", "applies"),
    [
        (gj.prox.l1(0.1), X, True),
        (gj.prox.elastic_net(0.1, SCALES), X, True),
        (gj.prox.l1(0.1), np.ones((601, 600)), False),
        (gj.prox.non_negative(), X, False),
        (None, X, False),
    ],
)
def test_which_problems_get_working_sets(prox, features, applies):
    objective = Objective(lambda w: (jnp.sum((features @ w) ** 2), None), prox, "reverse", None)
    assert working_set.applies(objective, jnp.zeros(600)) == applies


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def assert_is_scikit_learns(share, **options):
    strengths = np.abs(Y @ X).max() / len(Y) / share * np.logspace(0, -2, 15)
    _, expected, _ = enet_path(X, Y, l1_ratio=share, alphas=strengths, tol=1e-13, max_iter=10**6)
    result = gj.path(squares, np.zeros(600), strengths, args=(X, Y), **options)
    assert result.converged.all()
    np.testing.assert_allclose(result.params, expected.T, atol=1e-6)
    np.testing.assert_array_equal(result.params[1:] != 0, expected.T[1:] != 0)


@pytest.mark.long
def test_a_wide_lasso_path_to_a_tolerance_is_scikit_learns():
    assert_is_scikit_learns(1.0, prox=gj.prox.l1, tol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("share", [1.0, 0.02])
def test_a_wide_elastic_net_path_is_scikit_learns(share):
    """With a small share of lasso, the variables outgrow any working set."""
    shares = np.array([share, 1 - share])
    assert_is_scikit_learns(share, prox=lambda s: gj.prox.elastic_net(*(s * shares)))


@pytest.mark.long
def test_a_wide_path_of_an_objective_that_drops_nan_is_scikit_learns():
    def fun(w):
        return squares(jnp.nan_to_num(w), X, Y)

    strengths, expected, _ = enet_path(X, Y, l1_ratio=1, alphas=6, eps=0.05, tol=1e-13)
    result = gj.path(fun, np.zeros(600), strengths, prox=gj.prox.l1, tol=1e-9)
    assert result.converged.all()
    np.testing.assert_allclose(result.params, expected.T, atol=1e-6)


def looped_squares(w, X, y):
    residual = X @ w - y
    _, halved = jax.lax.while_loop(
        lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, residual)
    )
    return jnp.mean(halved * residual)


def squares_and_gradient(w, X, y):
    residual = X @ w - y
    return jnp.mean(residual**2) / 2, X.T @ residual / len(y)


@pytest.mark.long
@pytest.mark.parametrize(
    ("mode", "fun"), [("forward", looped_squares), ("returned", squares_and_gradient)]
)
def test_working_sets_serve_the_other_modes_of_gradient(mode, fun):
    objective = objective_of(lambda w: fun(w, X, Y), jnp.zeros(600), gj.prox.l1(0.1), False, mode)
    assert working_set.applies(objective, jnp.zeros(600))
    strengths, expected, _ = enet_path(
        X, Y, l1_ratio=1, alphas=15, eps=1e-2, tol=1e-13, max_iter=10**6
    )
    options = {"args": (X, Y), "prox": gj.prox.l1, "tol": 1e-9}
    result = gj.path(fun, np.zeros(600), strengths, gradient=mode, **options)
    assert result.converged.all()
    np.testing.assert_allclose(result.params, expected.T, atol=1e-6)
    checks = 2 * len(strengths) * (mode == "returned")
    usual = gj.path(squares, np.zeros(600), strengths, **options).num_evals.sum()
    np.testing.assert_allclose(result.num_evals.sum(), usual + checks, rtol=0.1)


@pytest.mark.long
def test_a_wide_logistic_path_with_an_intercept_is_optimal_in_all_variables(float32):
    problem = gj.problems.logistic_regression(X * SCALES, Y > 0.5, intercept=True)
    strengths = np.array([0.3, 0.01, 0.1, 0.003])  # long jumps, which need several sets

    def prox(strength):
        return gj.prox.per_leaf({"coef": gj.prox.l1(strength), "intercept": None})

    result = gj.path(problem.fun, problem.x0, strengths, args=problem.args, prox=prox)
    assert result.converged.all()
    gradient = jax.jit(jax.vmap(jax.grad(problem)))(result.params)
    signs = np.sign(result.params["coef"])
    pulls = gradient["coef"] / strengths[:, None]
    assert np.abs(pulls).max() <= 1.001
    np.testing.assert_allclose(pulls[signs != 0], -signs[signs != 0], atol=1e-3)
    assert np.abs(gradient["intercept"]).max() < 1e-5


@functools.cache
def path_and_cold_solve(shift):
    """Shifting the rows changes only the rounding."""
    strengths = np.abs(Y @ X).max() / len(Y) * np.logspace(0, -3, 16)
    args = np.roll(X, shift, axis=0), np.roll(Y, shift)
    path = gj.path(squares, np.zeros(600), strengths, args=args, prox=gj.prox.l1)
    return path, gj.minimize(squares, np.zeros(600), args=args, prox=gj.prox.l1(strengths[-1]))


@pytest.mark.long
def test_a_wide_path_in_float32_ends_at_the_value_of_a_cold_solve(float32):
    path, cold = path_and_cold_solve(0)
    assert path.converged.all()
    np.testing.assert_allclose(path.value[-1], cold.value, rtol=1e-5)


@pytest.mark.long
@pytest.mark.xfail(
    strict=True, reason="In some orders of the rows, one member takes 4 times its usual 70 or so."
)
def test_a_working_set_stops_at_the_noise_of_float32(float32):
    for shift in range(12):
        path, cold = path_and_cold_solve(shift)
        assert path.num_evals.max() < cold.num_evals


@pytest.mark.parametrize("axis", [lambda s: s, np.log], ids=["linear", "logarithmic"])
def test_a_polynomial_path_is_predicted_exactly(axis):
    def solution(strength):
        return jnp.array([axis(strength) ** 3, 5 - axis(strength), 2.0])

    trend, extended = prediction.init(jnp.zeros(3)), jax.jit(prediction.extended)
    for strength in (9.0, 7.5, 7.0, 5.0, 4.5):
        trend = extended(trend, jnp.asarray(strength), solution(strength))
    guess = jax.jit(lambda t: prediction.predicted(t, jnp.asarray(3.0), has_kinks=False))(trend)
    np.testing.assert_allclose(guess, solution(3.0))
