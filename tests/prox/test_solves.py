"""Sections, linear constraints and spectra in the drivers, on problems with a planted answer.

The default method is slow to compile with these operators, so each has one such program, that of
`fit`. Derivatives, batches and paths take the default with one operator, and `QUICK` with the rest.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from support import assert_trees_close, long

import graal_jax as gj
from benchmarks.robustness import cases, catalogue
from graal_jax import prox

N = 16
UNIT_FREE = ["non_negative_l1", "l1_ball", "halfspace", "box_section"]
NAMES = [*UNIT_FREE, "affine", "nuclear_norm", "psd_cone"]
QUICK = {"method": gj.adgd(), "tol": 1e-10}


def squares(x, A, b, constant=0.0):
    return jnp.sum((A @ x.ravel() - b) ** 2) / 2 + constant


class Planted(NamedTuple):
    settings: tuple[Any, ...]
    args: tuple[Any, ...]
    answer: np.ndarray
    units: np.ndarray

    def error(self, params):
        return np.max(np.abs(params - self.answer) / (self.units + np.abs(self.answer)))


def optimal_pair(name, rng, units, offset):
    """Settings, a point and a subgradient there, from the definitions and not from the operator."""
    x, pinned = (rng.normal(size=N) + offset) * units, np.arange(N) % 2 == 1
    slack, weights = rng.uniform(-0.8, 0.8, N), rng.choice([-1, 1], N) / units.max()
    left, right = np.linalg.qr(rng.normal(size=(2, 4, 4)))[0]
    twice = (2 + offset) * units[0] * np.array([1, 1, 0, 0])  # every value is repeated
    if name == "non_negative_l1":
        return (1 / units,), np.where(pinned, 0, abs(x)), np.where(pinned, slack, 1) / units
    if name == "l1_ball":
        x = np.where(pinned, 0, x)
        return (abs(x).sum(),), x, np.where(pinned, slack, np.sign(x)) / units.max()
    if name == "halfspace":
        return (weights, weights @ x), x, weights
    if name == "box_section":
        side = pinned * np.sign(slack)
        lower, upper = x - units * (side >= 0), x + units * (side <= 0)
        return (lower, upper, weights, weights @ x), x, weights + side / units
    if name == "affine":
        matrix = rng.normal(size=(3, N)) / units
        return (matrix, matrix @ x), x, matrix.sum(0)
    if name == "nuclear_norm":
        return (1 / units[0],), left * twice @ right, left * [1, 1, 0.5, 0.5] @ right / units[0]
    return (), left * twice @ left.T, left * [0, 0, -1, -1] @ left.T / units[0]


def planted(name, seed=0, *, unit=1.0, decades=0, offset=0.0):
    """Least squares whose gradient at the point is minus the subgradient."""
    rng = np.random.default_rng(seed)
    units = unit * 10 ** rng.uniform(-decades / 2, decades / 2, N)
    settings, x, subgradient = optimal_pair(name, rng, units, offset)
    design = rng.normal(size=(40, N)) + rng.normal(size=(40, 1))
    b = design @ (x.ravel() / units) + np.linalg.pinv(design).T @ (subgradient.ravel() * units)
    return Planted(settings, (design / units, b), x, units.reshape(x.shape))


def regression(params, A, b, weight, constant, slope):
    x = jnp.append(params["coef"], params["intercept"])
    return weight * squares(x, A, b) + constant + slope * x[0]


def regression_args(A, b, weight=1.0, constant=0.0, slope=0.0):
    """The last column of `A` is the intercept's. Rows of zeros give all tables one shape."""
    spare = 200 - len(b)
    return np.pad(A, [(0, spare), (0, 0)]), np.pad(b, (0, spare)), weight, constant, slope


def fit(operator, x0, args, **options):
    start = {"coef": x0, "intercept": np.zeros(())}
    free_intercept = prox.per_leaf({"coef": operator, "intercept": None})
    return gj.minimize(regression, start, args=args, prox=free_intercept, **options)


def without_an_intercept(A, b, **terms):
    """It gets a row to itself, which keeps it at 0."""
    return regression_args(scipy.linalg.block_diag(A, 1), np.append(b, 0), **terms)


def raw_problems(name):
    """Each scene, its problem, and three pairs of a start and a constant to add to the value."""
    scenes = [{}, {"unit": 1e-6}, {"unit": 1e6}, {"offset": 100.0}]
    scenes += [{"decades": 6}] * 2 * (name in UNIT_FREE) + [{"decades": 2}] * (name == "affine")
    for seed, scene in enumerate(scenes):
        p = planted(name, seed, **scene)
        far = 30 * p.units * np.random.default_rng(seed).normal(size=p.units.shape)
        yield scene, p, [(0 * far, 0.0), (far, 0.0), (0 * far, 1e4)]


def stacked(trees):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


value = jax.jit(lambda operator, x: operator.value(x))


@pytest.mark.long
@pytest.mark.parametrize("name", [NAMES[0], *map(long, NAMES[1:])])
def test_raw_units_offsets_and_infeasible_starts(name, float32):
    for scene, p, starts in raw_problems(name):
        operator, costs = getattr(prox, name)(*p.settings), []
        for x0, constant in starts:
            result = fit(operator, x0, without_an_intercept(*p.args, constant=constant))
            assert result.converged, (scene, result.message)
            costs.append(int(result.num_evals))
            assert p.error(np.asarray(result.params["coef"])) < 2e-3, scene
            assert np.isfinite(value(operator, result.params["coef"]))
        assert np.median(costs) < 200, scene  # rounding decides the rare slow one


@pytest.mark.long
@pytest.mark.parametrize("first", range(2, 7))
def test_operators_in_raw_units_against_clarabel(first, float32):
    """The seeds pick simplex, l1_ball, halfspace, affine and box_section."""
    for seed in range(first + 21, first + 49, 7):
        case = catalogue.build(f"operators/float32/{seed}")
        X, y = case.args
        args = regression_args(np.c_[X, np.ones(len(y))], y, weight=1 / len(y))
        assert not cases.attempt(case._replace(fun=regression, args=args)).failed


@pytest.mark.long
def test_a_constrained_regression_in_raw_units_with_a_free_intercept(float32):
    rng = np.random.default_rng(0)
    units = np.array([1e-2, 1, 1, 1e3, 10])
    X = (rng.normal(size=(200, 5)) + 5) * units
    y = X @ (np.array([0.01, -2, 0.05, 3, 1]) / units) + 50 + rng.normal(size=200)
    centred = X - X.mean(0)

    # In standard units, and with each coefficient as a difference of two non-negative ones.
    signed = np.c_[centred / units, -centred / units]
    parts = scipy.optimize.minimize(
        lambda u: np.mean((signed @ u - y + y.mean()) ** 2) / 2,
        np.zeros(10),
        jac=lambda u: signed.T @ (signed @ u - y + y.mean()) / 200,
        method="SLSQP",
        bounds=[(0, None)] * 10,
        constraints=scipy.optimize.LinearConstraint(np.tile(1 / units, 2), ub=1.5),
        tol=1e-14,
    ).x
    args = regression_args(np.c_[X, np.zeros((200, N - 5)), np.ones(200)], y, weight=1 / 200)
    result = fit(prox.l1_ball(1.5), np.pad(np.ones(5), (0, N - 5)), args)
    assert result.converged
    np.testing.assert_allclose(result.params["coef"][:5] * units, parts[:5] - parts[5:], atol=1e-3)


# Sets and penalties under which the first entry can grow without end.
OPEN = {
    "non_negative_l1": prox.non_negative_l1(np.full(N, 0.5)),
    "halfspace": prox.halfspace(np.ones(N), 0),
    "box_section": prox.box_section(np.full(N, -np.inf), np.full(N, np.inf), np.ones(N), 1),
    "affine": prox.affine(np.r_[np.ones((1, N)), np.eye(N)[-2:]], np.array([1.0, 0, 0])),
    "nuclear_norm": prox.nuclear_norm(0.5),
    "psd_cone": prox.psd_cone(),
}


@pytest.mark.long
@pytest.mark.parametrize("name", OPEN)
def test_an_objective_without_a_floor_does_not_converge(name, float32):
    x0 = np.eye(4).reshape(planted(name).answer.shape)
    args = without_an_intercept(np.zeros((1, N)), np.zeros(1), slope=-1.0)
    result = fit(OPEN[name], x0, args, max_evals=1000)
    assert not result.converged
    assert result.value < -100


TENTHS = np.where(np.arange(N) < 10, 0.1, 0)


@pytest.mark.long
@pytest.mark.parametrize(
    ("operator", "point"),
    [(prox.box_section(0 * TENTHS, TENTHS, np.ones(N), 1), TENTHS), (prox.l1_ball(0), 0)],
    ids=["box_section", "l1_ball"],
)
def test_a_set_of_one_point(operator, point, float32):
    result = fit(operator, np.ones(N), without_an_intercept(*planted("l1_ball").args))
    assert result.converged
    np.testing.assert_allclose(result.params["coef"], point, rtol=1e-5)


@jax.jit
@jax.vmap
def sections_in_a_batch(settings, x0, args):
    return gj.minimize(squares, x0, args=args, prox=prox.box_section(*settings))


@pytest.mark.long
def test_raw_units_offsets_and_infeasible_starts_in_float64():
    for scene, p, starts in raw_problems("box_section"):
        members = [(p.settings, x0, (*p.args, constant)) for x0, constant in starts]
        results = sections_in_a_batch(*stacked(members))
        assert results.converged.all(), (scene, results.message)
        assert p.error(np.asarray(results.params)) < 1e-6, scene
        assert all(np.isfinite(value(prox.box_section(*p.settings), x)) for x in results.params)
        assert np.median(results.num_evals) < 200, scene


def assert_are_the_answers(results, batch):
    assert np.all(results.converged)
    assert batch.error(np.asarray(results.params)) < 1e-6
    np.testing.assert_array_equal(results.params == 0, batch.answer == 0)


@pytest.mark.long
def test_a_batch_of_sections_and_data_in_raw_units():
    batch = stacked([planted("box_section", seed, decades=4) for seed in range(3)])
    results = sections_in_a_batch(batch.settings, 0 * batch.answer, (*batch.args, np.zeros(3)))
    assert_are_the_answers(results, batch)
    assert results.num_evals.max() < 200


@functools.partial(jax.jit, static_argnums=0)
def with_jacobians(name, batch):
    """Of three stacked problems: the Jacobians of (params, value) in (settings, b); results."""

    def outputs(inputs, p):
        operator, args = getattr(prox, name)(*inputs[0]), (p.args[0], inputs[1])
        result = gj.minimize(squares, 0 * p.answer, args=args, prox=operator, **QUICK)
        return (result.params, result.value), result

    return jax.vmap(jax.jacrev(outputs, has_aux=True))((batch.settings, batch.args[1]), batch)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_a_batch_of_settings_and_data(name):
    batch = stacked([planted(name, seed) for seed in range(3)])
    assert_are_the_answers(with_jacobians(name, batch)[1], batch)


@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_derivatives_of_the_solution_and_its_value_also_at_repeated_values(name):
    p = planted(name)
    point = p.settings, p.args[1]
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), point)

    def moved(step):
        settings, b = jax.tree.map(lambda a, d: a + step * d, point, direction)
        return p._replace(settings=settings, args=(p.args[0], b))

    def along_the_direction(jacobian):
        parts = jax.tree.map(lambda J, d: np.tensordot(J[0], d, d.ndim), jacobian, direction)
        return sum(jax.tree.leaves(parts))

    batch = stacked([moved(0.0), moved(1e-4), moved(-1e-4)])
    jacobians, results = jax.device_get(with_jacobians(name, batch))
    expected = [(output[1] - output[2]) / 2e-4 for output in (results.params, results.value)]
    assert results.converged.all()
    assert_trees_close(list(map(along_the_direction, jacobians)), expected, rtol=1e-4, atol=1e-4)


TIES = {"psd_cone": np.diag([2.0, 2, -1, -1]), "nuclear_norm": np.diag([3.0, 3, 0, 0])}


def assert_jacobian_at_the_tie(name, jacobian):
    # By hand: a block is kept, a block is lost, and across them (2 - 0) / 3 passes.
    passed = np.kron([[1, 2 / 3], [2 / 3, 0]], np.ones((2, 2)))
    change = np.arange(16.0).reshape(4, 4)
    expected = passed * (change + change.T) / 2
    if name == "nuclear_norm":  # the skew part passes as (2 + 2) / (3 + 3) or as 2 / 3
        expected += (passed > 0) * (change - change.T) / 3
    np.testing.assert_allclose(np.tensordot(jacobian, change), expected, atol=2e-3)


@pytest.mark.long
@pytest.mark.parametrize(("name", "settings"), [("psd_cone", ()), ("nuclear_norm", (1.0,))])
def test_the_jacobian_of_a_solution_at_an_exact_tie(name, settings):
    A = np.eye(40, N)
    p = planted(name)._replace(settings=settings, args=(A, A @ TIES[name].ravel()))
    ((_, in_b), _), _ = jax.device_get(with_jacobians(name, stacked([p] * 3)))
    assert_jacobian_at_the_tie(name, (in_b[0] @ A).reshape(4, 4, 4, 4))


@pytest.mark.long
def test_the_jacobian_of_a_solution_at_exact_ties_in_float32(float32):
    both = prox.per_leaf({"psd_cone": prox.psd_cone(), "nuclear_norm": prox.nuclear_norm(1.0)})

    def solution(targets):
        def fun(x):
            return sum(jnp.sum((x[name] - targets[name]) ** 2) / 2 for name in TIES)

        start = dict.fromkeys(TIES, np.zeros((4, 4)))
        return gj.minimize(fun, start, prox=both, method=gj.adgd(), tol=1e-5).params

    jacobians = jax.jit(jax.jacrev(solution))(jax.tree.map(float32, TIES))
    for name in TIES:
        assert_jacobian_at_the_tie(name, jacobians[name][name])


FAMILIES = {
    "l1_ball": lambda settings, s: prox.l1_ball(s * settings[0]),
    "non_negative_l1": lambda settings, s: prox.non_negative_l1(s * settings[0]),
    "nuclear_norm": lambda settings, s: prox.nuclear_norm(s * settings[0]),
    "halfspace": lambda settings, s: prox.halfspace(settings[0], settings[1] + s - 1),
    "affine": lambda settings, s: prox.affine(settings[0], s * settings[1]),
    "box_section": lambda settings, s: prox.box_section(*settings[:3], settings[3] + (s - 1) / 300),
}


STRENGTHS = [0.5, 1.0, 0.0, 0.25, 0.75, 2.0, 1000.0]
step = jax.jit(lambda operator, x: operator(x, 1 / 40))


def planted_path(name, strengths, **options):
    p = planted(name)
    family = functools.partial(FAMILIES[name], p.settings)
    return gj.path(squares, 0 * p.answer, strengths, args=p.args, prox=family, **options)


def assert_each_member_is_optimal(name, path, atol):
    p, solutions = planted(name), np.asarray(path.params)
    A, b = p.args
    assert path.converged.all(), path.status
    assert p.error(solutions[1]) < atol
    for strength, x in zip(STRENGTHS, solutions, strict=True):
        gradient = (A.T @ (A @ x.ravel() - b)).reshape(x.shape)
        landing = step(FAMILIES[name](p.settings, strength), x - gradient / 40)
        np.testing.assert_allclose(landing, x, atol=atol * max(1, abs(x).max()))


@pytest.mark.long
def test_each_member_of_a_path_of_radii_is_optimal(float32):
    assert_each_member_is_optimal("l1_ball", planted_path("l1_ball", STRENGTHS), 2e-3)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "l1_ball"])
def test_each_member_of_a_path_is_optimal(name):
    path = planted_path(name, STRENGTHS, method=gj.adgd(), tol=1e-8)
    assert_each_member_is_optimal(name, path, 1e-6)


@pytest.mark.long
def test_the_slope_of_the_value_along_a_path_of_radii_is_minus_the_multiplier():
    def total(strengths):
        path = planted_path("l1_ball", strengths, **QUICK)
        return path.value.sum(), path

    slopes, path = jax.jit(jax.grad(total, has_aux=True))(np.array(STRENGTHS))
    assert_each_member_is_optimal("l1_ball", path, 1e-6)
    (radius,), (A, b), *_ = planted("l1_ball")
    in_the_radius = np.asarray(slopes)[[1, 2, -1]] / radius  # the planted one, 0, and a vast one
    np.testing.assert_allclose(in_the_radius, [-1, -abs(A.T @ b).max(), 0], atol=1e-5)


@pytest.mark.long
@pytest.mark.parametrize("name", ["box_section", "nuclear_norm"])
def test_a_method_without_a_metric(name):
    p = planted(name)
    operator = getattr(prox, name)(*p.settings)
    result = gj.minimize(squares, 0 * p.answer, args=p.args, prox=operator, method=gj.adgd())
    assert result.converged
    assert p.error(result.params) < 1e-5


def test_an_empty_section_is_refused_before_the_solve(float32):
    shares = prox.box_section(0, 0.1, 1, 1)
    with pytest.raises(ValueError, match=r"runs from 0 to 0\.9, but `total` is 1"):
        gj.minimize(jnp.sum, np.zeros(9), prox=shares)
    with pytest.raises(ValueError, match="section is empty"):
        gj.run(jnp.sum, np.zeros(9), prox=shares, num_evals=5)


def ten_equations_and_their_mean(shift):
    return prox.affine(np.r_[np.eye(10), np.ones((1, 10)) / 10], shift * np.eye(11)[10] + 1)


# `test_a_set_of_one_point` has the other two with the default method.
@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "good", "point", "bad", "options"),
    [
        (lambda total: prox.box_section(0, 0.1, 1, total), 1.0, 0.1, 1.01, QUICK | {"tol": 1e-5}),
        (ten_equations_and_their_mean, 0.0, 1.0, 0.01, {}),
        (prox.l1_ball, 0.0, 0.0, -0.01, QUICK | {"tol": 1e-5}),
    ],
    ids=["box_section", "affine", "l1_ball"],
)
def test_a_set_of_one_point_beside_an_empty_one(make, good, point, bad, options, float32):
    def solve(setting):
        return gj.minimize(
            lambda x: jnp.sum(jnp.exp(x - np.arange(10))),
            np.ones(10),
            prox=make(setting),
            **options,
        )

    results = jax.jit(jax.vmap(solve))(np.array([good, bad]))
    assert results.status.tolist() == [gj.Status.CONVERGED, gj.Status.NON_FINITE]
    np.testing.assert_allclose(results.params[0], point, rtol=1e-5)


def test_a_huge_slope_that_a_bound_holds_does_not_hide_the_others(float32):
    def fun(x):
        return 1e12 * x[0] + (x[1] - 1) ** 2

    result = gj.minimize(fun, np.array([0.0, 3.0]), prox=gj.prox.non_negative(), tol=1e-3)
    assert result.converged
    np.testing.assert_allclose(result.params, [0, 1], atol=1e-3)
