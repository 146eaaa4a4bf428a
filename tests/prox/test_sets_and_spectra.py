"""The operators that need a search or a factorisation, by themselves."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from support import assert_trees_close, long

from graal_jax import prox

RNG = np.random.default_rng(0)
WEIGHTS = np.array([1.0, -2.0, 0.0, 0.5, -1.0, 3.0])
LOWER = np.array([-1.0, -np.inf, -0.5, 0.0, 0.3, -1.0])
UPPER = np.array([1.0, 0.5, 0.5, np.inf, 0.3, 2.0])
MATRIX, RHS = RNG.normal(size=(3, 6)), RNG.normal(size=3)
REDUNDANT = np.vstack([np.eye(3), [1, -2, 0], [0, 0, 0]]) * np.c_[[1e-8, 1, 1e8, 1e3, 1]]

# Each factory with its settings, and the shape of a point.
CASES = {
    "non_negative_l1": (prox.non_negative_l1, (abs(WEIGHTS),), (6,)),
    "l1_ball": (prox.l1_ball, (1.5,), (6,)),
    "halfspace": (prox.halfspace, (WEIGHTS, -0.5), (6,)),
    "affine": (prox.affine, (MATRIX, RHS), (6,)),
    "hyperplane": (prox.affine, (WEIGHTS, -0.5), (6,)),
    "box_section": (prox.box_section, (LOWER, UPPER, WEIGHTS, 0.7), (6,)),
    "nuclear_norm": (prox.nuclear_norm, (0.8,), (3, 4)),
    "psd_cone": (prox.psd_cone, (), (4, 4)),
}
apply = jax.jit(lambda operator, x, t=1.0: operator(x, t))
value = jax.jit(lambda operator, x: operator.value(x))
jacobian = jax.jit(jax.jacrev(lambda operator, x: operator(x), 1))


def made(name):
    factory, settings, shape = CASES[name]
    return factory(*settings), shape


def nearest(x, *constraints, bounds=None, cost=0.0):
    """By SciPy's SLSQP."""
    return scipy.optimize.minimize(
        lambda u: (np.sum((u - x) ** 2 / 2 + cost * u), u - x + cost),
        np.zeros(len(x)),
        jac=True,
        method="SLSQP",
        bounds=bounds,
        constraints=[scipy.optimize.LinearConstraint(*given) for given in constraints],
        tol=1e-13,
    ).x


def positive_part(x):
    x = (x + x.conj().T) / 2
    return (x + scipy.linalg.polar(x)[1]) / 2


def shrunk(x, threshold):
    """Through the eigenvalues of a larger matrix, with no singular vectors."""
    m, n = x.shape
    dilation = np.block([[np.zeros((m, m)), x], [x.conj().T, np.zeros((n, n))]])
    values, vectors = np.linalg.eigh(dilation)
    return 2 * (vectors * np.maximum(values - threshold, 0) @ vectors.conj().T)[:m, m:]


REFERENCES = {
    "non_negative_l1": lambda x: nearest(x, bounds=[(0, None)] * 6, cost=abs(WEIGHTS)),
    "l1_ball": lambda x: np.sign(x) * nearest(abs(x), (np.ones(6), -1, 1.5), bounds=[(0, 9)] * 6),
    "halfspace": lambda x: nearest(x, (WEIGHTS, -np.inf, -0.5)),
    "affine": lambda x: nearest(x, (MATRIX, RHS, RHS)),
    "hyperplane": lambda x: nearest(x, (WEIGHTS, -0.5, -0.5)),
    "box_section": lambda x: nearest(x, (WEIGHTS, 0.7, 0.7), bounds=np.c_[LOWER, UPPER]),
    "nuclear_norm": lambda x: shrunk(x, 0.8),
    "psd_cone": positive_part,
}


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 10_000), size=st.floats(0.05, 5))
def test_against_another_solver(name, seed, size):
    operator, shape = made(name)
    x = size * np.random.default_rng(seed).normal(size=shape)
    np.testing.assert_allclose(apply(operator, x, 1.0), REFERENCES[name](x), atol=2e-6)


@pytest.mark.parametrize("name", CASES)
@given(seed=st.integers(0, 10_000), t=st.floats(1e-3, 10), size=st.floats(0.01, 100))
def test_the_properties_of_a_prox(name, seed, t, size):
    operator, shape = made(name)
    x, *others = size * np.random.default_rng(seed).normal(size=(6, *shape))
    landing, slack = np.asarray(apply(operator, x, t)), 1e-10 * (1 + size**2)
    height = float(value(operator, landing))
    for other in (*others, landing + 1e-3 * others[0]):
        feasible = np.asarray(apply(operator, other, 0.0))
        np.testing.assert_allclose(apply(operator, feasible, 0.0), feasible, atol=slack)
        assert np.isfinite(value(operator, other)) == np.allclose(other, feasible, 1e-12, 0)
        support = height + np.sum((x - landing) * (feasible - landing)) / t
        assert support - slack / t <= float(value(operator, feasible)) < np.inf
        move = np.asarray(apply(operator, other, t)) - landing
        assert np.sum(move**2) <= np.sum(move * (other - x)) + slack  # firmly non-expansive


@pytest.mark.parametrize("name", CASES)
def test_the_jacobian_is_a_symmetric_contraction_even_at_kinks(name):
    operator, shape = made(name)
    x = np.random.default_rng(1).normal(size=shape)
    tied = np.eye(*shape) if len(shape) == 2 else np.ones(shape)
    for point in (x, 0 * x, np.asarray(apply(operator, x, 1.0)), tied, 0.8 * tied, -tied):
        matrix = np.reshape(jacobian(operator, point), (x.size, x.size))
        np.testing.assert_allclose(matrix, matrix.T, atol=1e-12)
        values = np.linalg.eigvalsh(matrix)
        assert -1e-12 <= values.min() <= values.max() <= 1 + 1e-12
        if len(shape) == 1:
            np.testing.assert_allclose(matrix @ matrix, matrix, atol=1e-12)


def assert_derivative(function, points, direction):
    """Against central differences, in forward mode and in reverse."""

    @jax.jit
    def both(point):
        image, change = jax.jvp(function, (point,), (direction,))
        pulled = jax.vjp(function, point)[1](change.conj())[0]
        products = jax.tree.map(lambda a, b: jnp.sum(a * b).real, pulled, direction)
        return image, change, sum(jax.tree.leaves(products))

    def moved(point, step):
        return both(jax.tree.map(lambda a, b: a + step * b, point, direction))[0]

    for point in points:
        _, change, square = both(jax.tree.map(np.asarray, point))
        difference = (np.asarray(moved(point, 1e-6)) - np.asarray(moved(point, -1e-6))) / 2e-6
        np.testing.assert_allclose(change, difference, atol=1e-6)
        np.testing.assert_allclose(square, np.linalg.norm(change) ** 2, atol=1e-10)


def random_like(tree, seed):
    rng = np.random.default_rng(seed)
    return jax.tree.map(lambda leaf: rng.normal(size=np.shape(leaf)), tree)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_derivatives_in_the_point_the_stepsize_and_the_settings(name):
    factory, settings, shape = CASES[name]
    # Away from the edge of what is valid: no strength of 0, and no box without width.
    if name == "non_negative_l1":
        settings = (abs(WEIGHTS) + 0.1,)
    if name == "box_section":
        settings = LOWER, UPPER + 0.1, WEIGHTS, 0.7
    points = [(random_like(np.zeros(shape), seed), 0.7, settings) for seed in range(4)]
    assert_derivative(lambda p: factory(*p[2])(*p[:2]), points, random_like(points[0], 9))


def with_values(values, shape, kind, *, hermitian=False):
    rng = np.random.default_rng(2)

    def vectors(n):
        real, imaginary = rng.normal(size=(2, n, len(values)))
        return np.linalg.qr(real + 1j * imaginary if kind is complex else real)[0]

    left = vectors(shape[0])
    return left * values @ (left if hermitian else vectors(shape[1])).conj().T


@pytest.mark.parametrize(
    ("shape", "kind"), [((6, 4), float), long((4, 4), float), long((4, 5), complex)]
)
def test_the_nuclear_norm_at_repeated_and_zero_singular_values(shape, kind):
    spectra = [[2, 2, 0, 0], [2, 2, 2, 2], [3, 0.5, 0.5, 0], [0, 0, 0, 0]]
    points = [with_values(values, shape, kind) for values in spectra]
    points.append(2 * np.eye(*shape, dtype=kind))
    operator, direction = prox.nuclear_norm(1.0), with_values([1, 2, 3, 4], shape, kind)[::-1]
    assert_derivative(operator, points, direction)
    assert_derivative(lambda x: operator(x, 0.0), points, direction)
    for x, values in zip(points, spectra, strict=False):
        np.testing.assert_allclose(apply(operator, x), shrunk(x, 1), atol=1e-12)
        assert value(operator, x) == pytest.approx(sum(values))


@pytest.mark.parametrize("kind", [float, long(complex)])
def test_the_cone_at_repeated_eigenvalues(kind):
    spectra = [[2, 2, -1, -1], [1, 1, 1, 1], [-1, -1, -1, -1], [3, 1, 1, -2]]
    points = [with_values(values, (4, 4), kind, hermitian=True) for values in spectra]
    points.append(np.diag([1, 1, -1, -1]).astype(kind))
    direction = with_values([1, 2, 3, 4], (4, 4), kind)
    assert_derivative(prox.psd_cone(), points, direction)
    image = np.asarray(apply(prox.psd_cone(), direction, 1.0))
    np.testing.assert_array_equal(image, image.conj().T)
    np.testing.assert_allclose(image, positive_part(direction), atol=1e-12)


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_second_derivatives(name):
    factory, settings, shape = CASES[name]
    point = random_like(np.zeros(shape), 3), settings
    direction = random_like(point, 4)
    if name in ("non_negative_l1", "box_section"):
        direction = direction[0], (0 * WEIGHTS, 0 * WEIGHTS, WEIGHTS**2, 1.0)[: len(settings)]

    def first(point):
        return jax.jvp(lambda p: factory(*p[1])(p[0]), (point,), (direction,))[1]

    assert_derivative(first, [point], direction)


@pytest.mark.long
@pytest.mark.parametrize("operator", [prox.psd_cone(), prox.nuclear_norm(0.5)], ids=repr)
def test_a_second_derivative_at_a_tie_is_nan_and_not_noise(operator):
    x = with_values([2, 2, -0.1, -0.3], (4, 4), float, hermitian=True)
    assert np.isnan(jax.jit(jax.hessian(lambda x: operator(x)[0, 1]))(x)).all()


def test_complex_entries_keep_their_phases_or_are_refused():
    x = np.array([3 + 4j, 0, -3j, 0.1])
    np.testing.assert_allclose(apply(prox.l1_ball(4), x), [1.8 + 2.4j, 0, -1j, 0], atol=1e-14)
    np.testing.assert_allclose(apply(prox.affine(np.ones(4), 1), x), x - x.mean() + 0.25)
    for operator in (prox.halfspace(1, 0), prox.box_section(0, 1, 1, 1), prox.non_negative_l1(1)):
        with pytest.raises(TypeError, match="needs real parameters"):
            operator(x)


@pytest.mark.parametrize("name", ["l1_ball", "halfspace", "affine", "box_section"])
def test_a_tree_is_one_vector(name):
    def as_tree(x):
        return {"a": x[:4].reshape(2, 2), "b": (x[4], x[5:])}

    factory, settings, _ = CASES[name]
    parts = [as_tree(s) if np.shape(s) == (6,) else s for s in settings]
    x = 2 * np.random.default_rng(5).normal(size=6)
    assert_trees_close(apply(factory(*parts), as_tree(x)), as_tree(REFERENCES[name](x)), atol=2e-6)


def test_stacks_of_matrices_and_per_leaf():
    stack = np.random.default_rng(6).normal(size=(2, 3, 3))
    parts = {"low": prox.nuclear_norm(np.array([0.5, 1])), "cone": prox.psd_cone(), "free": None}
    image = apply(prox.per_leaf(parts), {"low": stack, "cone": stack, "free": 1.0})
    np.testing.assert_allclose(image["low"], list(map(shrunk, stack, [0.5, 1])), atol=1e-12)
    np.testing.assert_allclose(image["cone"], list(map(positive_part, stack)), atol=1e-12)
    norms = np.linalg.norm(image["low"], "nuc", (1, 2))
    assert value(prox.per_leaf(parts), image) == pytest.approx(norms @ [0.5, 1])


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_float32_in_any_unit_and_from_afar(name, float32):
    factory, settings, shape = CASES[name]
    x = np.random.default_rng(7).normal(size=shape)
    expected = REFERENCES[name](x)
    for unit in (1e-15, 1.0, 1e15):
        scaled = [s if s is WEIGHTS or s is MATRIX else unit * s for s in settings]
        np.testing.assert_allclose(apply(factory(*scaled), unit * x) / unit, expected, atol=3e-6)
    operator = factory(*settings)
    assert np.isfinite(value(operator, apply(operator, expected + 1e6 * (x - expected))))
    assert np.isnan(apply(operator, np.where(x == x.max(), np.nan, x))).any()


def test_corners_are_exact(float32):
    labels = np.repeat([1.0, -1.0], 30)
    dual = prox.box_section(0, 0.1, labels, 0)
    x = 1 + np.random.default_rng(8).random(60)
    for point, corner in ((x, 0.1), (-x, 0)):
        np.testing.assert_array_equal(apply(dual, point), np.float32(corner))
        assert not np.any(jacobian(dual, point))
    np.testing.assert_array_equal(apply(prox.box_section(0, 0.1, labels, 3), x)[30:], 0)
    np.testing.assert_array_equal(apply(prox.l1_ball(0), x), 0)
    np.testing.assert_array_equal(apply(prox.l1_ball(1), np.array([1e9, -1e9, 0])), [0.5, -0.5, 0])


def test_at_a_corner_the_derivative_in_the_total_is_one_sided():
    change = jax.jit(jax.jacfwd(lambda total, x: prox.box_section(0, 1, 1, total)(x)))
    assert change(2.0, np.array([9.0, 5, -5, -9])).tolist() in ([0, 1, 0, 0], [0, 0, 1, 0])
    growth = jax.jit(jax.jacfwd(lambda radius, x: prox.l1_ball(radius)(x)))
    assert growth(0.0, np.array([1.0, -3, 2])).tolist() == [0, -1, 0]


@pytest.mark.parametrize("traced", [False, True])
def test_redundant_and_badly_scaled_equations(traced, dtype):
    matrix, rhs = (REDUNDANT @ MATRIX).astype(dtype), (REDUNDANT @ RHS).astype(dtype)
    make = jax.jit(prox.affine) if traced else prox.affine
    x = np.arange(6.0)
    expected = x - np.linalg.lstsq(MATRIX, MATRIX @ x - RHS)[0]
    np.testing.assert_allclose(
        apply(make(matrix, rhs), x), expected, atol=100 * np.finfo(dtype).eps
    )
    for row in (3, 4):
        wrong = rhs + np.eye(5, dtype=dtype)[row] * 10
        if traced:
            assert np.isnan(apply(make(matrix, wrong), x)).all()
        else:
            with pytest.raises(ValueError, match="No x has"):
                make(matrix, wrong)


@pytest.mark.long
def test_the_derivative_of_redundant_equations_that_stay_so():
    def project(equations):
        return prox.affine(REDUNDANT @ equations[0], REDUNDANT @ equations[1])(np.arange(6.0))

    assert_derivative(project, [(MATRIX, RHS)], random_like((MATRIX, RHS), 0))


def test_the_ways_to_write_equations():
    x = np.arange(6.0)
    for matrix in (MATRIX.tolist(), scipy.sparse.csr_array(MATRIX), pd.DataFrame(MATRIX)):
        np.testing.assert_allclose(MATRIX @ apply(prox.affine(matrix, tuple(RHS)), x), RHS)
    np.testing.assert_allclose(MATRIX @ apply(prox.affine(MATRIX, 2), x), 2)
    np.testing.assert_array_equal(apply(prox.affine(np.zeros((0, 6)), np.zeros(0)), x), x)
    sides, columns = np.c_[RHS, -RHS], np.c_[x, x**2]
    np.testing.assert_allclose(MATRIX @ apply(prox.affine(MATRIX, sides), columns), sides)
    batch = jax.jit(jax.vmap(lambda rhs: prox.affine(MATRIX, rhs)(x)))(sides.T)
    np.testing.assert_allclose(MATRIX @ batch.T, sides)


INVALID = [
    (prox.l1_ball, (-1.0,), "`radius` must be non-negative"),
    (prox.non_negative_l1, (-1.0,), "`strength` must be non-negative"),
    (prox.nuclear_norm, (-1.0,), "`strength` must be non-negative"),
    (prox.halfspace, (np.zeros((2, 2)), -1.0), "halfspace is empty"),
    (prox.halfspace, (np.nan, 1.0), "`normal` must hold finite"),
    (prox.halfspace, (1.0, np.nan), "`offset` must be one finite"),
    (prox.affine, (np.full(4, np.inf), 1.0), "`matrix` must be finite"),
    (prox.box_section, (1.0, 0.0, 1.0, 2.0), "box is empty"),
    (prox.box_section, (0.0, 1.0, 1.0, 4.1), "runs from 0 to 4, but"),
    (prox.box_section, (0.0, np.inf, -1.0, 1.0), "runs from -inf to 0, but"),
    (prox.box_section, (0.0, 1.0, 0.0, 1.0), "section is empty"),
]


@pytest.mark.parametrize(("factory", "settings", "message"), INVALID)
def test_an_invalid_setting_raises_or_if_traced_gives_nan(factory, settings, message):
    x = np.ones((2, 2))
    with pytest.raises(ValueError, match=message):
        factory(*settings)(x)
    assert np.isnan(applied(factory)(settings, x)).all()


@functools.cache
def applied(factory):
    return jax.jit(lambda settings, x: factory(*settings)(x))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: prox.box_section(0, 1, [1, -1], 2), "section is empty"),
        (lambda: prox.per_leaf([prox.box_section(0, 1, 1, 3)])([np.ones(2)]), "section is empty"),
        (lambda: prox.halfspace(np.ones(2), 0)(np.ones((3, 2))), "shaped like the parameters"),
        (lambda: prox.halfspace(np.ones(2), 0)([np.ones(2)] * 2), "shaped like the parameters"),
        (lambda: prox.halfspace(jnp.array([1j]), 0), "only real numbers"),
        (lambda: prox.affine([[1j]], 0), "only real numbers"),
        (lambda: prox.affine(MATRIX, [1, 2]), "an entry of `rhs` for each equation"),
        (lambda: prox.affine(MATRIX, RHS)(np.ones(5)), "a column for each entry"),
        (lambda: prox.nuclear_norm(1)({"w": np.eye(2), "b": np.ones(2)}), "per_leaf"),
        (lambda: prox.nuclear_norm([1, 2])(np.eye(2)), "does not fit shape"),
        (lambda: prox.psd_cone()(np.ones((2, 3))), "needs square matrices"),
    ],
)
def test_settings_that_do_not_fit(attempt, message):
    with pytest.raises((TypeError, ValueError), match=message):
        attempt()
