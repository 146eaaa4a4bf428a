"""Races solves whose prox has no closed form against Clarabel, SLSQP and JAXopt's OSQP.

With no option it rewrites its tables in docs/benchmarks.md.
"""

import argparse
import functools
import subprocess
import sys
import time
import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from sklearn.datasets import load_breast_cancer, load_diabetes

import graal_jax as gj
from benchmarks import report
from benchmarks.robustness import constraints as kinds
from benchmarks.robustness.cases import precision

with warnings.catch_warnings(action="ignore"):
    from jaxopt import BoxOSQP

ACCURACY = {"float32": 1e-4, "float64": 1e-6}
DRAWS, TURNS, PORTFOLIOS = 5, 5, 256
OSQP_TOLERANCES = 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10


def _diabetes(_):
    return kinds.quantile_fit(*load_diabetes(return_X_y=True, scaled=False), 0.9)


def _cancer(_):
    X, y = load_breast_cancer(return_X_y=True)
    X = np.c_[np.ones(len(X)), (X - X.mean(axis=0)) / X.std(axis=0)]
    return kinds.hinge_fit(X, 2.0 * y - 1, 1.0, np.ones(31))


PROBLEMS = {
    "portfolio": (functools.partial(kinds.portfolio, plain=True), DRAWS),
    "monotone spline": (kinds.monotone_spline, DRAWS),
    "total variation": (kinds.total_variation, DRAWS),
    "quantile, raw diabetes": (_diabetes, 1),
    "hinge, breast cancer": (_cancer, 1),
    "8 inequalities": (functools.partial(kinds.inequalities, rows=8), DRAWS),
}
QUADRATIC = {"portfolio", "monotone spline", "8 inequalities"}


def _references(name):
    kind, draws = PROBLEMS[name]
    return [kinds.Reference(kind(np.random.default_rng([7, seed]))) for seed in range(draws)]


def _evaluations(reference, dtype):
    """Until the answer so far is accurate, and until the solve has converged."""
    case, counts = kinds.case_of(reference.posed, reference, 0.0, dtype), []

    def watch(result):
        if not counts and max(reference.errors(result.params)) <= ACCURACY[dtype]:
            counts.append(int(result.num_evals))

    result = case.solve(callback=watch)
    watch(result)
    return min(counts, default=np.inf), int(result.num_evals) if result.converged else np.inf


def counted():
    rows = []
    for name in PROBLEMS:
        references, cells = _references(name), []
        for dtype in "float64", "float32":
            reached, ended = zip(*(_evaluations(each, dtype) for each in references), strict=True)
            cells += [
                f"{np.median(n):.0f}" + f" ({max(n):.0f})" * (len(n) > 1) for n in (reached, ended)
            ]
        rows.append([name, *cells])
    stages = "accurate", "converged"
    return report.table(
        ["problem", *(f"{d}: {s}" for d in ("float64", "float32") for s in stages)], rows
    )


def _raw_rows(posed):
    """The linear constraints on the variables as the solvers get them."""
    A, lower, upper = (np.concatenate(parts) for parts in zip(*posed.rows, strict=True))
    return A / posed.units, lower, upper


def _quadratic(posed):
    zeros = np.zeros(posed.units.shape)
    return tuple(np.asarray(d(posed.fun)(zeros, *posed.args)) for d in (jax.hessian, jax.grad))


def _slsqp(posed):
    (Q, c), (A, lower, upper) = _quadratic(posed), _raw_rows(posed)
    single, equal = np.count_nonzero(A, axis=1) == 1, lower == upper
    bounds = None
    if single.sum() == len(c):  # its own bounds are cheaper than rows
        bounds = optimize.Bounds(lower[single] * posed.units, upper[single] * posed.units)
    general = ~single if bounds else np.ones_like(single)
    parts = [part for part in (general & equal, general & ~equal) if part.any()]
    options = {
        "jac": True,
        "method": "SLSQP",
        "bounds": bounds,
        "constraints": [optimize.LinearConstraint(A[p], lower[p], upper[p]) for p in parts],
        "options": {"ftol": 1e-12 * posed.value_unit, "maxiter": 1000},
    }
    return lambda: (
        optimize.minimize(lambda x: (x @ Q @ x / 2 + c @ x, Q @ x + c), 0 * c, **options).x
    )


def _osqp(tolerance, Q, c, A, lower, upper):
    solver = BoxOSQP(
        tol=tolerance, eq_qp_solve="lu", maxiter=20_000, check_primal_dual_infeasability=False
    )
    return solver.run(params_obj=(Q, c), params_eq=A, params_ineq=(lower, upper)).params.primal[0]


_jitted_osqp = jax.jit(_osqp)


def _loosest(solve, error):
    """`solve` with the loosest tolerance that is accurate enough."""
    enough = (t for t in OSQP_TOLERANCES if error(solve(t)) <= ACCURACY["float64"])
    return functools.partial(solve, next(enough, OSQP_TOLERANCES[-1]))


def _raced(contenders, error):
    """The median milliseconds of each, which take turns; marked if it is not accurate."""
    errors, times = {name: error(solve()) for name, solve in contenders.items()}, {}
    for _ in range(TURNS):
        for name, solve in contenders.items():
            began = time.perf_counter()
            jax.block_until_ready(solve())
            times.setdefault(name, []).append(1e3 * (time.perf_counter() - began))
    return {
        name: f"{np.median(times[name]):,.1f}"
        + " (short)" * bool(not errors[name] <= ACCURACY["float64"])
        for name in contenders
    }


def _single(name):
    reference = _references(name)[0]
    posed, problem = reference.posed, reference.problem
    case = kinds.case_of(posed, reference, 0.0, "float64")
    ours = jax.jit(lambda x0, args: gj.minimize(case.fun, x0, args=args, prox=case.prox).params)
    inputs = jax.device_put((case.x0, case.args))

    def error(x):
        return max(reference.errors(x))

    def clarabel():
        problem.solve("CLARABEL")
        return reference.x.value * posed.units

    contenders = {"ours": lambda: ours(*inputs), "Clarabel": clarabel}
    if name in QUADRATIC:
        data = jax.device_put((*_quadratic(posed), *_raw_rows(posed)))
        contenders |= {
            "SLSQP": _slsqp(posed),
            "OSQP": _loosest(lambda t: _jitted_osqp(t, *data), error),
        }
    return _raced(contenders, error)


def _batch():
    """One covariance and one mandate, with other expected returns for each member."""
    rng = np.random.default_rng(7)
    posed = kinds.portfolio(rng, plain=True)
    (covariance, returns), (A, lower, upper) = posed.args, _raw_rows(posed)
    returns = returns * rng.normal(1, 0.3, (PORTFOLIOS, len(returns)))
    x, given = cp.Variable(len(covariance)), cp.Parameter(len(covariance))
    equal = lower == upper
    limits = [
        A[equal] @ x == lower[equal],
        A[~equal] @ x >= lower[~equal],
        A[~equal] @ x <= upper[~equal],
    ]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, covariance) / 2 - given @ x), limits)

    def loop(**options):
        def solved(own):
            given.value = own
            problem.solve("CLARABEL", **options)
            return x.value

        return np.array(list(map(solved, returns)))

    def values(xs):
        return np.sum((xs @ covariance / 2 - returns) * xs, axis=1)

    least = values(loop(tol_gap_abs=1e-12, tol_gap_rel=1e-12))

    def error(xs):
        rows = np.asarray(xs) @ A.T
        return max(
            np.abs(values(np.asarray(xs)) / least - 1).max(),
            (lower - rows).max(),
            (rows - upper).max(),
        )

    def member(own):
        prox = posed.prox(*posed.settings)
        return gj.minimize(posed.fun, jnp.zeros_like(own), args=(covariance, own), prox=prox).params

    ours = jax.jit(jax.vmap(member))
    osqp = jax.jit(jax.vmap(lambda t, own: _osqp(t, covariance, -own, A, lower, upper), (None, 0)))
    contenders = {"ours": lambda: ours(returns), "Clarabel": loop}
    return _raced(contenders | {"OSQP": _loosest(lambda t: osqp(t, returns), error)}, error)


def timed():
    with precision("float64"):
        races = {name: _single(name) for name in PROBLEMS} | {f"{PORTFOLIOS} portfolios": _batch()}
    names = "ours", "Clarabel", "SLSQP", "OSQP"
    rows = [[name, *(race.get(each, "") for each in names)] for name, race in races.items()]
    return report.table(["problem, ms", *names], rows)


P = gj.prox
FIRST_CALLS = {
    "l1": lambda: P.l1(0.01),
    "l1.of(diff)": lambda: P.l1(0.01).of(jnp.diff),
    "l1 + l1.of(diff)": lambda: P.l1(0.01) + P.l1(0.01).of(jnp.diff),
    "box + box.of(matrix) + box.of(sum)": lambda: (
        P.box(-1, 1) + P.box(-1, 1).of(np.tri(5, 50, 20)) + P.box(1, 1).of(jnp.sum)
    ),
}


def _first_call(name):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(10_000, 50)).astype(np.float32)
    y = np.sign(X[:, 0] + rng.normal(size=10_000)).astype(np.float32)
    jnp.zeros(1).block_until_ready()
    began = time.perf_counter()
    result = gj.minimize(kinds.logistic, np.zeros(50), args=(X, y, 1.0), prox=FIRST_CALLS[name]())
    assert result.converged
    print(time.perf_counter() - began)


def first_calls():
    def seconds(name):
        command = [sys.executable, "-m", __spec__.name, "--first-call", name]
        return float(subprocess.run(command, capture_output=True, check=True).stdout)

    medians = np.median([list(map(seconds, FIRST_CALLS)) for _ in range(3)], axis=0)
    rows = [
        [f"`{name}`", f"{t:.1f}", f"{t / medians[0]:.2f}"]
        for name, t in zip(FIRST_CALLS, medians, strict=True)
    ]
    return report.table(["prox", "first call, s", "over l1"], rows)


TABLES = {
    "constrained-counts": counted,
    "constrained-clock": timed,
    "constrained-first": first_calls,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TABLES, default=list(TABLES))
    parser.add_argument("--first-call", choices=FIRST_CALLS, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.first_call:
        _first_call(options.first_call)
    else:
        for marker in options.only:
            report.publish(marker, TABLES[marker]())
