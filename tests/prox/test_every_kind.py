"""What must hold of every operator: its pickles, its derivatives, and the facts that it states."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from support import assert_trees_equal

from graal_jax import prox
from graal_jax.base.formats import RECORDS
from graal_jax.prox.chains import Stage


def halve(x, stepsize):
    return x / (1 + stepsize)


EVERY_KIND = [
    prox.l1(0.1),
    prox.elastic_net(0.1, (1, 2)),
    prox.group_lasso(1.0),
    prox.group_lasso(1.0, axis=1),
    prox.group_lasso([1, 2], [[0, 1], [1, 0]]),
    prox.pinball(0.3, 2.0),
    prox.box((None, 0), (1, None)),
    prox.non_negative(),
    prox.simplex(),
    prox.simplex(2, axis=0),
    prox.l2_ball(),
    prox.non_negative_l1(0.1),
    prox.l1_ball(),
    prox.halfspace(1, 0),
    prox.affine(np.eye(3, 4), 1),
    prox.affine(np.ones(4), 1),
    prox.affine([[1, 2]], [[3, 4]]),
    prox.box_section(0, (1, None), 1, 2),
    prox.nuclear_norm(1),
    prox.psd_cone(),
    prox.per_leaf(prox.simplex(axis=1)),
    prox.custom(halve),
    prox.custom(halve, separable=True),
]


every_kind = pytest.mark.parametrize("operator", EVERY_KIND, ids=lambda operator: operator.name)


def test_no_operator_is_missing_from_the_list():
    kinds = {kind for kind in RECORDS.values() if issubclass(kind, prox.Prox)}
    made_of_others = {RECORDS[f"prox.{tag}"] for tag in ("chain", "sum", "of", "opaque")}
    assert kinds - made_of_others == set(map(type, EVERY_KIND))


@every_kind
def test_every_prox_pickles_and_needs_no_rank_promotion(operator):
    copy, x = pickle.loads(pickle.dumps(operator)), np.array([[3.0, -1], [0.5, 2]])
    if operator.name != "custom":  # JAX compares the functions of a Partial by identity
        assert jax.tree.structure(copy) == jax.tree.structure(operator)
    assert repr(copy) == repr(operator)
    with jax.numpy_rank_promotion("raise"):
        use = jax.jit(lambda given: (given(x), given.penalty(x)))
        assert_trees_equal(use(copy), use(operator))


def test_a_pickle_names_only_tags_and_holds_no_labels():
    strengths = pd.Series([1.0, 2.0], ["a", "b"])
    lasso = prox.l1(strengths)
    whole = prox.per_leaf([lasso.of(np.eye(2)) + prox.box((0, 1), None), *EVERY_KIND])
    assert [axis.owner for axis in whole.labelled_axes] == ["strength"]
    content = pickle.dumps(whole)
    assert b"pandas" not in content
    assert b"graal_jax.prox" not in content
    assert repr(pickle.loads(content)) == repr(whole)


@every_kind
def test_the_derivatives_are_right_and_the_stated_facts_hold(operator):
    @jax.jit
    def measured(x, amounts):
        def apply(x):
            return operator.apply(x, operator.block_means(amounts))

        jacobian = jax.jacfwd(apply)(x).reshape(4, 4)
        return apply(x), jacobian, operator.penalty(apply(x))

    rng, nudge = np.random.default_rng(0), 1e-6
    for size in np.geomspace(0.1, 10, 12):
        x, direction = size * rng.normal(size=(2, 2, 2))
        stepsizes = rng.uniform(0.1, 1, (2, 2))
        landing, jacobian, penalty = map(np.asarray, measured(x, stepsizes))
        ahead, behind = (measured(x + t * direction, stepsizes)[0] for t in (nudge, -nudge))
        change = np.ravel(ahead - behind) / (2 * nudge)
        np.testing.assert_allclose(jacobian @ direction.ravel(), change, atol=1e-6 * size)

        if operator.is_constraint:
            assert penalty == 0
        if operator.is_finite:
            np.testing.assert_allclose(measured(x, 0 * stepsizes)[0], x, atol=1e-12)
        if operator.is_scale_free or operator.stage == Stage.LASSO:
            np.testing.assert_allclose(measured(7 * x, 7 * stepsizes)[0], 7 * landing, atol=1e-9)
        if operator.stage in (Stage.LASSO, Stage.RIDGE, Stage.SEPARABLE, Stage.BOX):
            np.testing.assert_array_equal(jacobian, np.diag(np.diag(jacobian)))
        if not operator.is_oblique:
            np.testing.assert_allclose(jacobian, jacobian.T, atol=1e-9)
