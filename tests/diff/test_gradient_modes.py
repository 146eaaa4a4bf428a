"""`gradient="forward"` and `gradient="returned"`, against closed forms and reverse mode."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import sparse
from support import assert_trees_close, driver_work, long

import graal_jax as gj
from graal_jax.methods.lbfgs import guard
from graal_jax.solver.objective import objective_of

CENTRE = np.array([1.0, 2.0, 3.0])
QUICK = {"method": optax.sgd(0.4), "tol": 1e-9}


def looped_sqrt(a):
    """Heron's iteration, which reverse mode cannot differentiate."""

    def step(state):
        return (state[0] + a / state[0]) / 2, state[0]

    start = jnp.ones_like(a) + a, jnp.zeros_like(a)
    return jax.lax.while_loop(
        lambda s: jnp.abs(s[0] ** 2 - a).max() > 1e-14 * a.max(), step, start
    )[0]


def looped(x, centre):
    """The minimiser is sqrt(centre), and the minimum sum(centre)."""
    gap = x - looped_sqrt(centre)
    return jnp.sum(looped_sqrt(1 + gap**2) - 1 + gap**2 / 2 + centre)


def unlooped(x, centre):
    gap = x - jnp.sqrt(centre)
    return jnp.sum(jnp.sqrt(1 + gap**2) - 1 + gap**2 / 2 + centre)


def looped_pair(x, centre):
    gap = x - looped_sqrt(centre)
    return looped(x, centre), gap / looped_sqrt(1 + gap**2) + gap


def with_aux(fun, mode):
    def both(x, centre):
        aux = {"cubes": x**3 * centre, "count": jnp.int32(3)}
        output = fun(x, centre)
        return ((output[0], aux), output[1]) if mode == "returned" else (output, aux)

    return both


LOOPED = {"forward": looped, "returned": looped_pair}


def on_host(calls):
    def host(x, centre):
        calls.append(1)
        return np.sum((x - centre) ** 2), 2 * (x - centre)

    def fun(x, centre):
        shapes = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(host, shapes, x, centre, vmap_method="sequential")

    return fun


@pytest.mark.long
@pytest.mark.parametrize("mode", LOOPED)
def test_the_default_method_with_aux_a_prox_and_vmap(mode):
    def solve(centre):
        fun, prox = with_aux(LOOPED[mode], mode), gj.prox.box(upper=1.5)
        return gj.minimize(fun, np.zeros(3), args=centre, prox=prox, has_aux=True, gradient=mode)

    centres = np.stack([CENTRE, 2 * CENTRE])
    result = jax.vmap(solve)(centres)
    assert result.converged.all()
    np.testing.assert_allclose(result.params, np.minimum(np.sqrt(centres), 1.5), rtol=1e-7)
    np.testing.assert_allclose(result.aux["cubes"], result.params**3 * centres)


@pytest.mark.parametrize("mode", ["forward", long("returned")])
def test_derivatives_of_a_solution_pass_through_a_loop(mode):
    def outputs(centre):
        fun = with_aux(LOOPED[mode], mode)
        result = gj.minimize(fun, np.zeros(3), args=centre, has_aux=True, gradient=mode, **QUICK)
        return result.params, result.value, result.aux["cubes"]

    expected = np.diag(0.5 / np.sqrt(CENTRE)), np.ones(3), np.diag(2.5 * CENTRE**1.5)
    assert_trees_close(jax.jit(jax.jacrev(outputs))(CENTRE), expected, atol=1e-7)


@pytest.mark.long
@pytest.mark.parametrize("mode", LOOPED)
def test_forward_and_second_derivatives_and_those_in_a_prox(mode):
    def solution(scale, upper=None):
        options = (
            QUICK if upper is None else {"prox": gj.prox.box(upper=upper), "method": gj.adgd()}
        )
        result = gj.minimize(
            LOOPED[mode], np.zeros(3), args=scale * CENTRE, gradient=mode, **options
        )
        return result.params.sum()

    total = np.sqrt(CENTRE).sum()
    assert jax.jit(jax.jacfwd(solution))(4.0) == pytest.approx(total / 4)
    assert jax.jit(jax.grad(jax.grad(solution)))(4.0) == pytest.approx(-total / 32)
    assert jax.jit(jax.grad(solution, (0, 1)))(4.0, 2.5) == pytest.approx((0.25, 2), abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("mode", LOOPED)
def test_a_run_is_differentiated_through_its_steps(mode):
    @jax.jit
    @jax.value_and_grad
    def end(centre):
        options = {"method": optax.sgd(0.1), "num_evals": 4, "gradient": mode}
        return gj.run(LOOPED[mode], np.zeros(3), args=centre, **options).params.sum()

    differences = [(end(CENTRE + h)[0] - end(CENTRE - h)[0]) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(end(CENTRE)[1], differences, rtol=1e-6, equal_nan=False)


@pytest.mark.long
@pytest.mark.parametrize("mode", LOOPED)
def test_sweep_compare_and_line_searches(mode):
    options = {"args": CENTRE, "gradient": mode, "num_evals": 60}
    swept = gj.sweep(
        LOOPED[mode], np.zeros(3), initial_stepsizes=[0.3, 0.5], method=gj.gd, tol=1e-7, **options
    )
    assert swept.converged.all()
    np.testing.assert_allclose(swept.params, [np.sqrt(CENTRE)] * 2, rtol=1e-6)
    backtracking = optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(10))
    methods = {"zoom": optax.lbfgs(), "backtracking": backtracking}
    compared = gj.compare(LOOPED[mode], np.zeros(3), methods=methods, optimal_value=6, **options)
    options["gradient"] = "reverse"
    expected = gj.compare(unlooped, np.zeros(3), methods=methods, optimal_value=6, **options)
    assert abs(compared.gaps["zoom"][-1]) < 1e-9
    np.testing.assert_allclose(compared.gaps["zoom"][:4], expected.gaps["zoom"][:4], atol=1e-9)
    assert_trees_close(compared.gaps["backtracking"], expected.gaps["backtracking"], atol=1e-9)


@pytest.mark.long
@pytest.mark.parametrize("mode", LOOPED)
def test_a_path_with_aux_and_its_derivatives(mode):
    """With a ridge of strength s on the gap to the root, the solution is root / (1 + s)."""

    def ridge(x, centre, strength):
        gap = x - looped_sqrt(centre)
        output = (gap @ gap + strength * x @ x) / 2, {"sum": x.sum()}
        return (output, gap + strength * x) if mode == "returned" else output

    def total(centre, strengths):
        options = {"args": centre, "has_aux": True, "gradient": mode, **QUICK}
        result = gj.path(ridge, np.zeros(3), strengths, **options)
        return result.aux["sum"].sum(), result

    strengths, root = np.array([0.5, 2.0, 1.0]), np.sqrt(CENTRE)
    slopes, result = jax.jit(jax.grad(total, (0, 1), has_aux=True))(CENTRE, strengths)
    assert result.converged.all()
    np.testing.assert_allclose(result.params, root / (1 + strengths[:, None]), rtol=1e-7)
    expected = np.sum(1 / (1 + strengths)) / (2 * root), -root.sum() / (1 + strengths) ** 2
    assert_trees_close(slopes, expected, rtol=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("mode", LOOPED)
def test_sparse_data_and_a_tree_of_parameters(mode):
    X = sparse.random(40, 4, density=0.5, format="csr", random_state=0)

    def fun(p, X, y):
        residual = X @ p["w"] + p["b"] - y
        value, gradient = residual @ residual / 2, {"w": X.T @ residual, "b": residual.sum()}
        return (value, gradient) if mode == "returned" else value

    start, truth = {"w": np.zeros(4), "b": 0.0}, {"w": np.arange(1.0, 5), "b": -2.0}
    result = gj.minimize(fun, start, args=(X, X @ truth["w"] + truth["b"]), gradient=mode)
    assert result.converged
    assert_trees_close(result.params, truth, rtol=1e-6)


@pytest.mark.long
def test_the_count_is_true_when_the_guard_takes_over(monkeypatch):
    monkeypatch.setattr(guard, "PACE", 0)  # no other test has this objective, or gets its program
    calls = []

    def fun(x, factor):
        links = jnp.diff(jnp.pad(x, 1, constant_values=(1, 0)))
        jax.debug.callback(lambda: calls.append(1))
        return links @ links, -2 * factor * jnp.diff(links)

    for factor in (1.0, 1.5):
        calls.clear()
        options = {"args": factor, "tol": 0.0, "max_evals": 70, "gradient": "returned"}
        result = gj.minimize(fun, np.zeros(60), **options)
        jax.effects_barrier()
        assert result.state.takeovers >= 1
        assert len(calls) == result.num_evals <= 70
        assert ("disagrees" in result.message) == (factor != 1)


@pytest.mark.long
def test_forward_mode_fits_the_rate_of_an_ode_with_adaptive_steps(float32):
    def decayed(rate):
        """y' = -rate y from y(0) = 1 to t = 1, by Runge-Kutta steps that suit the rate."""

        def step(state):
            t, y = state
            h = jnp.minimum(0.02 / (1 + jnp.abs(rate)), 1 - t)
            z = -rate * h
            return t + h, y * (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24)

        return jax.lax.while_loop(lambda s: s[0] < 1, step, (0 * rate, 1 + 0 * rate))[1]

    result = gj.minimize(lambda rate: (decayed(rate) - 0.2) ** 2, 0.0, gradient="forward")
    assert result.converged
    assert result.params == pytest.approx(np.log(5), rel=1e-4)


@pytest.mark.parametrize("size", [2, long(300)])
@pytest.mark.parametrize("mode", LOOPED)
def test_the_gradient_is_that_of_reverse_mode_on_a_mixed_complex_tree(mode, size):
    def fun(p):
        return jnp.sum(jnp.abs(p["z"] - (1 + 2j)) ** 4) + jnp.sum(jnp.cosh(p["w"] - p["z"][0].imag))

    def gradient(fun, mode):
        return jax.jit(objective_of(fun, start, None, False, mode).sample)(start).gradient

    start = {"z": jnp.array([0.5j, 1.0]), "w": jnp.linspace(0, 1, size, dtype=np.float32)}
    actual = gradient(jax.value_and_grad(fun) if mode == "returned" else fun, mode)
    assert_trees_close(actual, jax.tree.map(jnp.conj, jax.jit(jax.grad(fun))(start)), rtol=1e-5)
    assert actual["w"].dtype == np.float32


def test_a_callback_runs_once_an_evaluation_and_its_program_is_used_again():
    calls = []
    fun = with_aux(on_host(calls), "returned")
    options = {"gradient": "returned", "has_aux": True, **QUICK}
    result = gj.minimize(fun, np.zeros(3), args=CENTRE, **options)
    assert result.converged
    assert len(calls) == result.num_evals
    with driver_work() as work:
        again = gj.minimize(fun, np.ones(3), args=2 * CENTRE, **options)
    assert not work
    np.testing.assert_allclose(again.params, 2 * CENTRE)
    for most in (1, 2, 7, int(result.num_evals) - 1):
        calls.clear()
        short = gj.minimize(fun, np.zeros(3), args=CENTRE, max_evals=most, **options)
        assert short.status == gj.Status.OUT_OF_EVALS
        assert len(calls) == short.num_evals <= most


def test_each_failure_to_differentiate_names_its_mend():
    def solve(fun, centre=CENTRE, **options):
        return gj.minimize(fun, np.zeros(3), args=centre, **QUICK, **options).params.sum()

    with pytest.raises(ValueError, match='gradient="forward"'):
        solve(looped)
    for drive in (
        lambda: gj.run(looped, np.zeros(3), args=CENTRE, num_evals=2),
        lambda: gj.path(looped, np.zeros(3), [1.0], args=CENTRE, prox=gj.prox.l1),
        lambda: gj.sweep(looped, np.zeros(3), args=CENTRE, num_evals=2, initial_stepsizes=[1.0]),
        lambda: gj.compare(looped, np.zeros(3), args=CENTRE, num_evals=2),
    ):
        with pytest.raises(ValueError, match='gradient="forward"'):
            drive()
    with pytest.raises(ValueError, match='gradient="returned"'):
        solve(lambda x, centre: on_host([])(x, centre)[0])
    with pytest.raises(ValueError, match=r"derivative of a solution needs.*custom_jvp"):
        jax.grad(lambda centre: solve(on_host([]), centre, gradient="returned"))(CENTRE)
    opaque = jax.custom_vjp(jnp.sinh)
    opaque.defvjp(lambda x: (jnp.sinh(x), x), lambda x, bar: (bar * jnp.cosh(x),))
    with pytest.raises(TypeError, match='gradient="reverse"'):
        solve(lambda x, _: jnp.sum(opaque(x) ** 2), gradient="forward")


@pytest.mark.parametrize(
    ("fun", "options", "phrase"),
    [
        (lambda x: x @ x, {}, r"must return `\(value, gradient\)`"),
        (lambda x: (x @ x, x), {"has_aux": True}, "`has_aux` is True"),
        (lambda x: ((x @ x, 1), x), {}, "`has_aux` is False"),
        (lambda x: (x, x @ x), {}, "must return a scalar"),
        (lambda x: (x @ x, x[:, None]), {}, r"\(3,\), but it has \(3, 1\)"),
        (lambda x: (x @ x, 2.0), {}, "structure and shapes"),
        (lambda x: (x @ x, {"x": x}), {}, "structure and shapes"),
        (lambda x: (x @ x, None), {}, "structure and shapes"),
        (lambda x: (x @ x, 1j * x), {}, "complex128 for parameters of float64"),
        (lambda x: (x @ x, x), {"gradient": "reverse"}, 'gradient="returned"'),
        (lambda x: x @ x, {"gradient": "backward"}, "must be one of"),
        (lambda x: x @ x, {"gradient": lambda x: x}, "names a mode"),
    ],
)
def test_what_is_refused(fun, options, phrase):
    with pytest.raises((TypeError, ValueError), match=phrase):
        gj.minimize(fun, np.ones(3), **{"gradient": "returned"} | options)
