"""Sections, linear constraints and spectra in the drivers, on problems with a planted answer."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from support import assert_trees_close

import graal_jax as gj
from graal_jax import prox

N = 16
UNIT_FREE = ["non_negative_l1", "l1_ball", "halfspace", "box_section"]
NAMES = [*UNIT_FREE, "affine", "nuclear_norm", "psd_cone"]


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


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_raw_units_offsets_and_infeasible_starts(name, dtype):
    scenes = [{}, {"unit": 1e-6}, {"unit": 1e6}, {"offset": 100.0}]
    scenes += [{"decades": 6}] * 2 * (name in UNIT_FREE) + [{"decades": 2}] * (name == "affine")
    for seed, scene in enumerate(scenes):
        p = planted(name, seed, **scene)
        far = 30 * p.units * np.random.default_rng(seed).normal(size=p.units.shape)
        operator, costs = getattr(prox, name)(*p.settings), []
        for x0, constant in ((0 * far, 0.0), (far, 0.0), (0 * far, 1e4)):
            result = gj.minimize(squares, x0, args=(*p.args, constant), prox=operator)
            assert result.converged, (scene, result.message)
            costs.append(int(result.num_evals))
            assert p.error(result.params) < (2e-3 if dtype is np.float32 else 1e-6), scene
            assert np.isfinite(operator.value(result.params))
        assert np.median(costs) < 200, scene  # rounding decides the rare slow one


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_a_batch_of_settings_and_data(name):
    problems = [planted(name, seed, decades=4 * (name in UNIT_FREE)) for seed in range(3)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)

    def solve(p):
        operator = getattr(prox, name)(*p.settings)
        return gj.minimize(squares, 0 * p.answer, args=p.args, prox=operator)

    results = jax.vmap(solve)(batch)
    assert results.converged.all()
    assert results.num_evals.max() < 200
    assert batch.error(results.params) < 1e-6
    np.testing.assert_array_equal(results.params == 0, batch.answer == 0)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("name", NAMES)
def test_derivatives_of_the_solution_and_its_value_also_at_repeated_values(name):
    p = planted(name)
    point = p.settings, p.args[1]
    rng = np.random.default_rng(1)
    direction = jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), point)
    weights = rng.normal(size=p.answer.shape)

    def solve(point):
        operator = getattr(prox, name)(*point[0])
        result = gj.minimize(squares, 0 * p.answer, args=(p.args[0], point[1]), prox=operator)
        return result.params, result.value

    @jax.jit
    def both(step):
        moved = jax.tree.map(lambda a, b: a + step * b, point, direction)
        image, push = jax.linearize(solve, moved)
        return image, push(direction), jax.linear_transpose(push, moved)((weights, 1.0))[0]

    expected = jax.tree.map(lambda a, b: np.array(a - b) / 2e-4, both(1e-4)[0], both(-1e-4)[0])
    _, pushed, pulled = both(0.0)
    assert_trees_close(pushed, expected, rtol=1e-4, atol=1e-4)
    product = sum(jax.tree.leaves(jax.tree.map(np.vdot, pulled, direction)))
    assert product == pytest.approx(np.vdot(weights, expected[0]) + expected[1], rel=1e-4, abs=1e-4)


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("name", ["psd_cone", "nuclear_norm"])
def test_the_jacobian_of_a_solution_at_an_exact_tie(name, dtype):
    operator = prox.psd_cone() if name == "psd_cone" else prox.nuclear_norm(1.0)
    target = np.diag([2.0, 2, -1, -1] if name == "psd_cone" else [3, 3, 0, 0]).astype(dtype)

    def solve(target):
        return gj.minimize(
            lambda x: jnp.sum((x - target) ** 2) / 2, 0 * target, prox=operator
        ).params

    # By hand: a block is kept, a block is lost, and across them (2 - 0) / 3 passes.
    passed = np.kron([[1, 2 / 3], [2 / 3, 0]], np.ones((2, 2)))
    change = np.arange(16.0).reshape(4, 4)
    expected = passed * (change + change.T) / 2
    if name == "nuclear_norm":  # the skew part passes as (2 + 2) / (3 + 3) or as 2 / 3
        expected += (passed > 0) * (change - change.T) / 3
    np.testing.assert_allclose(np.tensordot(jax.jacrev(solve)(target), change), expected, atol=2e-3)


FAMILIES = {
    "l1_ball": lambda settings, s: prox.l1_ball(s * settings[0]),
    "non_negative_l1": lambda settings, s: prox.non_negative_l1(s * settings[0]),
    "nuclear_norm": lambda settings, s: prox.nuclear_norm(s * settings[0]),
    "halfspace": lambda settings, s: prox.halfspace(settings[0], settings[1] + s - 1),
    "affine": lambda settings, s: prox.affine(settings[0], s * settings[1]),
    "box_section": lambda settings, s: prox.box_section(*settings[:3], settings[3] + (s - 1) / 300),
}


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize("name", FAMILIES)
def test_each_member_of_a_path_is_optimal(name, dtype):
    p = planted(name)
    family, x0 = functools.partial(FAMILIES[name], p.settings), 0 * p.answer
    strengths = [0.5, 1.0, 0.0, 0.25, 0.75, 2.0, 1000.0]
    path = gj.path(squares, x0, strengths, args=p.args, prox=family)
    assert path.converged.all(), path.status
    atol = 2e-3 if dtype is np.float32 else 1e-6
    assert p.error(path.params[1]) < atol
    step = jax.jit(lambda operator, x: operator(x, 1 / 40))
    for strength, params in zip(strengths, path.params, strict=True):
        x, (A, b) = np.asarray(params), p.args
        landing = step(family(strength), x - (A.T @ (A @ x.ravel() - b)).reshape(x.shape) / 40)
        np.testing.assert_allclose(landing, x, atol=atol * max(1, abs(x).max()))


@pytest.mark.exhaustive
@pytest.mark.long
def test_the_slope_of_the_value_along_a_path_of_radii_is_minus_the_multiplier():
    p = planted("l1_ball")

    def values(radii):
        return gj.path(squares, np.zeros(N), radii, args=p.args, prox=prox.l1_ball).value

    slopes = jax.grad(lambda radii: values(radii).sum())(np.array([p.settings[0], 0.0, 1e3]))
    np.testing.assert_allclose(slopes, [-1, -abs(p.args[0].T @ p.args[1]).max(), 0], atol=1e-5)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize("name", ["box_section", "nuclear_norm"])
def test_a_method_without_a_metric(name):
    p = planted(name)
    operator = getattr(prox, name)(*p.settings)
    result = gj.minimize(squares, 0 * p.answer, args=p.args, prox=operator, method=gj.adgd())
    assert result.converged
    assert p.error(result.params) < 1e-5


@pytest.mark.sampled(1)
@pytest.mark.long
def test_a_constrained_regression_in_raw_units_with_a_free_intercept(dtype):
    rng = np.random.default_rng(0)
    units = np.array([1e-2, 1, 1, 1e3, 10])
    X = (rng.normal(size=(200, 5)) + 5) * units
    y = X @ (np.array([0.01, -2, 0.05, 3, 1]) / units) + 50 + rng.normal(size=200)
    centred = X - X.mean(0)

    def loss(params):
        return jnp.mean((X @ params["coef"] + params["intercept"] - y) ** 2) / 2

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
    ball = prox.per_leaf({"coef": prox.l1_ball(1.5), "intercept": None})
    result = gj.minimize(loss, {"coef": np.ones(5), "intercept": 0.0}, prox=ball)
    assert result.converged
    np.testing.assert_allclose(result.params["coef"] * units, parts[:5] - parts[5:], atol=1e-3)


def test_an_empty_section_is_refused_before_the_solve(float32):
    shares = prox.box_section(0, 0.1, 1, 1)
    with pytest.raises(ValueError, match=r"runs from 0 to 0\.9, but `total` is 1"):
        gj.minimize(jnp.sum, np.zeros(9), prox=shares)
    with pytest.raises(ValueError, match="section is empty"):
        gj.run(jnp.sum, np.zeros(9), prox=shares, num_evals=5)


@pytest.mark.exhaustive
@pytest.mark.long
@pytest.mark.parametrize(
    ("make", "good", "point", "bad"),
    [
        (lambda total: prox.box_section(0, 0.1, 1, total), 1.0, 0.1, 1.01),
        (
            lambda rhs: prox.affine(
                np.r_[np.eye(10), np.ones((1, 10)) / 10], rhs * np.eye(11)[10] + 1
            ),
            0.0,
            1.0,
            0.01,
        ),
        (prox.l1_ball, 0.0, 0.0, -0.01),
    ],
    ids=["box_section", "affine", "l1_ball"],
)
def test_a_set_of_one_point_beside_an_empty_one(make, good, point, bad, dtype):
    def solve(setting):
        return gj.minimize(
            lambda x: jnp.sum(jnp.exp(x - np.arange(10))), np.ones(10), prox=make(setting)
        )

    results = jax.vmap(solve)(np.array([good, bad]))
    assert results.status.tolist() == [gj.Status.CONVERGED, gj.Status.NON_FINITE]
    np.testing.assert_allclose(results.params[0], point, rtol=1e-5)


@pytest.mark.sampled(1)
@pytest.mark.long
@pytest.mark.parametrize(
    "operator",
    [
        prox.halfspace(1, 0),
        prox.affine(np.ones(4), 1),
        prox.box_section(None, None, 1, 1),
        prox.non_negative_l1(0.5),
        prox.nuclear_norm(0.5),
        prox.psd_cone(),
    ],
    ids=lambda operator: operator._rule.name,
)
def test_an_objective_without_a_floor_does_not_converge(operator, dtype):
    result = gj.minimize(lambda x: -x[0, 0], np.eye(2), prox=operator, max_evals=1000)
    assert not result.converged
