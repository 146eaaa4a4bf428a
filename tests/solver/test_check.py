"""What the check refuses and what it passes, against the references of the robustness suite."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import long

import graal_jax as gj
from benchmarks.robustness import catalogue, deceptive, no_answer
from benchmarks.robustness.cases import attempt


def outcomes(family, dtype, seeds):
    names = [f"{family}/{dtype.__name__}/{seed}" for seed in seeds]
    return {name: attempt(catalogue.build(name)) for name in names}


@pytest.mark.parametrize(
    ("family", "dtype", "seeds"),
    [
        ("one-label", np.float32, range(8)),
        long("one-label", np.float64, range(8)),
        long("separable", np.float32, range(4)),
        long("unequal-masses", np.float64, range(4)),
        long("unbounded-programs", np.float32, range(20)),
        long("unbounded-programs", np.float64, range(20)),
        long("empty-programs", np.float32, range(20)),
        long("rounded-totals", np.float32, range(1, 30, 3)),
        long("rays-of-minimisers", np.float32, range(12)),
        long("faint-ridges", np.float32, range(12)),
        long("transports", np.float32, range(8)),
        long("saddles", np.float32, range(12)),
        long("padded-factors", np.float64, range(30)),
        long("totals-and-a-year", np.float32, range(6)),
        long("zero-counts", np.float64, [2000016]),  # its tail overflows when reversed
        long("absent-class", np.float32, [3000015]),  # some entries are exactly 0
        long("rays-of-minimisers", np.float32, [3000011, 3000047]),  # its strides shrink slowly
        long("transports", np.float32, [3000004, 3000007]),  # rounding tilts the flat direction
        long("one-label-lasso", np.float32, [4000038]),  # its last strides are short
        long("derivatives", np.float32, [4000069]),  # its ridge is one rounding of the Hessian
        long("operators-from-a-fit", np.float32, [6000035, 6000042]),  # a box with a sum is widened
        long("walls", np.float32, [2000104, 2000166]),  # they look like tails
        long("random-shapes", np.float32, [2000300]),  # it gains a few floors
        long("derivatives-through-chains", np.float32, range(3)),
    ],
    indirect=["dtype"],
)
def test_the_verdict_is_the_true_one(family, dtype, seeds):
    assert not [name for name, found in outcomes(family, dtype, seeds).items() if found.failed]


@pytest.mark.parametrize(
    ("family", "seeds", "least_right"),
    [
        ("raw-years", range(1, 30, 2), 0),
        long("raw-times", range(20), 12),
        long("squared-integers", range(4), 0),
        long("lines-in-time", range(10), 0),
        long("growth", range(10), 0),
        long("derivatives-in-valleys", range(20), 0),
        long("derivatives-on-kinks", range(30), 15),
        long("derivatives-on-bounds", range(20), 6),
        long("derivatives-on-rows", range(2, 20), 8),
        long("derivatives-in-valleys", [3000009], 0),
        long("operators", [5000270], 0),
        long("weak-saddles", [0, 1, 236, 335, 4000010], 0),
        long("raw-years", range(2000001, 2000200, 2), 0),
        long("zero-counts", [2000053], 0),
        long("growth", [2000028], 0),
        long("transports", [2000033], 0),
        long("costs-in-many-units", [2000062, 2000074, 2000077], 0),
    ],
)
def test_what_float32_cannot_solve_gets_no_false_verdict(family, seeds, least_right, float32):
    found = outcomes(family, float32, seeds)
    assert not [name for name, outcome in found.items() if outcome.false_success]
    assert sum(not outcome.failed for outcome in found.values()) >= least_right


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["derivatives-at-ties/float64/3000045", "operators/float64/5000270"]
)
def test_what_float64_cannot_solve_gets_no_false_verdict(name):
    assert not attempt(catalogue.build(name)).false_success


@pytest.mark.long
def test_a_weak_negative_curvature_is_found_where_the_gradient_is_0():
    for seed in range(30):
        result = catalogue.build(f"weak-saddles/float64/{seed}").solve(max_evals=100)
        assert not result.converged, seed


def test_a_valley_beyond_the_dtype_is_named(float32):
    result = catalogue.build("raw-years/float32/1").solve()
    assert result.status == gj.Status.STALLED
    assert "Centre" in result.message
    assert len(result.message) < 250


@given(st.integers(0, 2**16), st.floats(-3, 3))
def test_a_restart_from_a_refused_answer_is_refused_too(seed, decades):
    """No history is needed: here the tail is long behind the start."""
    fun, x0, (X, signs), *_ = no_answer.one_label(np.random.default_rng(seed))
    with jax.enable_x64(False):
        args = (10**decades * X).astype("f4"), signs.astype("f4")
        first = gj.minimize(fun, x0.astype("f4"), args=args)
        again = gj.minimize(fun, first.params, args=args)
    assert not first.converged
    assert not again.converged


@pytest.mark.long
def test_other_methods_and_drivers_need_its_consent_too(float32):
    saddle = catalogue.build("saddles/float32/0")
    stuck = gj.minimize(saddle.fun, saddle.x0, args=saddle.args, method=gj.accelerated_graal())
    assert stuck.status == gj.Status.STALLED
    assert "saddle" in stuck.message
    valley = catalogue.build("raw-years/float32/1")
    swept = gj.sweep(
        valley.fun, valley.x0, args=valley.args, initial_stepsizes=[1e-20, 1.0], num_evals=300
    )
    assert not swept.converged.any()


@pytest.mark.long
def test_without_float64_a_flat_direction_leaves_doubt(float32):
    def from_the_host(w, X, y):
        def both(w, X, y):
            residuals = X @ w - y
            return np.mean(residuals**2), 2 * X.T @ residuals / np.float32(len(y))

        return jax.pure_callback(both, (jnp.zeros(()), w), w, X, y)

    valley = catalogue.build("raw-years/float32/1")
    X, y = valley.args
    assert not gj.minimize(from_the_host, valley.x0, args=(X, y), gradient="returned").converged
    centred = np.vander((X[:, 1] - 2007) / 10, 4).astype("f4")
    assert gj.minimize(from_the_host, valley.x0, args=(centred, y), gradient="returned").converged


@pytest.mark.long
def test_a_tol_does_not_make_a_distant_set_empty(float32):
    assert catalogue.build("lines-in-time/float32/0").solve(tol=1e-3).status != gj.Status.INFEASIBLE
    assert catalogue.build("contradictory-rows/float32/0").solve(tol=1e-3).params


@pytest.mark.long
def test_the_top_of_a_grid_does_not_mind_a_column_of_years(float32):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = np.column_stack([rng.integers(2015, 2025, 300), rng.normal(size=300), np.ones(300)])
        spreads = X.std(axis=0)
        signs = np.sign((X[:, 0] - 2020) / 3 + rng.logistic(size=300))
        labels = signs > 0
        top = np.abs(X[:, :2].T @ (labels - labels.mean()) / spreads[:2]).max() / 300
        grid = gj.strength_grid(
            no_answer.logistic,
            np.zeros(3),
            args=(X, signs),
            prox=lambda strength, spreads=spreads: gj.prox.l1(strength * spreads),
        )
        np.testing.assert_allclose(grid[0], top, rtol=1e-3)


@pytest.mark.long
def test_at_a_degenerate_bound_only_the_value_has_a_derivative(float32):
    X = np.random.default_rng(0).normal(size=(50, 4)).astype("f4")

    def fit(y):
        result = gj.minimize(deceptive.squares, np.zeros(4), args=(X, y), prox=gj.prox.box(0.0))
        return result.params, result.value

    y = X @ np.float32([1, 2, 0, 0])
    _, (of_params, of_value) = jax.jit(lambda y: jax.jvp(fit, (y,), (X[:, 2],)))(y)
    assert np.isnan(of_params).all()
    np.testing.assert_allclose(of_value, 0, atol=1e-4)
