"""`a + b`, `prox.of(map)` and `pinball` as operators."""

import pickle

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse
from support import optax_loop

import graal_jax as gj

P = gj.prox
GROUPS = np.array([0, 0, 1, 1, 1, 2])
apply = jax.jit(lambda prox, x, stepsize: prox(x, stepsize))
value = jax.jit(lambda prox, x: prox.value(x))


def pinball(u, q):
    return cp.sum(cp.maximum(q * u, (q - 1) * u))


# Each prox, with its penalty and constraints for CVXPY.
CLOSED_FORMS = {
    "pinball": (P.pinball(0.8, 1.5), lambda u: (1.5 * pinball(u, 0.8), [])),
    "hinge": (P.pinball(1.0), lambda u: (cp.sum(cp.pos(u)), [])),
    "l1 and a box": (
        P.l1(0.7) + P.box(-0.5, 2),
        lambda u: (0.7 * cp.norm1(u), [u >= -0.5, u <= 2]),
    ),
    "a box away from 0, and l1": (
        P.box(1, 2) + P.l1(0.7),
        lambda u: (0.7 * cp.norm1(u), [u >= 1, u <= 2]),
    ),
    "two boxes": (P.non_negative() + P.box(-1, 1), lambda u: (0, [u >= 0, u <= 1])),
    "four parts": (
        sum([P.elastic_net(0.2, 2.0), P.box(None, 0.3), P.pinball(0.1), P.l1(0.1)]),
        lambda u: (0.3 * cp.norm1(u) + cp.sum_squares(u) + pinball(u, 0.1), [u <= 0.3]),
    ),
    "sparse groups": (
        P.group_lasso(0.6, GROUPS) + P.l1(0.4),
        lambda u: (0.4 * cp.norm1(u) + 0.6 * sum(cp.norm(u[g == GROUPS]) for g in range(3)), []),
    ),
    "a ball": (
        P.l2_ball(1.0) + P.non_negative_l1(0.3) + P.elastic_net(0.0, 1.0),
        lambda u: (0.3 * cp.sum(u) + cp.sum_squares(u) / 2, [u >= 0, cp.norm(u) <= 1]),
    ),
}


@pytest.mark.parametrize("name", CLOSED_FORMS)
@given(seed=st.integers(0, 2**16))
def test_a_closed_form_is_the_proximal_point_that_clarabel_finds(name, seed):
    rng, u = np.random.default_rng(seed), cp.Variable(6)
    x, stepsize = 3 * rng.normal(size=6), rng.uniform(0.1, 3)
    prox, posed = CLOSED_FORMS[name]
    penalty, constraints = posed(u)
    problem = cp.Problem(cp.Minimize(stepsize * penalty + cp.sum_squares(u - x) / 2), constraints)
    problem.solve("CLARABEL")
    ours = np.asarray(apply(prox, x, stepsize))
    np.testing.assert_allclose(ours, u.value, atol=2e-3)
    total = stepsize * float(value(prox, ours)) + np.sum((ours - x) ** 2) / 2
    np.testing.assert_allclose(total, problem.value, rtol=1e-6)


def test_a_closed_form_works_in_your_own_loop():
    centre, prox = np.array([3.0, 0.2, -2.0]), P.l1(0.5) + P.box(-1.0, 2.0)
    fun, opt = (lambda x: jnp.sum((x - centre) ** 2) / 2), gj.fast_graal()
    params, state, _ = optax_loop(opt, fun, jnp.zeros(3), 100, prox=prox)
    np.testing.assert_allclose(gj.eval_params(state, params), [2, 0, -1], atol=1e-6)


def test_traced_boxes_with_no_common_point_give_nan():
    clipped = jax.jit(jax.vmap(lambda low: (P.box(0.0, 1.0) + P.box(low, 3.0))(jnp.zeros(2))))
    np.testing.assert_array_equal(clipped(jnp.array([0.5, 2.0])), [[0.5, 0.5], [np.nan, np.nan]])


def squares(x):
    return jnp.sum(x**2)


X0 = np.ones(3)
USES = {
    "a call": lambda prox: prox(X0),
    "a loop": lambda prox: optax_loop(gj.guarded_lbfgs(), squares, jnp.ones(3), 2, prox=prox),
    "run": lambda prox: gj.run(squares, X0, num_evals=3, prox=prox),
    "sweep": lambda prox: gj.sweep(squares, X0, num_evals=3, initial_stepsizes=[1], prox=prox),
    "compare": lambda prox: gj.compare(squares, X0, num_evals=3, prox=prox),
    "strength_grid": lambda prox: gj.strength_grid(squares, X0, prox=lambda _: prox),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "prox",
    [
        P.l1(1.0).of(jnp.diff),
        P.simplex() + P.box(0, 0.5),
        P.elastic_net(1, 1) + P.elastic_net(1, 1),
    ],
    ids=["a map", "two sets", "two nets"],
)
def test_where_there_is_no_closed_form_the_error_says_what_to_do(use, prox):
    with pytest.raises(TypeError, match=r"only as `prox=` of `gj\.minimize`, `gj\.path`"):
        USES[use](prox)


def test_the_value_goes_through_every_kind_of_map():
    x, matrix = np.array([1.0, -2.0, 4.0]), np.array([[1.0, 1, 0], [0, 2, 0]])
    for given_as in matrix, matrix.tolist(), sparse.csr_array(matrix), lambda x: matrix @ x:
        assert P.l1(2.0).of(given_as).value(x) == 10
    assert P.l1(2.0).of(matrix).value({"a": x[:1], "b": x[1:]}) == 10
    assert P.l1(1.0).of(matrix).value(np.c_[x, x]) == 10
    assert P.l1(1.0).of(jnp.diff).of(matrix).value(x) == 3
    assert (P.l1(1.0) + P.box(3, 3).of(jnp.sum)).value(x) == 7
    assert (P.l1(1.0) + P.box(0, 2).of(np.ones(3))).value(x) == np.inf


def test_sums_and_maps_pickle():
    prox = P.l1(0.5) + P.box(-1, 5) + P.pinball(0.3).of(np.eye(3)[:2]) + P.l1(1.0).of(squares)
    x = np.array([1.0, -1.0, 2.0])
    np.testing.assert_allclose(pickle.loads(pickle.dumps(prox)).value(x), 2 + 1 + 6)
    chain = pickle.loads(pickle.dumps(P.l1(0.5) + P.box(0, 1)))
    np.testing.assert_array_equal(chain(x), [0.5, 0, 1])


@pytest.mark.parametrize(
    ("make", "error", "phrase"),
    [
        (lambda: P.pinball(90), ValueError, "between 0 and 1"),
        (lambda: P.pinball(0.5, -1.0), ValueError, "non-negative"),
        (lambda: P.l1(1.0).of(2.0), ValueError, "a matrix, one row of it, or a function"),
        (lambda: P.l1(1.0).of(P.box(0, 1)), TypeError, "add them"),
        (lambda: P.l1(1.0).of(np.array([[np.nan, 1]])), ValueError, "NaN or inf"),
        (lambda: P.l1(1.0).of(np.eye(2)).value(X0), ValueError, "2 columns, but there are 3"),
        (lambda: P.l1(1.0) + 1.0, TypeError, "unsupported operand"),
    ],
)
def test_what_is_refused(make, error, phrase):
    with pytest.raises(error, match=phrase):
        make()
