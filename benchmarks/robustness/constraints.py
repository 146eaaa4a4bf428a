"""Problems whose prox has no closed form, with Clarabel's answer as the reference.

Each is drawn in plain units, where CVXPY solves it. The solver then gets it with a unit of its own
for each variable, for each row and for the objective.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.interpolate import BSpline

import graal_jax as gj
from benchmarks.robustness import columns
from benchmarks.robustness.cases import TOLERANCE, Case, Family, Verdict, precision, rounded

P = gj.prox
FEASIBILITY = {"float32": 1e-4, "float64": 1e-7}  # as a share of a row's terms
MOST_DRAWS = 50


class Posed(NamedTuple):
    """`fun(x, *args)` and `prox(*settings)` are the same functions for every draw of a kind."""

    fun: Callable
    args: tuple
    prox: Callable
    settings: tuple
    units: np.ndarray  # of the variables
    value_unit: float
    total: Callable  # the objective, for CVXPY, in plain units
    rows: tuple = ()  # (matrix, lower, upper) for each linear constraint, in plain units
    cone: Callable | None = None  # (left, right) of one more constraint, left <= right


def squares(x, X, y, unit):
    return unit * jnp.mean((X @ x - y) ** 2) / 2


def logistic(x, X, y, unit):
    return unit * jnp.mean(jax.nn.softplus(-y * (X @ x)))


def linear(x, costs):
    return costs @ x


def constant(x):
    return 0.0


def mean_variance(x, covariance, returns):
    return x @ covariance @ x / 2 - returns @ x


def distance(x, signal, unit):
    return unit * jnp.sum((x - signal) ** 2) / 2


def ridge(x, weights):
    return jnp.sum((weights * x) ** 2) / 2


def _units(rng, count):
    return columns.units(rng, count) ** 0.67


def _unit(rng):
    return 10 ** rng.uniform(-4, 4)


def _polytope(rng, count, redundant):
    """Twenty rows around a feasible point: equations, ranges and one-sided limits."""
    A = rng.normal(size=(20, count)) * (rng.random((20, count)) < rng.uniform(0.3, 1))
    A[np.arange(20), np.arange(20) % count] += 1
    centre = A @ rng.normal(size=count) * rng.choice([0.3, 1])
    lower, upper = centre - rng.exponential(size=20), centre + rng.exponential(size=20)
    lower[rng.random(20) < 0.4] = -np.inf
    equations = rng.integers(4)
    lower[:equations] = upper[:equations] = centre[:equations]
    if redundant:
        A[-4:], lower[-4:], upper[-4:] = A[:4], lower[:4], upper[:4]
        A[-5], lower[-5], upper[-5] = A[0] + A[1], lower[0] + lower[1], upper[0] + upper[1]
    return A, lower, upper


def _limits(A, lower, upper):
    return P.box(lower, upper).of(A)


def _in_units(rng, row, units, exactly=False):
    """With `exactly`, the rows' units are powers of 2, so that equal rows stay equal."""
    A, lower, upper = row
    own = _units(rng, len(A))
    own = 2 ** np.round(np.log2(own)) if exactly else own
    return own[:, None] * A / units, own * lower, own * upper


def _design(rng, rows, count):
    X = rng.normal(size=(rows, count)) + rng.uniform(0, 2) * rng.normal(size=(rows, 1))
    return X + rng.choice([0, 3]) * rng.random(count)


def inequalities(rng, loss=squares, redundant=False, contradictory=False, rows=20):
    X, units, unit = _design(rng, 60, 12), _units(rng, 12), _unit(rng)
    y = X @ rng.normal(size=12) * rng.choice([0.5, 2]) + rng.normal(size=60)
    row = A, lower, upper = [part[-rows:] for part in _polytope(rng, 12, redundant)]
    if contradictory:
        weights = rng.exponential(size=3)
        A[-1], upper[-1] = weights @ A[4:7], np.inf
        lower[-1] = weights @ upper[4:7] + 10 ** rng.uniform(-1, 1)
    if loss is logistic:
        y = np.where(y + y.std() * rng.normal(size=60) > np.median(y), 1.0, -1.0)

    def total(x):
        fit = (
            cp.sum_squares(X @ x - y) / 2
            if loss is squares
            else cp.logistic(-cp.multiply(y, X @ x))
        )
        return cp.sum(fit) / 60

    settings = _in_units(rng, row, units, redundant)
    return Posed(loss, (X / units, y, unit), _limits, settings, units, unit, total, (row,))


def _in_a_box(most, *row):
    return P.box(0, most) + _limits(*row)


def linear_program(rng):
    units, unit, costs = _units(rng, 12), _unit(rng), -rng.exponential(size=12)
    A = rng.exponential(size=(8, 12)) * (rng.random((8, 12)) < 0.7) + np.eye(8, 12)
    row, most = (A, np.full(8, -np.inf), A @ rng.random(12)), rng.uniform(1, 5, 12)
    settings = most * units, *_in_units(rng, row, units)
    rows = row, (np.eye(12), np.zeros(12), most)
    args = (unit * costs / units,)
    return Posed(linear, args, _in_a_box, settings, units, unit, lambda x: costs @ x, rows)


def _mandate(most, budget, *row):
    return P.box(0, most) + _limits(*row) + P.box(budget, budget).of(jnp.sum)


def _long_only(most, budget, sectors, lower, upper):
    """As for a QP solver, with every bound a row of one matrix."""
    matrix, ones = jnp.r_[jnp.eye(50), sectors, jnp.ones((1, 50))], jnp.ones(50)
    return _limits(matrix, jnp.r_[0 * ones, lower, budget], jnp.r_[most * ones, upper, budget])


def portfolio(rng, plain=False, mandate=_mandate):
    loadings = rng.normal(0.1, 0.1, (50, 4))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.1, 0.3, 50) ** 2)
    returns = rng.normal(0.08, 0.04, 50) * 10 ** rng.uniform(-1, 0.5)
    sectors = np.eye(5)[np.arange(50) % 5].T
    row = sectors, rng.uniform(0.05, 0.18, 5), rng.uniform(0.22, 0.35, 5)
    budget, unit = (1.0, 1.0) if plain else (10 ** rng.uniform(0, 7), _unit(rng))
    args = unit * covariance / budget**2, unit * returns / budget
    settings = 0.08 * budget, budget, sectors, row[1] * budget, row[2] * budget
    rows = row, (np.eye(50), np.zeros(50), np.full(50, 0.08)), (np.ones((1, 50)), *np.ones((2, 1)))

    def total(x):
        return cp.quad_form(x, covariance) / 2 - returns @ x

    return Posed(mean_variance, args, mandate, settings, np.full(50, budget), unit, total, rows)


def _rising():
    return P.non_negative().of(jnp.diff)


def monotone_spline(rng):
    t, knots = rng.random(300), np.r_[[0] * 3, np.linspace(0, 1, 23), [1] * 3]
    X = BSpline.design_matrix(t, knots, 3).toarray()
    y = t + 0.3 * np.sin(rng.uniform(5, 15) * t) + rng.normal(0, 0.2, 300) + rng.choice([0, 10])
    size, row = _unit(rng), (np.diff(np.eye(25), axis=0), np.zeros(24), np.full(24, np.inf))

    def total(x):
        return cp.sum_squares(X @ x - y) / 600

    return Posed(
        squares, (X, size * y, 1.0), _rising, (), np.full(25, size), size**2, total, (row,)
    )


def _variation(strength):
    return P.l1(strength).of(jnp.diff)


def _denoising(rng, signal, prox, penalty):
    signal = signal + rng.normal(0, 0.3, signal.shape) + rng.choice([0, 10])
    size, unit, strength = _unit(rng), _unit(rng), 10 ** rng.uniform(-1, 0.3)

    def total(x):
        return cp.sum_squares(x - signal) / 2 + strength * penalty(x)

    args, units = (size * signal, unit / size**2), np.full(signal.shape, size)
    return Posed(distance, args, prox, (strength * unit / size,), units, unit, total)


def total_variation(rng):
    signal = np.cumsum(rng.normal(size=200) * (rng.random(200) < 0.04))
    return _denoising(rng, signal, _variation, lambda x: cp.norm1(cp.diff(x)))


def _steps(image):
    return jnp.diff(image, axis=0), jnp.diff(image, axis=1)


def _by_axes(strength):
    return P.l1(strength / 3).of(_steps)


def _slopes(image):
    down, across = _steps(image)
    return jnp.stack([down[:, :-1], across[:-1]])


def _isotropic(strength):
    return P.group_lasso(strength / 3, axis=0).of(_slopes)


def image(rng, isotropic=False, side=16):
    i, j = np.mgrid[:side, :side] / side
    discs = (h * (np.hypot(i - a, j - b) < 0.3) for h, a, b in rng.random((3, 3)))

    def by_axes(x):
        return cp.sum(cp.abs(cp.diff(x, axis=0))) + cp.sum(cp.abs(cp.diff(x, axis=1)))

    prox, penalty = (_isotropic, cp.tv) if isotropic else (_by_axes, by_axes)
    return _denoising(rng, 2 * sum(discs), prox, lambda x: penalty(x) / 3)


def _quantile_loss(quantile, X, y):
    return P.pinball(quantile).of(lambda w: y - X @ w)


def quantile_fit(table, y, q, size=1.0):
    X, units = np.c_[np.ones(len(table)), table], np.r_[1.0, 1 / table.std(axis=0)]

    def total(x):
        residuals = y - (X * units) @ x
        return cp.sum(cp.maximum(q * residuals, (q - 1) * residuals))

    return Posed(constant, (), _quantile_loss, (q, X, size * y), size * units, size, total)


def quantile(rng):
    table = columns.mixed(rng, 200, 7)
    signal = (table - table.mean(axis=0)) / table.std(axis=0) @ rng.normal(size=8)[1:]
    y = signal + rng.standard_t(3, 200) + rng.choice([0, 30])
    return quantile_fit(table, y, rng.choice([0.1, 0.5, 0.9]), _unit(rng))


def _hinge_loss(X, y):
    return P.pinball(1.0).of(lambda w: 1 - y * (X @ w))


def hinge(rng):
    X, units = np.c_[np.ones(200), _design(rng, 200, 14)], _units(rng, 15)
    scores = (X - X.mean(axis=0)) @ rng.normal(size=15)
    y, root = (
        np.sign(scores + rng.choice([0.3, 3]) * rng.normal(size=200)),
        10 ** rng.uniform(-1, 0.5),
    )
    return hinge_fit(X, y, root, units)


def hinge_fit(X, y, root, units):
    """The first column is the intercept's."""
    weights = np.r_[0, np.full(len(units) - 1, root)]

    def total(x):
        return cp.sum_squares(cp.multiply(weights, x)) / 2 + cp.sum(
            cp.pos(1 - cp.multiply(y, X @ x))
        )

    return Posed(ridge, (weights / units,), _hinge_loss, (X / units, y), units, 1.0, total)


def _fused(sparse, fused):
    return P.l1(sparse) + P.l1(fused).of(jnp.diff)


def fused_lasso(rng):
    X, size = _design(rng, 60, 40), _unit(rng)
    y = X @ np.repeat(rng.normal(size=8) * (rng.random(8) < 0.6), 5) + rng.normal(size=60)
    sparse, fused = 10 ** rng.uniform(-2, -0.5, 2)

    def total(x):
        return cp.sum_squares(X @ x - y) / 120 + sparse * cp.norm1(x) + fused * cp.norm1(cp.diff(x))

    settings = sparse / size, fused / size
    return Posed(squares, (X / size, y, 1.0), _fused, settings, np.full(40, size), 1.0, total)


def _risk_limit(budget, radius, root):
    return P.simplex(budget) + P.l2_ball(radius).of(root)


def risk_limit(rng):
    root, returns = rng.normal(0.02, 0.05, (30, 20)), rng.normal(0.08, 0.04, 20)
    radius, budget = np.linalg.norm(root.mean(axis=1)) * rng.uniform(1, 1.5), _unit(rng)
    rows = (np.eye(20), np.zeros(20), np.full(20, np.inf)), (np.ones((1, 20)), *np.ones((2, 1)))
    settings, units = (budget, radius * budget, root), np.full(20, budget)
    posed = Posed(linear, (-returns,), _risk_limit, settings, units, budget, lambda x: -returns @ x)
    return posed._replace(rows=rows, cone=lambda x: (cp.norm(root @ x), radius))


def _within_bands(X, y):
    return P.non_negative().of(lambda p: (p[0] - (y - X @ p[1:]), p[0] + (y - X @ p[1:])))


def minimax(rng):
    X, units, size = np.c_[np.ones(40), _design(rng, 40, 5)], _units(rng, 6), _unit(rng)
    y, first = X @ rng.normal(size=6) + rng.uniform(-1, 1, 40), np.eye(7)[0]
    row = np.c_[np.ones(80), np.r_[X, -X]], np.r_[y, -y], np.full(80, np.inf)
    settings, units = (X / units, size * y), size * np.r_[1, units]
    return Posed(linear, (first,), _within_bands, settings, units, size, lambda x: x[0], (row,))


def _trend(strength):
    return P.l1(strength).of(functools.partial(jnp.diff, n=2))


def trend_filter(rng):
    signal = np.cumsum(np.cumsum(rng.normal(0, 0.3, 80) * (rng.random(80) < 0.06)))
    return _denoising(rng, signal, _trend, lambda x: cp.norm1(cp.diff(x, 2)))


def _sparse_and_limited(strengths, *row):
    return P.l1(strengths) + _limits(*row)


def constrained_lasso(rng):
    posed, strength = inequalities(rng), 10 ** rng.uniform(-2, 0)
    settings = strength * posed.value_unit / posed.units, *posed.settings
    return posed._replace(
        prox=_sparse_and_limited,
        settings=settings,
        total=lambda x: posed.total(x) + strength * cp.norm1(x),
    )


def _bent_upwards():
    return P.non_negative().of(functools.partial(jnp.diff, n=2))


def convex_curve(rng):
    t, size = np.linspace(-1, 1, 40), _unit(rng)
    signal = np.abs(t - rng.uniform(-0.5, 0.5)) ** rng.uniform(1, 3) + rng.normal(0, 0.1, 40)
    row = np.diff(np.eye(40), 2, axis=0), np.zeros(38), np.full(38, np.inf)

    def total(x):
        return cp.sum_squares(x - signal) / 2

    units = np.full(40, size)
    return Posed(distance, (size * signal, 1.0), _bent_upwards, (), units, size**2, total, (row,))


def _deviations_within(X, y, *row):
    return P.l1(1.0).of(lambda w: y - X @ w) + _limits(*row)


def least_deviations(rng):
    posed, size = inequalities(rng), _unit(rng)
    X, y, _ = posed.args
    settings = size * X, size * y, *posed.settings

    def total(x):
        return cp.norm1(y - (X * posed.units) @ x)

    return Posed(constant, (), _deviations_within, settings, posed.units, size, total, posed.rows)


class Reference:
    """A problem in plain units, and Clarabel's answer to it."""

    def __init__(self, posed):
        self.posed, self.x = posed, cp.Variable(posed.units.shape)
        constraints = []
        if posed.cone is not None:
            left, right = posed.cone(self.x)
            constraints = [left <= right]
        for A, lower, upper in posed.rows:
            low, high = np.isfinite(lower), np.isfinite(upper)
            constraints += [A[low] @ self.x >= lower[low]] * bool(low.any())
            constraints += [A[high] @ self.x <= upper[high]] * bool(high.any())
        self.problem = cp.Problem(cp.Minimize(posed.total(self.x)), constraints)
        try:
            with warnings.catch_warnings(action="ignore"):
                self.problem.solve("CLARABEL")
        except cp.SolverError:
            self.status = None
        else:
            self.status, self.least, self.solution = (
                self.problem.status,
                self.problem.value,
                self.x.value,
            )

    def errors(self, params):
        """Those of the value, and of the worst constraint, each as a share."""
        self.x.value = x = np.nan_to_num(np.asarray(params, float) / self.posed.units)
        violations = [0.0]
        for A, lower, upper in self.posed.rows:
            terms = np.abs(A) @ (np.abs(x) + 1e-2 * np.abs(self.solution).max())
            violations.append(np.max(np.maximum(lower - A @ x, A @ x - upper) / terms))
        if self.posed.cone is not None:
            left, right = self.posed.cone(self.x)
            violations.append(left.value / right - 1)
        return abs(self.problem.objective.value / self.least - 1), max(violations)


def _judge(reference, dtype, params):
    gap, violation = reference.errors(params)
    excess = float(max(gap / TOLERANCE, violation / FEASIBILITY[dtype]))
    return Verdict(excess <= 1, False, excess)


class Contradiction(Case):
    """It counts as converged if it is called infeasible or converged, and right if infeasible."""

    def solve(self, **options):
        result = super().solve(**options)
        found = result.status == gj.Status.INFEASIBLE
        status = gj.Status.CONVERGED if found else result.status
        return dataclasses.replace(result, params=found, status=jnp.asarray(int(status)))


def case_of(posed, reference, start, dtype):
    args, settings = jax.tree.map(lambda a: np.asarray(a, dtype), (posed.args, posed.settings))
    with precision(dtype):
        prox = posed.prox(*settings)
    x0 = (start * posed.units).astype(dtype)
    if reference.status == cp.INFEASIBLE:
        return Contradiction(
            posed.fun, x0, args, prox, lambda found: Verdict(bool(found), False, 0), dtype
        )
    judge = functools.partial(_judge, reference, dtype)
    return Case(posed.fun, x0, args, prox, judge, dtype, reference.solution * posed.units)


def _draw(expected, kind, rng, dtype):
    """From zeros, or a third of the time from a random point, which is seldom feasible."""
    for _ in range(MOST_DRAWS):
        posed = kind(rng)
        if (reference := Reference(posed)).status != expected:
            continue
        start = rng.normal(size=posed.units.shape) * rng.choice([0, 0, 0, 0, 0.01, 10])
        case = case_of(posed, reference, start, dtype)
        if expected == cp.INFEASIBLE or case.judge(rounded(case.solution, dtype)).excess <= 0.1:
            return case
    raise RuntimeError(f"No draw of {kind} was {expected}.")


def family(kind, seeds, expected=cp.OPTIMAL):
    return Family(functools.partial(_draw, expected), (kind,), seeds)


FAMILIES = {
    "inequalities": family(inequalities, 100),
    "redundant-rows": family(functools.partial(inequalities, redundant=True), 100),
    "contradictory-rows": family(
        functools.partial(inequalities, contradictory=True), 100, cp.INFEASIBLE
    ),
    "linear-programs": family(linear_program, 80),
    "portfolios": family(portfolio, 80),
    "bounds-as-rows": family(functools.partial(portfolio, mandate=_long_only), 60),
    "monotone-splines": family(monotone_spline, 80),
    "total-variation": family(total_variation, 60),
    "images": family(image, 30),
    "quantiles": family(quantile, 100),
    "hinges": family(hinge, 80),
    "trend-filters": family(trend_filter, 40),
    "isotropic-images": family(functools.partial(image, isotropic=True), 20),
}
HELD_OUT = {
    "logistic-inequalities": family(functools.partial(inequalities, loss=logistic), 60),
    "constrained-lassos": family(constrained_lasso, 60),
    "fused-lassos": family(fused_lasso, 60),
    "risk-limits": family(risk_limit, 60),
    "minimax-fits": family(minimax, 60),
    "convex-curves": family(convex_curve, 40),
    "least-deviations": family(least_deviations, 60),
}
