"""`gj.scipy_method` keeps SciPy's protocol. All problems have three variables, to compile once."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special
from scipy.optimize import rosen, rosen_der

import graal_jax as gj
from graal_jax.scipy_bridge.differences import Differences

START = np.array([-1.2, 1.0, 0.5])


@pytest.fixture(autouse=True)
def _without_x64(float32):
    """JAX's default, under which the method must still work in float64."""


def solve(fun=rosen, x0=START, **options):
    return optimize.minimize(fun, x0, method=gj.scipy_method, **options)


class Spy:
    """Notes each point, and then spoils the array that it was given."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        assert type(x) is np.ndarray
        assert x.dtype == np.float64
        assert not jax.config.jax_enable_x64
        self.points.append(x.copy())
        output = self.function(x.copy(), *args)
        x[:] = np.nan
        return output


def least_squares(seed, decades, offset):
    rng = np.random.default_rng(seed)
    units = 10 ** (decades * rng.uniform(-1, 1, 3))
    X = np.column_stack([np.ones(30), rng.normal(size=(30, 2)) + offset]) * units
    y = X @ (rng.uniform(1, 2, 3) / units) + 0.1 * rng.normal(size=30)
    return X, y, units


def squares(w, X, y):
    return np.sum((X @ w - y) ** 2)


@pytest.mark.parametrize("form", ["function", "pair", "absent"])
def test_each_form_of_jac_with_args_and_true_counts(form):
    def value(x, shift):
        return rosen(x - shift)

    jac = Spy(lambda x, shift: rosen_der(x - shift))
    fun = Spy((lambda *a: (value(*a), jac(*a))) if form == "pair" else value)
    result = solve(fun, args=(2.0,), jac={"function": jac, "pair": True, "absent": None}[form])
    assert isinstance(result, optimize.OptimizeResult)
    assert (result.success, result.status) == (True, 0)
    np.testing.assert_allclose(result.x, 3, rtol=1e-7)
    np.testing.assert_allclose(result.jac, rosen_der(result.x - 2), atol=1e-9)
    assert result.fun == value(result.x, 2.0)
    assert result.nfev == len(fun.points)
    assert form == "absent" or result.njev == len(jac.points)


@given(seed=st.integers(0, 1000), decades=st.floats(0, 6), offset=st.sampled_from([0, 3, 100]))
def test_least_squares_in_raw_units_without_a_gradient(seed, decades, offset):
    X, y, units = least_squares(seed, decades, offset)
    result = solve(squares, np.zeros(3), args=(X, y))
    assert result.success
    np.testing.assert_allclose(result.x * units, np.linalg.lstsq(X / units, y)[0], atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("has_jac", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_no_call_is_outside_the_bounds(seed, has_jac):
    X, y, units = least_squares(seed, 4, 3)
    lower, upper = np.array([-np.inf, 0.1, 2.5]), np.array([np.inf, 0.9, np.inf])
    bounds = optimize.Bounds(lower / units, upper / units)
    pairs = [(None, None), (bounds.lb[1], bounds.ub[1]), (bounds.lb[2], None)]
    fun, jac = Spy(squares), (lambda w, X, y: 2 * X.T @ (X @ w - y)) if has_jac else None
    result = solve(fun, np.zeros(3), args=(X, y), jac=jac, bounds=pairs if seed else bounds)
    assert result.success
    assert np.all((bounds.lb <= fun.points) & (fun.points <= bounds.ub))
    expected = optimize.lsq_linear(X / units, y, (lower, upper), method="bvls").x
    np.testing.assert_allclose(result.x * units, expected, atol=1e-6)
    np.testing.assert_array_equal(result.x == bounds.lb, expected == lower)


@pytest.mark.parametrize("units", [[1e20] * 3, [1, 1, 1e16], [1e-12, 1e25, 1]])
def test_a_vast_unit_is_not_taken_for_a_flat_objective(units):
    result = solve(lambda x: 1 + np.sum((x / units - 1) ** 2), np.zeros(3))
    assert result.success
    np.testing.assert_allclose(result.x, units, rtol=1e-6)


def test_an_idle_variable_and_a_level_floor_stay_where_they_are():
    result = solve(lambda x: np.cosh(x[0] - 2) + max(abs(x[1]) - 3, 0) ** 2)
    assert result.success
    np.testing.assert_allclose(result.x, [2, *START[1:]], rtol=1e-6)


def test_fixed_variables_and_a_bound_for_all():
    fun = Spy(rosen)
    result = solve(fun, bounds=[(None, None), (1, 1), (0, 5)], x0=[2, 0, 3])
    assert result.success
    np.testing.assert_allclose(result.x, 1, rtol=1e-7)
    assert all(point[1] == 1 for point in fun.points)
    fixed = solve(bounds=optimize.Bounds(2, 2))
    assert (fixed.success, list(fixed.x), fixed.nfev) == (True, [2, 2, 2], 1)


@pytest.mark.parametrize("jac", [rosen_der, None])
def test_limits(jac):
    for most in (1, 2, 9, 40):
        fun = Spy(rosen)
        result = solve(fun, jac=jac, options={"maxfun": most})
        assert (result.success, result.status) == (False, 1)
        assert "maxfun" in result.message
        assert result.nfev == len(fun.points) <= most
        assert result.fun == rosen(result.x) <= rosen(START)
    for most in (0, 5):
        result = solve(jac=jac, options={"maxiter": most})
        assert (result.success, result.status, result.nit) == (False, 1, most)
        assert "maxiter" in result.message


@pytest.mark.long
def test_tol_bounds_the_gradient():
    loose, tight = (solve(jac=rosen_der, tol=tol) for tol in (1e-2, 1e-10))
    assert loose.success
    assert tight.success
    assert np.linalg.norm(rosen_der(tight.x)) <= 1e-10 < np.linalg.norm(rosen_der(loose.x)) <= 1e-2


def test_both_forms_of_callback_and_stopping():
    plain, seen = Spy(lambda x: None), []
    result = solve(jac=rosen_der, callback=plain)
    assert result.success
    assert len(plain.points) == result.nit
    np.testing.assert_array_equal(plain.points[-1], result.x)

    def stop(intermediate_result):
        seen.append(intermediate_result)
        if len(seen) == 4:
            raise StopIteration

    result = solve(jac=rosen_der, callback=stop)
    assert (result.success, result.status, result.nit) == (False, 99, 4)
    assert [each.fun for each in seen] == [rosen(x) for x in plain.points[:4]]
    np.testing.assert_array_equal(result.x, seen[-1].x)


@pytest.mark.parametrize("kind", [ZeroDivisionError, KeyboardInterrupt, StopIteration])
def test_exceptions_pass_through(kind):
    error = kind()

    def fun(x):
        if rosen(x) < 1:
            raise error
        return rosen(x)

    with pytest.raises(kind) as caught:
        solve(fun)
    assert caught.value is error
    assert not jax.config.jax_enable_x64


def test_failures_are_the_drivers_own():
    def ending(fun, **options):
        result = solve(fun, **options)
        assert not result.success
        return result.message

    assert "NaN or infinite" in ending(lambda x: np.nan)
    assert "no minimiser" in ending(lambda x: np.logaddexp(0, -x).sum())
    for wrong in (lambda x: -rosen_der(x), lambda x: rosen_der(x) + 0.1, lambda x: 0 * x):
        assert "disagrees with the values" in ending(rosen, jac=wrong, options={"maxiter": 100})


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: np.sum((x - 1) ** 4), lambda x: 4 * (x - 1) ** 3),
        (lambda x: np.abs(x - 1).sum(), lambda x: np.sign(x - 1)),
        (lambda x: special.huber(1e-6, x - 1).sum(), lambda x: np.clip(x - 1, -1e-6, 1e-6)),
        (lambda x: round(rosen(x), 5), rosen_der),
        (lambda x: rosen(x) + 1e-6 * np.sin(1e12 * x).sum(), rosen_der),
        (lambda x: (rosen(x) + 1e9) - 1e9, rosen_der),
        (
            lambda x: float(rosen(x.astype(np.float32))) + 1e-3 * x @ x,
            lambda x: rosen_der(x) + x / 500,
        ),
    ],
    ids=["quartic", "kinks", "huber", "rounded", "noisy", "cancelling", "partly float32"],
)
def test_bends_and_noise_are_not_blamed_on_the_gradient(fun, jac):
    for most in (1, 10, 100):
        assert "disagrees" not in solve(fun, jac=jac, options={"maxiter": most}).message


@pytest.mark.long
def test_an_objective_in_float32_is_judged_as_such():
    result = solve(lambda x: jnp.sum(jnp.cosh(jnp.asarray(x) - 2)))
    assert result.success
    np.testing.assert_allclose(result.x, 2, atol=1e-3)


def test_basinhopping_finds_the_global_minimum_and_compiles_nothing_more():
    def wells(x):
        return np.sum((x**2 - 1) ** 2 + 0.3 * x)

    def listen(event, *_, **__):
        events.append(event)

    events = []
    solve(wells)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        local = {"method": gj.scipy_method}
        result = optimize.basinhopping(
            wells, np.ones(3), niter=25, stepsize=1.5, minimizer_kwargs=local, seed=0
        )
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not events
    assert result.minimization_failures == 0
    np.testing.assert_allclose(result.x, np.roots([4, 0, -4, 0.3]).min(), rtol=1e-7)


def test_warnings_and_disp(capsys):
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: ftol") as caught:
        solve(jac=rosen_der, options={"ftol": 1e-3, "disp": True})
    assert caught[0].filename == __file__
    assert "The tolerance was met" in capsys.readouterr().out
    for name in ("hess", "hessp"):
        with pytest.warns(RuntimeWarning, match=rf"Hessian information \({name}\)"):
            assert solve(jac=rosen_der, **{name: optimize.rosen_hess}).success


@pytest.mark.parametrize(
    ("options", "phrase"),
    [
        ({"constraints": {"type": "less", "fun": np.sum}}, "'eq' or 'ineq'"),
        ({"constraints": optimize.LinearConstraint(np.ones(2), 0, 1)}, "2 columns"),
        ({"constraints": optimize.LinearConstraint(np.ones(3), 0, 1, True)}, "keep_feasible"),
        ({"bounds": [(0, 1)] * 2}, "each of the 3 variables"),
        ({"bounds": [(1, 0)] * 3}, "at most its upper"),
        ({"fun": lambda x: x}, "one real number"),
        ({"fun": lambda x: (rosen(x), x)}, "jac=True"),
        ({"jac": lambda x: x[:2]}, "each of the 3 variables"),
        ({"x0": START * 1j}, "real numbers"),
        ({"tol": -1.0}, "`tol`"),
        ({"options": {"maxfun": 0}}, "`maxfun`"),
    ],
)
def test_what_is_refused(options, phrase):
    with pytest.raises(ValueError, match=phrase):
        solve(**options)


@given(
    unit=st.floats(-9, 9).map(lambda power: 10**power),
    centre=st.sampled_from([0.0, 1e-9, 1.0, 1e5]),
    shift=st.floats(-2, 2),
    side=st.sampled_from([-1, 0, 1]),
)
def test_differences_in_any_unit_and_at_a_bound(unit, centre, shift, side):
    def fun(x):
        return float(np.cosh(np.clip((x[0] - start[0]) / unit + shift, -700, 700)))

    start = np.array([centre * unit])
    lower, upper = np.where(side == 1, start, -np.inf), np.where(side == -1, start, np.inf)
    slope = Differences(lower, upper).gradient(fun, start, fun(start), np.finfo(float).eps)
    assert slope[0] * unit == pytest.approx(np.sinh(shift), abs=1e-5)


@pytest.mark.long
def test_importing_the_package_leaves_scipy_optimize_out():
    program = "import sys, graal_jax; assert 'scipy.optimize' not in sys.modules"
    subprocess.run([sys.executable, "-c", program], check=True, timeout=300)


def test_the_estimate_of_the_inverse_hessian_is_an_operator_as_from_l_bfgs_b():
    hessian = np.array([[4.0, 1.0, 2.0], [1.0, 300.0, 5.0], [2.0, 5.0, 30.0]])
    result = solve(lambda x: (x @ hessian @ x / 2 - x.sum(), hessian @ x - 1), [3, 1, 2], jac=True)
    np.testing.assert_allclose(result.hess_inv.todense(), np.linalg.inv(hessian), rtol=1e-4)
    np.testing.assert_allclose(result.hess_inv @ hessian[0], [1, 0, 0], atol=1e-4)


@pytest.mark.long
def test_a_large_problem_keeps_as_many_pairs_as_l_bfgs_b():
    result = solve(lambda x: (x @ x / 2, x), np.ones(10_001), jac=True, options={"maxfun": 2})
    assert result.hess_inv._metric.coupling.shape[-1] == 10
