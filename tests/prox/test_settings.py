"""The ways to write a prox's settings, and the rule on units."""

import importlib

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_trees_equal

import graal_jax as gj
from graal_jax import prox

PAIRS = [(None, 1), (0, None)]
POINTS = np.array([[5.0, 5.0], [-5.0, -5.0]])
BOXES = {
    "lists": prox.box([None, 0], [1, None]),
    "pairs": prox.box(*zip(*PAIRS, strict=True)),
    "object arrays": prox.box(*np.array(PAIRS).T),
    "mixed": prox.box((None, np.int64(0)), np.array([1, np.inf])),
    "series": prox.box(pd.Series([-np.inf, 0]), [1, None]),
    "JAX scalars": prox.box([None, jnp.zeros(())], (jnp.ones(()), None)),
}


@pytest.mark.parametrize("form", BOXES)
def test_bounds_for_each_entry(form):
    np.testing.assert_array_equal(jax.vmap(BOXES[form])(POINTS), [[1, 5], [-5, 0]])


@pytest.mark.long
def test_scipys_pairs_in_a_solve():
    options = {"prox": BOXES["pairs"], "method": gj.adgd(), "tol": 1e-9}
    result = gj.minimize(lambda x: jnp.sum((x - POINTS[0]) ** 2), [0, 0], **options)
    assert result.converged
    np.testing.assert_allclose(result.params, [1, 5])


def test_many_bounds_are_two_inputs():
    assert len(jax.tree.leaves(prox.box(*zip(*PAIRS * 500, strict=True)))) == 2


def test_bounds_for_each_leaf():
    low, high = POINTS[1], POINTS[0]
    params = {"a": low, "b": low}
    assert_trees_equal(prox.box({"a": None, "b": 0.0})(params), {"a": low, "b": np.zeros(2)})
    nested = prox.box({"a": (None, 0), "b": [-1, -2]}, {"a": None, "b": 3})
    assert_trees_equal(nested(params), {"a": np.array([-5, 0]), "b": np.array([-1, -2])})
    matrix = prox.box([[None, 0], [1, 2]], np.array([[-1, 1], [2, 3]]))
    np.testing.assert_array_equal(matrix(np.full((2, 2), -5)), [[-5, 0], [1, 2]])
    for kind in (tuple, list):
        clipped = prox.box(kind([None, 0]), kind([1, 2]))(kind([high, low]))
        assert_trees_equal(clipped, kind([np.ones(2), np.zeros(2)]))
    assert prox.box({"a": 0, "b": None})({"a": -1.0, "b": None}) == {"a": 0, "b": None}


def test_a_tuple_of_strengths_follows_the_parameters():
    strengths, x = prox.l1((1, 2)), POINTS[0]
    assert_trees_equal(strengths((x, x)), (x - 1, x - 2))
    np.testing.assert_array_equal(strengths(x), [4, 3])
    np.testing.assert_array_equal(prox.group_lasso((1, 2), [0, 1])(x), [4, 3])
    np.testing.assert_array_equal(jax.jit(lambda s: prox.l1((s, 2))(x))(1.0), [4, 3])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.box((None, 2), (0, 1)), "box is empty"),
        (lambda: prox.box({"a": None, "b": 2}, 1), "box is empty"),
        (lambda: prox.box((0, 0), (1, 1, None)), "do not match"),
        (lambda: prox.box({"a": 0}, {"b": 1}), "do not match"),
        (lambda: prox.box([(0, 1)] * 3)(np.ones(3)), r"box\(\*zip\(\*pairs\)\)"),
        (lambda: prox.box((0, 0))({"a": 1.0, "b": 1.0}), "a tree like the parameters"),
        (lambda: prox.l1((1, None))(np.ones(2)), "applies to one array"),
        (lambda: prox.l1(np.ma.masked_equal([1, 2], 2)), "`strength` has 1 missing"),
    ],
)
def test_settings_that_do_not_fit(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_operators_with_the_same_settings_differ_in_structure():
    for first, second in [
        (prox.l1(1.0), prox.non_negative_l1(1.0)),
        (prox.simplex(axis=0), prox.simplex(axis=1)),
        (prox.simplex(), prox.l2_ball()),
    ]:
        assert jax.tree.structure(first) != jax.tree.structure(second)


def test_tracing_reaches_every_function_of_the_user():
    def trace(function, *examples, args=()):
        seen.append([example.shape for example in examples])
        return jax.tree_util.Partial(lambda *values: function(*values, *args))

    def ridge(separable):
        operator, penalty = lambda x, t, c: x / (1 + c * t), lambda x, c: c * jnp.sum(x**2) / 2
        return prox.custom(operator, penalty, args=2.0, separable=separable)

    lasso, seen = prox.l1(0.1), []
    whole = prox.per_leaf([ridge(False), ridge(True) + prox.box(0, 0.2), lasso, None])
    x = [jnp.ones(size) for size in (2, 3, 4, 5)]
    traced = whole.traced(trace, jax.eval_shape(lambda: x))
    assert seen == [[(2,), ()], [(2,)], [(3,), (3,)], [(3,)]]
    assert traced.proxes[2] is lasso
    assert_trees_equal((traced(x), traced.penalty(x)), (whole(x), whole.penalty(x)))


def test_a_ball_pickled_by_the_first_release_still_couples_its_entries():
    ball = object.__new__(prox.Prox)
    old = importlib.import_module("graal_jax._operators")
    rule = old.Rule("l2_ball", old._ball_operator, None)
    ball.__setstate__({"_rule": rule, "_settings": (1.0,)})
    np.testing.assert_array_equal(ball.block_means(jnp.array([1.0, 3.0])), [2, 2])


@pytest.mark.long
def test_a_separable_operator_in_wild_units(float32):
    def shrink(x, stepsize, strength):
        return jnp.sign(x) * jnp.maximum(jnp.abs(x) - stepsize * strength, 0)

    def penalty(x, strength):
        return jnp.sum(strength * jnp.abs(x))

    hessian, answer = np.eye(4) + 0.5, np.array([2.0, -1.0, 0.0, 3.0])
    linear = hessian @ answer + np.array([1, -1, 0.3, 1])

    def fun(x, units):
        return x / units @ (hessian @ (x / units) / 2 - linear)

    for units in (np.ones(4), np.array([1e-6, 1e5, 1e2, 1e-2])):
        operator = prox.custom(shrink, penalty, args=1 / units, separable=True)
        result = gj.minimize(fun, np.zeros(4), args=units, prox=operator)
        assert result.converged
        assert result.num_evals < 100
        np.testing.assert_allclose(result.params / units, answer, atol=2e-3)
        assert result.params[2] == 0
