"""Data in every usual form gives the same problem, and bad data an error that names the cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from graal_jax import problems

X = np.arange(12.0).reshape(6, 2)
BITS = np.array([0, 1, 1, 0, 1, 0])
WORDS = np.array(["no", "yes"])[BITS]
logistic, softmax = problems.logistic_regression, problems.softmax_regression


def assert_same_args(problem, expected):
    for ours, theirs in zip(problem.args, expected.args, strict=True):
        np.testing.assert_array_equal(ours, theirs, strict=True)


LABELS = {
    "signs": 2 * BITS - 1,
    "one_two": BITS + 1,
    "floats": BITS / 2,
    "booleans": BITS > 0,
    "strings": WORDS,
    "list": WORDS.tolist(),
    "jax": jnp.asarray(BITS),
    "column": BITS[:, None],
    "series": pd.Series(WORDS),
    "categorical": pd.Series(WORDS, dtype="category"),
    "nullable": pd.Series(BITS > 0, dtype="boolean"),
    "frame": pd.DataFrame({"label": WORDS}),
}


@pytest.mark.parametrize("factory", [logistic, softmax])
@pytest.mark.parametrize("form", LABELS)
def test_every_coding_of_labels_gives_the_same_problem(factory, form):
    assert_same_args(factory(X, LABELS[form]), factory(X, BITS))


def test_classes_set_the_order_and_may_be_absent_from_the_labels():
    assert_same_args(logistic(X, WORDS, classes=["yes", "no"]), logistic(X, 1 - BITS))
    np.testing.assert_array_equal(logistic(X, np.ones(6), classes=[0, 1]).args[1], 1)
    problem = softmax(X, WORDS, classes=["yes", "maybe", "no"])
    assert problem.x0.shape == (2, 3)
    np.testing.assert_array_equal(problem.args[1], 2 - 2 * BITS)


FEATURES = {
    "list": X.tolist(),
    "integers": X.astype(int),
    "jax": jnp.asarray(X),
    "frame": pd.DataFrame(X),
    "mixed_frame": pd.DataFrame(X).astype({0: "Int64"}),
    "masked": np.ma.array(X),
}


@pytest.mark.parametrize("form", FEATURES)
def test_every_container_of_features_gives_the_same_problem(form):
    problem = problems.least_squares(FEATURES[form], pd.Series(BITS), sample_weight=[2] * 6)
    assert_same_args(problem, problems.least_squares(X, BITS))


@pytest.mark.parametrize("narrow", [np.float32, np.float16, jnp.bfloat16])
@pytest.mark.parametrize("factory", [problems.least_squares, logistic, softmax])
def test_narrow_data_gives_float32_with_x64_on(factory, narrow):
    problem = factory(
        X.astype(narrow), BITS, l2=np.float64(1), sample_weight=X[:, 1], intercept=True
    )
    arrays = jax.tree.leaves((problem, problem(problem.x0), problem.l0, problem.solution))
    assert {array.dtype for array in arrays} == {np.dtype(np.float32)}


def spoil(array, index, entry):
    spoilt = np.array(array, float)
    spoilt[index] = entry
    return spoilt


HOLE = spoil(X, (4, 1), np.nan)
ERRORS = [
    (lambda: logistic(HOLE, BITS), r"`features` holds NaN or inf in 1 .* \[4, 1\]"),
    (lambda: logistic(scipy.sparse.csr_array(HOLE), BITS), r"`features` holds NaN .* \[4, 1\]"),
    (lambda: logistic(pd.DataFrame(HOLE).astype("Int64"), BITS), "`features` holds NaN"),
    (lambda: logistic(np.ma.masked_equal(X, 3), BITS), r"`features` holds NaN .* \[1, 1\]"),
    (lambda: logistic(pd.DataFrame({"a": BITS, "b": WORDS}), BITS), r"\['b'\] are not numeric"),
    (lambda: logistic(X * 1j, BITS), "real numbers.*complex"),
    (lambda: logistic(X[:, 0], BITS), r"reshape\(-1, 1\)"),
    (lambda: logistic(X[:0], BITS[:0]), "at least one row"),
    (lambda: logistic(X, BITS[:5]), r"`labels` .* shape \(6,\), but its shape is \(5,\)"),
    (lambda: logistic(X, spoil(BITS, 2, np.nan)), "missing entries .* index 2"),
    (lambda: logistic(X, ["a", "b", None, "a", "a", "b"]), "missing entries .* index 2"),
    (lambda: logistic(X, ["a", "a", np.nan, "a", "a", "a"]), "missing entries .* index 2"),
    (lambda: logistic(X, pd.Series([True, None] * 3, dtype="boolean")), "missing entries"),
    (lambda: logistic(X, np.ma.masked_equal(BITS, 1)), "missing"),
    (lambda: logistic(X, ["a", 1] * 3), "mixes the types"),
    (lambda: logistic(X, np.ones(6)), "only the class 1.0"),
    (lambda: logistic(X, np.arange(6)), "softmax_regression"),
    (lambda: logistic(X, WORDS, classes=["no", "si"]), r"\['yes'\], which `classes` does not"),
    (lambda: logistic(X, BITS, classes=[1, 1]), "distinct"),
    (lambda: logistic(X, BITS, l2=-1), "`l2` must be non-negative"),
    (lambda: logistic(X, BITS, l2=[1, 2]), "`l2` must be one"),
    (lambda: logistic(X, BITS, intercept="no"), "`intercept` must be one of"),
    (lambda: logistic(X, BITS, sample_weight=-BITS), "`sample_weight` must not be negative"),
    (lambda: logistic(X, BITS, sample_weight=0 * BITS), "zero everywhere"),
    (lambda: logistic(X, BITS, sample_weight=[1, 2]), "`sample_weight` must have one entry"),
    (lambda: softmax(X, np.eye(2)[BITS]), "argmax"),
    (lambda: softmax(X, X[:, 0] / 7), "least_squares"),
    (lambda: softmax(X, BITS, cubic=np.nan), "`cubic`"),
    (lambda: problems.least_squares(X, spoil(BITS, 3, np.inf)), r"`targets` holds NaN .* \[3\]"),
    (lambda: problems.least_squares(X, WORDS), "`targets` must be an array of real numbers"),
    (lambda: problems.least_squares(X, X), "`targets` must have one entry"),
    (lambda: problems.least_squares(np.float32(X), 1e50 * BITS), "too large for float32"),
    (lambda: problems.poisson_regression(X, -BITS), "`counts` must not be negative.*entry 1"),
    (lambda: problems.huber_regression(X, BITS, delta=0), "`delta` must be positive"),
    (lambda: problems.log_sum_exp(X, BITS, smoothing=0), "`smoothing` must be positive"),
    (lambda: problems.quadratic(X), "square"),
    (lambda: problems.quadratic([[1, 1], [0, 1]]), "not symmetric"),
    (lambda: problems.quadratic([[1, 2], [2, 1]]), "semidefinite"),
    (lambda: problems.quadratic(-scipy.sparse.eye_array(3)), "semidefinite"),
    (lambda: problems.quadratic([1, -1]), "not convex"),
    (lambda: problems.quadratic([1, 1], [1]), "`linear` must have one entry"),
    (lambda: problems.norm_power(2, 1), "must exceed 1"),
    (lambda: problems.worst_case(0), "`dimension` must be at least 1"),
    (lambda: problems.Problem(jnp.dot, X, args=X), r"args=\(data,\)"),
    (lambda: problems.Problem(jnp.sum, X, l0=1.0), "both or neither"),
]


@pytest.mark.parametrize(("build", "message"), ERRORS, ids=[message for _, message in ERRORS])
def test_bad_input_names_its_cause(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        build()


def test_a_jax_matrix_is_not_copied_and_is_checked_under_jit():
    matrix, spoilt = jnp.asarray(X), jnp.asarray(HOLE)
    assert logistic(matrix, BITS).args[0] is matrix
    with pytest.raises(ValueError, match="`features` holds NaN"):
        jax.jit(lambda l2: logistic(spoilt, BITS, l2=l2))(1.0)


def test_a_problem_with_labels_keeps_the_order_of_its_classes():
    X, labels = np.eye(3), ["rye", "oat", "wheat"]
    softmax = problems.softmax_regression(X, labels)
    assert softmax.classes.tolist() == softmax.replace(name="x").classes.tolist() == sorted(labels)
    assert problems.softmax_regression(X, labels, classes=labels).classes.tolist() == labels
    assert problems.logistic_regression(X, [7, 2, 7]).classes.tolist() == [2, 7]
    assert problems.least_squares(X, [7, 2, 7]).classes is None
