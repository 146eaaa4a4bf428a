"""Derivatives of a regression's weights in its responses, against the closed form.

A case counts as converged if its derivative is finite, so a false success is finite and wrong.
"""

import dataclasses
import functools

import jax
import numpy as np

import graal_jax as gj
from benchmarks.robustness import columns, convex, regressions
from benchmarks.robustness.cases import Case, Verdict, precision
from benchmarks.robustness.losses import SQUARES

ACCURACY = {"float32": 2e-2, "float64": 1e-4}


@functools.partial(jax.jit, static_argnums=0)
def _differentiated(fun, x0, args, prox, change, **options):
    def solve(y):
        result = gj.minimize(fun, x0, args=(args[0], y, *args[2:]), prox=prox, **options)
        return result.params, result

    _, derivative, result = jax.jvp(solve, (args[1],), (change,), has_aux=True)
    finite = jax.numpy.isfinite(derivative).all()
    status = jax.numpy.where(finite, gj.Status.CONVERGED, gj.Status.NON_FINITE)
    return dataclasses.replace(result, params=derivative, status=status.astype(result.status.dtype))


class Derivative(Case):
    """The last of `args` is the change of the responses."""

    def solve(self, **options):
        *args, change = self.args
        with precision(self.dtype):
            return _differentiated(self.fun, self.x0, args, self.prox, change, **options)


def _closed_form(problem, w, change):
    """For these losses a row's slope falls as its response rises."""
    # The reference is found in other units, so it meets a bound only to within rounding.
    held = np.isclose(w, problem.lower, 1e-13, 0) | np.isclose(w, problem.upper, 1e-13, 0)
    free = ~held & ((w != 0) | (problem.l1 == 0))
    roots = np.sqrt(problem.row_derivatives(w)[1].ravel())
    stacked = np.vstack([roots[:, None] * problem.features, np.diag(np.sqrt(problem.l2))])[:, free]
    lengths, sides = np.linalg.norm(stacked, axis=0), change / roots / len(change)
    fit, *_ = np.linalg.lstsq(stacked / lengths, np.r_[sides, np.zeros(len(w))], 1e-12)
    derivative = np.zeros_like(w)
    derivative[free] = fit / lengths
    table = problem.features / np.linalg.norm(problem.features, axis=0)
    return derivative, np.linalg.matrix_rank(table, 1e-10) == len(w)


def _judge(features, expected, unique, dtype, derivative):
    """By the predictions and, if they are unique, by the standardised weights."""
    error = np.asarray(derivative, float) - expected
    maps = [features, np.diag(features.std(axis=0))] if unique else [features]
    floor = 1e-3 * np.linalg.norm(features @ expected) / np.sqrt(len(features))
    shares = (np.linalg.norm(m @ error) / max(np.linalg.norm(m @ expected), floor) for m in maps)
    excess = float(max(shares) / ACCURACY[dtype])
    return Verdict(excess <= 1, False, excess)


def family(models, table, seeds):
    plain = regressions.family(models, table, seeds)

    def draw(model, rng, dtype):
        case = plain.draw(model, rng, dtype)
        problem, change = case.judge.problem, rng.normal(size=model.rows).astype(dtype)
        expected, unique = _closed_form(problem, case.solution, change.astype(float))
        judge = functools.partial(_judge, problem.features, expected, unique, dtype)
        return Derivative(*case._replace(args=(*case.args, change), judge=judge, solution=expected))

    return plain._replace(draw=draw)


_MODELS = [convex.SMOOTH[2], convex.SMOOTH[4], convex.BOUNDED[1], *convex.PENALISED[::2]]
FAMILIES = {"derivatives": family(_MODELS, columns.mixed, 300)}
# In float32 these need only be NaN.
MISUSED = {
    "derivatives-squared-year": family(
        [regressions.Model(SQUARES, 100, 6)], columns.with_a_squared_year, 30
    ),
}
HELD_OUT = {
    "derivatives-uncentred": family(_MODELS, columns.uncentred, 100),
    "derivatives-large": family([regressions.Model(SQUARES, 400, 150)], columns.mixed, 20),
}
