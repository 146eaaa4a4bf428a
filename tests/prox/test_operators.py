"""The proximal operators against their definition, and solves with them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, MultiTaskLasso

import graal_jax as gj
from benchmarks import losses
from graal_jax import prox

WEIGHTS, GROUPS = np.array([0.0, 0.5, 1.0, 2.0]), np.array([0, 1, 0, 1])


def inside(feasible):
    return 0.0 if feasible else np.inf


# Each operator with its function h, written out in NumPy.
DEFINITIONS = {
    "l1": (prox.l1(WEIGHTS), lambda x: WEIGHTS @ abs(x)),
    "elastic_net": (
        prox.elastic_net(0.3, WEIGHTS),
        lambda x: 0.3 * sum(abs(x)) + WEIGHTS @ x**2 / 2,
    ),
    "pinball": (prox.pinball(0.3, 2), lambda x: 2 * sum(np.maximum(0.3 * x, -0.7 * x))),
    "one group": (prox.group_lasso(2), lambda x: 2 * np.linalg.norm(x)),
    "labelled groups": (
        prox.group_lasso([1, 3], GROUPS),
        lambda x: np.hypot(*x[::2]) + 3 * np.hypot(*x[1::2]),
    ),
    "box": (prox.box(-1, WEIGHTS), lambda x: inside(np.all((x >= -1) & (x <= WEIGHTS)))),
    "non_negative": (prox.non_negative(), lambda x: inside(np.all(x >= 0))),
    "simplex": (prox.simplex(2), lambda x: inside(np.all(x >= 0) and abs(sum(x) - 2) < 1e-12)),
    "l2_ball": (prox.l2_ball(1.5), lambda x: inside(np.linalg.norm(x) <= 1.5 + 1e-12)),
    "custom": (
        prox.custom(lambda x, t, c: x / (1 + t * c), lambda x, c: c * x @ x / 2, args=3.0),
        lambda x: 1.5 * x @ x,
    ),
}
apply = jax.jit(lambda operator, x, t=1.0: operator(x, t))
value = jax.jit(lambda operator, x: operator.value(x))


@pytest.mark.parametrize(("operator", "h"), DEFINITIONS.values(), ids=DEFINITIONS.keys())
@given(seed=st.integers(0, 10_000), stepsize=st.floats(1e-3, 10), size=st.floats(0.01, 100))
def test_the_move_is_a_subgradient_at_the_landing_point(operator, h, seed, stepsize, size):
    x, *others = size * np.random.default_rng(seed).normal(size=(20, 4))
    landing = np.asarray(apply(operator, x, stepsize))
    for point in (x, landing):
        assert float(value(operator, point)) == pytest.approx(h(point))
    for other in others:
        for near in (other, landing + 1e-3 * other):
            feasible = np.asarray(apply(operator, near, 0.0))
            support = h(landing) + (x - landing) @ (feasible - landing) / stepsize
            assert support - 1e-7 * (1 + size**2) <= h(feasible) < np.inf


def test_trees_axes_and_complex_numbers():
    params = {"w": jnp.array([[3.0, 4.0], [0.3, 0.4]]), "b": jnp.array([-2.0])}
    rows = prox.per_leaf({"w": prox.group_lasso(1, axis=1), "b": None})
    np.testing.assert_allclose(apply(rows, params)["w"], [[2.4, 3.2], [0, 0]])
    assert (apply(rows, params)["b"], value(rows, params)) == (-2, 5.5)
    assert apply(prox.l1({"w": 0, "b": 0.5}), params)["b"] == -1.5
    assert apply(prox.box({"w": 0, "b": -1}, 1), params)["b"] == -1
    np.testing.assert_allclose(apply(prox.simplex(axis=1), params["w"]), [[0, 1], [0.45, 0.55]])
    assert sum(leaf.sum() for leaf in apply(prox.simplex(), params).values()) == pytest.approx(1)
    np.testing.assert_allclose(apply(prox.l1(1), np.array([3 + 4j, 0.5j])), [2.4 + 3.2j, 0])


def test_a_far_point_projects_onto_the_simplex_in_float32(float32):
    np.testing.assert_array_equal(apply(prox.simplex(), np.array([1e9, 1e9, 0])), [0.5, 0.5, 0])


METHODS = {"no-memory": gj.fast_graal(), "memory": gj.fast_graal(memory=10)}


@pytest.fixture(params=METHODS)
def method(request):
    return METHODS[request.param]


def regression(rows=30, columns=8):
    rng = np.random.default_rng(1)
    return rng.normal(size=(rows, columns)) + 0.5, rng.normal(size=rows)


@pytest.mark.long
def test_a_wide_elastic_net_and_a_group_lasso_match_scikit_learn(method):
    wide = regression(10, 25)
    tasks = regression()[0], np.random.default_rng(2).normal(size=(30, 3))
    expected = (
        ElasticNet(0.1, fit_intercept=False, tol=1e-14, max_iter=10**5).fit(*wide).coef_,
        MultiTaskLasso(0.25, fit_intercept=False, tol=1e-14).fit(*tasks).coef_.T,
    )

    def fun(w):
        return losses.least_squares(w[0], *wide) + 3 * losses.least_squares(w[1], *tasks)

    both = prox.per_leaf((prox.elastic_net(0.05, 0.05), prox.group_lasso(0.25, axis=1)))
    result = gj.minimize(fun, (np.ones(25), np.ones((8, 3))), prox=both, method=method)
    for ours, theirs in zip(result.params, expected, strict=True):
        assert 0 < np.count_nonzero(theirs) < theirs.size
        np.testing.assert_array_equal(ours == 0, theirs == 0)
        np.testing.assert_allclose(ours, theirs, atol=1e-7)
    assert result.converged


# Each set, with its bounds and constraints for SciPy.
SETS = {
    "box": (prox.box(-0.1, 0.07), [(-0.1, 0.07)] * 8, ()),
    "simplex": (prox.simplex(), [(0, 1)] * 8, {"type": "eq", "fun": lambda w: sum(w) - 1}),
    "ball": (prox.l2_ball(0.1), None, {"type": "ineq", "fun": lambda w: 0.01 - w @ w}),
}


# A metric treats the simplex in another way than the other two, so there it is solved alone.
@pytest.mark.long
@pytest.mark.parametrize(
    ("memory", "names"),
    [(0, ["box", "simplex", "ball"]), (10, ["box", "ball"]), (10, ["simplex"])],
    ids=str,
)
def test_only_feasible_points_are_evaluated_even_from_an_infeasible_start(memory, names, float32):
    features, targets = regression()
    result = gj.run(
        lambda parts: sum(losses.least_squares(w, features, targets) for w in parts.values()),
        dict.fromkeys(names, 50.0 * np.arange(8)),
        prox=prox.per_leaf({name: SETS[name][0] for name in names}),
        method=gj.fast_graal(memory=memory),
        num_evals=1000,
        record=lambda parts, _: parts,
    )
    assert result.converged
    for name in names:
        points = np.vstack([result.trace.record[name], result.params[name]])
        if name == "box":
            assert np.float32(-0.1) == points.min() < points.max() == np.float32(0.07)
        elif name == "simplex":
            assert points.min() == 0
            np.testing.assert_allclose(points.sum(axis=1), 1, atol=1e-5)
        else:
            assert np.linalg.norm(points, axis=1).max() <= 0.1 * (1 + 1e-5)
        _, bounds, constraints = SETS[name]
        expected = scipy.optimize.minimize(
            lambda w: np.mean((features @ w - targets) ** 2) / 2,
            np.zeros(8),
            method="SLSQP",
            bounds=bounds,
            constraints=constraints,
            tol=1e-14,
        ).x
        np.testing.assert_allclose(result.params[name], expected, atol=1e-4)


CENTRES = np.array([[1.0, -0.2], [1e4, 1e4], [0.0, 0.0], [1.0, 1.0], [3.0, 0.1]])


@functools.partial(jax.jit, static_argnums=0)
def lassos_from_their_centres(method, strengths, tol):
    def solve(centre, scale, strength):
        return gj.minimize(
            lambda x: scale * jnp.sum((x - centre) ** 2) / 2,
            centre,
            prox=prox.l1(scale * strength),
            method=method,
            tol=None if tol is None else tol * scale,
        )

    return jax.vmap(solve)(CENTRES, np.array([1, 1, 1, 1e-8, 1e8]), strengths)


@pytest.mark.long
@pytest.mark.parametrize("tol", [None, 1e-3])
def test_a_start_where_the_smooth_part_is_flat_is_not_convergence(method, tol):
    strengths = np.array([0.5, 0.5, 0.5, 5, 0.5])
    result = lassos_from_their_centres(method, strengths, tol)
    assert result.converged.all()
    expected = np.sign(CENTRES) * np.maximum(abs(CENTRES) - strengths[:, None], 0)
    np.testing.assert_allclose(result.params, expected, atol=tol or 1e-7)
    np.testing.assert_array_equal(result.params == 0, expected == 0)


@pytest.mark.long
def test_a_traced_negative_strength_gives_a_status(method):
    result = lassos_from_their_centres(method, -np.ones(5), None)
    np.testing.assert_array_equal(result.status, gj.Status.NON_FINITE)


@pytest.mark.long
def test_an_operator_that_rounds_away_short_steps_near_the_origin(method, float32):
    def towards_one(x, t):
        return 1 + jnp.sign(x - 1) * jnp.maximum(jnp.abs(x - 1) - t, 0)

    def fun(x):
        return jnp.sum((x - np.array([1.2, 4.0])) ** 2)

    operator = prox.custom(towards_one, lambda x: jnp.sum(jnp.abs(x - 1)))
    for start in (0.0, 1e-10):
        result = gj.minimize(fun, np.full(2, start), prox=operator, method=method)
        assert result.converged
        np.testing.assert_allclose(result.params, [1, 3.5], atol=1e-4)


@pytest.mark.long
def test_variables_of_any_size_in_a_box(method, float32):
    def fun(x, size):
        return jnp.sum(np.array([1, 10, 30]) * (x / size - np.array([0.3, -0.2, 2.0])) ** 2)

    for size in (1e-8, 1.0, 1e8):
        result = gj.minimize(fun, np.zeros(3), args=size, prox=prox.box(0, size), method=method)
        assert result.converged
        np.testing.assert_allclose(result.params / size, [0.3, 0, 1], atol=1e-4)


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (optax.adam(0.1), "cannot use a `prox`"),
        (optax.lbfgs(), "cannot use a `prox`"),
        (optax.chain(optax.clip(1.0), gj.accelerated_graal()), "cannot use a `prox`"),
        (optax.masked(gj.fast_graal(), (True, False)), "per_leaf"),
    ],
)
def test_a_method_that_would_ignore_the_prox_raises(method, message):
    with pytest.raises(ValueError, match=message):
        gj.minimize(lambda x: x[0] * x[1], (1.0, 1.0), prox=prox.l1(0.1), method=method)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (functools.partial(prox.l1, -1), "`strength` must be non-negative"),
        (functools.partial(prox.l1, "big"), "real numbers"),
        (functools.partial(prox.l1, [1.0, 2.0]), "does not fit shape"),
        (functools.partial(prox.l1, {"w": 1.0}), "a tree like the parameters"),
        (functools.partial(prox.box, 1, 0), "box is empty"),
        (functools.partial(prox.box, np.nan), "box is empty"),
        (functools.partial(prox.simplex, 0), "`total` must be positive"),
        (functools.partial(prox.l2_ball, -1), "`radius` must be non-negative"),
        (functools.partial(prox.group_lasso, 1, ["a", "b", "a"]), "np.unique"),
        (functools.partial(prox.group_lasso, 1, [0, 1]), "a label for each entry"),
        (functools.partial(prox.group_lasso, [1, 2, 3], [0, 1, 1]), "3 entries for 2 groups"),
        (functools.partial(prox.per_leaf, {"w": 0.1}), "tree of proxes"),
        (functools.partial(prox.per_leaf, {"w": None}), "Name every part"),
        (functools.partial(prox.custom, lambda x, t: x[0]), "must return the shapes"),
    ],
)
def test_bad_settings(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()(jnp.ones(3))
