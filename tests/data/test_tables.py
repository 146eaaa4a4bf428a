"""Tables, masks and wide integers reach a function unharmed, or raise an error that names them."""

import datetime
import functools
from decimal import Decimal

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
from support import long

import graal_jax as gj
from graal_jax.drivers.inputs import checked_inputs

AGE, CITY = [1.0, 2.0, 4.0, 3.0, 6.0, 5.0], list("ababba")
DESIGN = np.column_stack([AGE, np.equal(CITY, "a"), np.equal(CITY, "b")])
TRUTH = np.array([0.5, 1.0, 2.0])
Y = DESIGN @ TRUTH
DUMMIES = pd.get_dummies(pd.DataFrame({"age": AGE, "city": CITY}))
POLARS = pl.DataFrame({"age": AGE, "a": DESIGN[:, 1] > 0, "b": DESIGN[:, 2].astype(np.uint8)})
DAYS = [datetime.date(2024, 1, day) for day in range(1, 7)]


def squares(w, features, y):
    return jnp.mean((features @ w - y) ** 2) / 2


# Tables are read before any method sees them, and gradient descent to a `tol` compiles fastest.
minimize = functools.partial(gj.minimize, method=gj.gd(0.1), tol=1e-5)
DRIVERS = {
    "minimize": minimize,
    "run": functools.partial(
        gj.run, num_evals=3000, method=gj.agd(0.05), tol=1e-5, prox=gj.prox.non_negative()
    ),
    "sweep": functools.partial(
        gj.sweep, num_evals=3000, method=gj.gd, tol=1e-5, initial_stepsizes=[0.1]
    ),
}
TABLES = {
    "dummies": DUMMIES,
    "nullable": DUMMIES.convert_dtypes(),
    "objects": DUMMIES.to_numpy(),
    "categories": DUMMIES.astype({"age": "category"}),
    "decimals": DUMMIES.assign(age=list(map(Decimal, AGE))),
    "partly sparse": DUMMIES.astype({"city_a": pd.SparseDtype(bool, False)}),
    "polars": POLARS,
    "polars decimals": POLARS.cast({"age": pl.Decimal(10, 2)}),
    "polars int128": POLARS.cast({"age": pl.Int128}),
    "nothing masked": np.ma.array(DESIGN),
}


@pytest.mark.parametrize("driver", ["minimize", long("run"), long("sweep")])
def test_every_table_gives_the_answer_in_every_driver(driver, float32):
    for table in TABLES.values():
        result = DRIVERS[driver](squares, np.zeros(3), args=(table, pl.Series(Y)))
        np.testing.assert_allclose(result.params.ravel(), TRUTH, atol=1e-3)


@pytest.mark.parametrize("form", TABLES)
def test_problems_and_custom_proxes_take_the_same_tables(form):
    problem = gj.problems.least_squares(TABLES[form], pd.Series(Y).convert_dtypes())
    np.testing.assert_array_equal(problem.args[0], DESIGN, strict=True)
    shift = gj.prox.custom(lambda x, t, table: x + table, args=TABLES[form])
    np.testing.assert_array_equal(shift(np.zeros((6, 3))), DESIGN)


SPOILT = {
    "text": (pd.DataFrame({"age": AGE, "bad": CITY}), "'bad'"),
    "digits": (pd.DataFrame({"age": AGE, "bad": list("123456")}), "'bad'"),
    "dates": (pd.DataFrame({"age": AGE, "bad": pd.to_datetime(DAYS)}), "'bad'"),
    "durations": (pd.DataFrame({"age": AGE, "bad": pd.to_timedelta(AGE)}), "'bad'"),
    "NA": (pd.DataFrame({"age": AGE, "bad": pd.array([1, None] * 3)}), r"\[1, 1\].*'bad'"),
    "no category": (pd.DataFrame({"age": AGE, "bad": pd.Categorical([1, None] * 3)}), "'bad'"),
    "stray text": (pd.DataFrame({"age": AGE, "bad": [1, 2, "?"] * 2}), r"\[2, 1\].*'bad'"),
    "huge": (pd.DataFrame({"age": AGE, "bad": 1e40}), "'bad', too large for float32"),
    "polars text": (pl.DataFrame({"age": AGE, "bad": CITY}), "'bad'"),
    "polars dates": (pl.DataFrame({"age": AGE, "bad": DAYS}), "'bad'"),
    "polars lists": (pl.DataFrame({"age": AGE, "bad": [[1]] * 6}), "'bad'"),
    "polars null": (pl.DataFrame({"age": AGE, "bad": [True, None] * 3}), r"\[1, 1\].*'bad'"),
    "lazy": (POLARS.lazy(), "collect"),
    "masked": (np.ma.masked_equal(DESIGN, 4), r"\[2, 0\]"),
    "masked rows": (list(np.ma.masked_equal(DESIGN, 4)), "masked"),
    "NumPy dates": (np.array(DAYS, "datetime64[D]")[:, None], "datetime64"),
}


@pytest.mark.parametrize(("table", "cause"), SPOILT.values(), ids=SPOILT)
def test_a_bad_table_is_named_with_its_column(table, cause, float32):
    for driver in DRIVERS.values():
        with pytest.raises((TypeError, ValueError), match=rf"`args\[0\].*{cause}"):
            driver(squares, np.zeros(3), args=(table, Y))
    with pytest.raises((TypeError, ValueError), match=f"`features`.*{cause}"):
        gj.problems.huber_regression(table, Y)


def test_a_mask_is_noticed_once_the_program_is_compiled(float32):
    assert minimize(squares, np.zeros(3), args=(DESIGN, Y)).converged
    with pytest.raises(ValueError, match=r"`args\[1\]` has 1 missing, masked"):
        minimize(squares, np.zeros(3), args=(DESIGN, np.ma.masked_equal(Y, Y[0])))


LARGE = 10**9 * np.arange(1, 6)


@pytest.mark.parametrize(
    "data",
    [
        LARGE,
        -LARGE,
        LARGE.astype(np.uint64),
        LARGE[-1],
        pd.Series(LARGE, dtype="Int64"),
        pl.DataFrame({"n": LARGE}),
        scipy.sparse.csr_array(LARGE[None]),
    ],
    ids=["array", "negative", "unsigned", "scalar", "nullable", "polars", "sparse"],
)
def test_integers_never_wrap_round(data, float32):
    with pytest.raises(ValueError, match=r"`args\[0\]\['n'\]` holds .* too large for u?int32"):
        gj.minimize(lambda w, data: w**2, 0.0, args={"n": data})


def test_problems_and_starts_take_large_integers_as_floats(float32):
    problem = gj.problems.poisson_regression(LARGE[:, None], LARGE, sample_weight=LARGE)
    np.testing.assert_allclose(problem.args[0][:, 0], LARGE)
    np.testing.assert_allclose(problem.args[1], LARGE)
    np.testing.assert_allclose(problem.args[2], LARGE / LARGE.sum(), rtol=1e-6)
    np.testing.assert_allclose(checked_inputs(jnp.sum, LARGE, (), None).x0, LARGE)
    with pytest.raises(ValueError, match=r"`problems\[0\].args\[0\]` holds"):
        gj.problems.stack([gj.problems.Problem(jnp.dot, np.zeros(5), args=(LARGE,))])


@pytest.mark.parametrize("start", [np.ma.masked_equal([1.0, 2.0], 2), pl.Series([1.0, None])])
def test_a_start_with_a_gap_is_refused(start):
    with pytest.raises(ValueError, match=r"`x0\['w'\]` has 1 missing"):
        gj.minimize(jnp.sum, {"w": start})


def test_indices_labels_and_plain_nan_reach_the_function_as_they_are():
    def fun(means, groups, names, y):
        seen = ~jnp.isnan(y) & (names != "skip")
        return jnp.sum(jnp.where(seen, means[groups] - y, 0) ** 2)

    groups, y = pd.Series([0, 0, 1, 1, 1], dtype="Int64"), pd.Series([1, 3, 5, np.nan, 99])
    result = minimize(fun, np.zeros(2), args=(groups, pd.Series([*"aaaa", "skip"]), y), tol=1e-7)
    np.testing.assert_allclose(result.params, [2, 5], atol=1e-6)


def test_text_that_is_used_as_numbers_is_named():
    with pytest.raises(TypeError, match=r"text .* `args\[1\]` \(the column 'city'\)"):
        gj.minimize(squares, np.zeros(3), args=(DESIGN, pl.Series("city", CITY)))


TWO_DAYS = [DAYS[0], DAYS[1], None] * 2


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(pd.to_datetime(TWO_DAYS)),
        pd.Series(pd.to_datetime(TWO_DAYS, utc=True)),
        list(pd.to_datetime(TWO_DAYS)),
        np.array(TWO_DAYS, "datetime64[D]"),
        pl.Series(TWO_DAYS),
        pl.DataFrame({"label": ["a", "b", None] * 2}),
        pl.Series([0, 1, None] * 2),
    ],
)
def test_a_missing_label_is_no_class(labels):
    with pytest.raises(ValueError, match=r"`labels` has missing entries .* index 2"):
        gj.problems.softmax_regression(DESIGN, labels)
    problem = gj.problems.logistic_regression(DESIGN, labels, sample_weight=[1, 1, 0] * 2)
    assert problem.args[1][:2].tolist() == [-1, 1]
