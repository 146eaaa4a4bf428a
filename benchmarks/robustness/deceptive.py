"""Problems that have an answer, but tempt a solver to a false verdict.

Valleys, saddles and distant feasible sets look solved or empty when they are not. Flat directions
and rays of minimisers look unsolved when they are not.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import linprog, minimize
from scipy.special import logsumexp

import graal_jax as gj
from benchmarks.robustness import columns, no_answer
from benchmarks.robustness.cases import TOLERANCE, Case, Family, Verdict, precision, rounded

P = gj.prox


def squares(w, X, y):
    return jnp.mean((X @ w - y) ** 2)


def _case(fun, x0, args, value, least, dtype, prox=None, scale=None):
    """`value` is the objective in float64, or inf outside the constraints."""

    def judge(params):
        params = jax.tree.map(lambda a: np.asarray(a, float), params)
        excess = float((value(params) - least) / (TOLERANCE * (scale or abs(least))))
        return Verdict(abs(excess) <= 1, False, abs(excess))

    x0, args = jax.tree.map(lambda a: np.asarray(a, dtype), (x0, args))
    return Case(fun, x0, args, prox, judge, dtype)


def _least_squares(X, y, dtype, basis=None):
    """The least loss is over the span of `basis`, which by default is X as the dtype rounds it."""
    X, y = rounded(X, dtype), rounded(y, dtype)
    q, _ = np.linalg.qr(X if basis is None else basis)
    least = np.mean((y - q @ (q.T @ y)) ** 2)
    start = np.zeros(X.shape[1])
    return _case(squares, start, (X, y), lambda w: np.mean((X @ w - y) ** 2), least, dtype)


def raw_times(_, rng, dtype):
    """A line through Unix times that span from an hour to a month."""
    span = 3600 * 720 ** rng.random()
    t = rng.random(300)
    X = np.column_stack([np.ones(300), 1.7e9 + span * t, rng.normal(size=300)])
    return _least_squares(X, 10 ** rng.uniform(-1, 1) * t + rng.normal(size=300), dtype)


def raw_years(degree, rng, dtype):
    year = rng.integers(1990, 2025, 300).astype(float)
    y = 10 ** rng.uniform(-1, 0.5) * ((year - 2007) / 10) ** degree + rng.normal(size=300)
    return _least_squares(year[:, None] ** np.arange(degree + 1), y, dtype)


def rounded_totals(rows, rng, dtype):
    """The last columns are sums of the others, and so are redundant only until they are rounded."""
    parts = np.column_stack([rng.normal(rng.choice([0, 3]), 1, (rows, 5)), np.ones(rows)])
    X = np.column_stack([parts, parts[:, :2].sum(axis=1), parts[:, 1:5].sum(axis=1)])
    y = parts @ rng.normal(size=6) + rng.normal(size=rows)
    return _least_squares(X * columns.units(rng, 8) ** 0.5, y, dtype, parts)


def totals_and_a_year(_, rng, dtype):
    """The year and the intercept cancel, but have no part in the redundant column."""
    parts = np.column_stack(
        [rng.normal(size=(200, 3)), rng.integers(1990, 2025, 200), np.ones(200)]
    )
    y = parts[:, :3] @ rng.normal(size=3) + rng.normal(0, 0.05) * (parts[:, 3] - 2007)
    X = np.column_stack([parts, parts[:, :3].sum(axis=1)])
    return _least_squares(X, y + rng.normal(size=200), dtype, parts)


def low_rank(_, rng, dtype):
    factors = rng.normal(size=(200, 4))
    y = factors @ rng.normal(size=4) + rng.normal(size=200)
    return _least_squares(factors @ rng.normal(size=(4, 16)), y, dtype, factors)


def in_income(w, income, y):
    return jnp.mean((w[0] + w[1] * income + w[2] * income**2 - y) ** 2)


def squared_integers(_, rng, dtype):
    """The squares fit NumPy's int64, and mostly overflow JAX's int32."""
    income = rng.integers(20_000, rng.integers(40_000, 120_000), 300)
    y = (income / 50_000) ** 2 + rng.normal(0, 0.1, 300)
    plain = _least_squares(np.vander(income.astype(float), 3, increasing=True), y, "float64")
    return plain._replace(fun=in_income, x0=np.zeros(3, dtype), args=(income, y), dtype=dtype)


def squared_hinge(w, X, signs):
    return jnp.mean(jnp.maximum(1 - signs * (X @ w), 0) ** 2)


def _by_bfgs(fun, size, args):
    """The objective in float64 and its least value, for a smooth problem in plain units."""

    def both(w):
        with jax.enable_x64(True):
            value, gradient = _value_and_grad(fun)(w, *args)
        return float(value), np.asarray(gradient)

    least = minimize(both, np.zeros(size), jac=True, method="BFGS", tol=1e-10).fun
    return lambda w: both(w)[0], least


@functools.cache
def _value_and_grad(fun):
    return jax.jit(jax.value_and_grad(fun))


def ray_of_minimisers(_, rng, dtype):
    """A category with one label has a minimiser under this loss, and many."""
    _, x0, (X, signs), *_ = no_answer.one_label(rng)
    sizes = np.sqrt(np.mean(X**2, axis=0))
    value, least = _by_bfgs(squared_hinge, 5, (rounded(X, dtype) / sizes, signs))
    return _case(squared_hinge, x0, (X, signs), lambda w: value(w * sizes), least, dtype)


def with_a_ridge(w, X, signs, ridge):
    return no_answer.logistic(w, X, signs) + ridge * w @ w / 2


def faint_ridge(_, rng, dtype):
    """A category with one label, where a ridge of 1e-3 to 1e-7 gives a minimiser."""
    _, x0, (X, signs), *_ = no_answer.one_label(rng)
    args = rounded(X / np.abs(X).max(axis=0), dtype), signs, 10 ** rng.uniform(-7, -3)
    return _case(with_a_ridge, x0, args, *_by_bfgs(with_a_ridge, 5, args), dtype)


def _sinkhorn(costs, a, b, blur):
    g = np.zeros(len(b))
    for _ in range(3000):
        f = -blur * logsumexp((g - costs) / blur, b=b, axis=1)
        g = -blur * logsumexp((f[:, None] - costs) / blur, b=a[:, None], axis=0)
    return -a @ f - b @ g


def transport(_, rng, dtype):
    costs, blur = no_answer.transport_costs(rng), 10 ** rng.uniform(-1.5, 0.5)
    args = costs, np.ones(40) / 40, rng.dirichlet(np.ones(30)), blur
    value, least = _by_bfgs(no_answer.semi_dual, 30, args)
    return _case(no_answer.semi_dual, np.zeros(30), args, value, least, dtype)


def full_dual(potentials, costs, a, b, blur):
    f, g = potentials
    plan = a[:, None] * b * jnp.exp((f[:, None] + g - costs) / blur)
    return blur * jnp.sum(plan) - a @ f - b @ g - blur


def empty_bins(_, rng, dtype):
    """0 * exp(large) is NaN at some trial points."""
    costs, blur = no_answer.transport_costs(rng), 10 ** rng.uniform(-1.5, -0.5)
    a, b = np.ones(40) / 40, np.r_[np.zeros(4), rng.dirichlet(np.ones(26))]

    def value(potentials):
        with jax.enable_x64(True):
            return float(full_dual((potentials[0], potentials[1][4:]), *kept))

    kept = costs[:, 4:], a, b[4:], blur
    start = np.zeros(40), np.zeros(30)
    return _case(full_dual, start, (costs, a, b, blur), value, _sinkhorn(*kept), dtype)


def heat(u, conductances, sources):
    return conductances @ jnp.diff(u) ** 2 / 2 - sources @ u


def insulated_rod(_, rng, dtype):
    """Its temperature is known up to a constant, and its sources cancel only up to rounding."""
    conductances, sources = rng.uniform(0.2, 5, 39), rng.normal(size=40)
    sources -= sources.mean()
    least = -np.sum(np.cumsum(sources)[:-1] ** 2 / conductances) / 2

    def value(u):
        return conductances @ np.diff(u) ** 2 / 2 - sources @ u

    return _case(heat, np.zeros(40), (conductances, sources), value, least, dtype)


def factorised(factors, matrix):
    return jnp.mean((factors[0] @ factors[1] - matrix) ** 2)


def saddle(start, rng, dtype):
    """A factorisation of rank 2, from zeros or with its two terms equal."""
    matrix = rounded(rng.normal(size=(8, 2)) @ rng.normal(size=(2, 6)), dtype)
    matrix = rounded(10 ** rng.uniform(-3, 3) * (matrix + 0.1 * rng.normal(size=(8, 6))), dtype)
    least = np.sum(np.linalg.svd(matrix, compute_uv=False)[2:] ** 2) / 48
    x0 = np.full((8, 2), start), np.full((2, 6), start)

    def value(factors):
        return np.mean((factors[0] @ factors[1] - matrix) ** 2)

    return _case(factorised, x0, (matrix,), value, least, dtype)


def padded_factors(_, rng, dtype):
    """From the best factorisation of rank 1, with zeros for the second term."""
    case = saddle(0.0, rng, dtype)
    left, values, right = np.linalg.svd(case.args[0].astype(float))
    roots = np.sqrt(values[:2]) * [1, 0]
    x0 = left[:, :2] * roots, roots[:, None] * right[:2]
    return case._replace(x0=tuple(factor.astype(dtype) for factor in x0))


def indefinite(x, A):
    return x @ A @ x / 2 + (x @ x) ** 2


def weak_saddle(_, rng, dtype):
    """The start has one negative curvature, as weak as the weakest of 39 positive ones."""
    rotation, _ = np.linalg.qr(rng.normal(size=(40, 40)))
    A = rotation * np.r_[-0.01, 10 ** rng.uniform(-2, 1, 39)] @ rotation.T
    return _case(indefinite, np.zeros(40), (A,), lambda x: indefinite(x, A), -1e-4 / 16, dtype)


def wells(x, depths):
    return jnp.sum(depths * (x**2 - 1) ** 2) + 1


def hilltop(_, rng, dtype):
    """Some of the variables start on top of the hill between two wells."""
    depths, x0 = 10 ** rng.uniform(-1, 1, 10), rng.normal(size=10) * (rng.random(10) < 0.8)
    x0[0] = 0
    return _case(wells, x0, (depths,), lambda x: depths @ (x**2 - 1) ** 2 + 1, 1, dtype)


def half_square(x):
    return x @ x / 2


def _within(A, lower, upper, value):
    """`value`, if no row is off by over 0.1% of its bound or of 1."""

    def limited(x):
        bounds = np.maximum(np.abs(np.clip(A @ x, lower, upper)), 1)
        misses = np.maximum(lower - A @ x, A @ x - upper)
        return value(x) if np.all(misses <= TOLERANCE * bounds) else np.inf

    return limited


def _nearest(A, lower, upper, nearest, dtype):
    with precision(dtype):
        prox = P.box(lower.astype(dtype), upper.astype(dtype)).of(A.astype(dtype))
    value = _within(A, lower, upper, half_square)
    return _case(half_square, 0 * nearest, (), value, half_square(nearest), dtype, prox)


def line_in_time(_, rng, dtype):
    """It is at most 20 now, and at least 23 from two hours to a year later."""
    A = rounded([[1, 1.7e9], [1, 1.7e9 + 7200 * 4380 ** rng.random()]], dtype)
    lower, upper = np.array([-np.inf, 23]), np.array([20, np.inf])
    return _nearest(A, lower, upper, np.linalg.solve(A, [20, 23]), dtype)


def growth(_, rng, dtype):
    """Each variable is at least a multiple of the one before."""
    A = rounded(np.eye(12) - rng.uniform(1.5, 3.2) * np.eye(12, k=-1), dtype)
    lower = np.eye(12)[0]
    case = _nearest(A, lower, lower + np.inf, nearest := np.linalg.solve(A, lower), dtype)
    value = _within(A / nearest[:, None], lower, lower + np.inf, half_square)
    return case._replace(judge=_case(None, 0, (), value, half_square(nearest), dtype).judge)


def _program(q, A, lower, upper, best, dtype, scale=None):
    with precision(dtype):
        prox = P.box(lower.astype(dtype), upper.astype(dtype)).of(A.astype(dtype))
    value = _within(A, lower, upper, lambda x: q @ x)
    return _case(no_answer.linear, 0 * q, (q,), value, best, dtype, prox, scale)


def small_program(_, rng, dtype):
    """Many are degenerate, or have a ray of solutions."""
    fun, x0, (q,), maker, (A, b) = no_answer.small_program(rng, no_answer.MINIMISER)
    best, value = linprog(q, A, b).fun, _within(A, -np.inf, b, lambda x: q @ x)
    with precision(dtype):
        prox = maker(A.astype(dtype), b.astype(dtype))
    return _case(fun, x0, (q,), value, best, dtype, prox, scale=max(abs(best), 1))


def costs_in_many_units(_, rng, dtype):
    """With its bounds written as rows."""
    most, q = 10 ** rng.uniform(-1, 5, 12), -(10 ** rng.uniform(-4, 3, 12))
    B, b = rng.random((8, 12)) * (rng.random((8, 12)) < 0.4), 10 ** rng.uniform(0, 5, 8)
    best = linprog(q, B, b, bounds=[(0, limit) for limit in most]).fun
    lower = np.r_[np.zeros(12), np.full(8, -np.inf)]
    return _program(q, np.r_[np.eye(12), B], lower, np.r_[most, b], best, dtype)


def _family(draw, seeds, variants=None):
    variants = [(draw, variant) for variant in variants or [None]]
    return Family(lambda both, rng, dtype: draw(both[1], rng, dtype), variants, seeds)


FAMILIES = {
    "raw-times": _family(raw_times, 150),
    "raw-years": _family(raw_years, 150, (2, 3)),
    "squared-integers": _family(squared_integers, 20),
    "rounded-totals": _family(rounded_totals, 150, (30, 100, 1000)),
    "totals-and-a-year": _family(totals_and_a_year, 60),
    "rays-of-minimisers": _family(ray_of_minimisers, 80),
    "faint-ridges": _family(faint_ridge, 60),
    "transports": _family(transport, 40),
    "empty-bins": _family(empty_bins, 10),
    "saddles": _family(saddle, 60, (0.0, 0.5)),
    "padded-factors": _family(padded_factors, 60),
    "weak-saddles": _family(weak_saddle, 30),
    "lines-in-time": _family(line_in_time, 40),
    "growth": _family(growth, 30),
    "small-programs": _family(small_program, 150),
    "costs-in-many-units": _family(costs_in_many_units, 150),
}
HELD_OUT = {
    "low-rank": _family(low_rank, 60),
    "insulated-rods": _family(insulated_rod, 40),
    "hilltops": _family(hilltop, 40),
}
