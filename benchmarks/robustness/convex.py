"""The convex families that the solver may be tuned on."""

import functools

import numpy as np

import graal_jax as gj
from benchmarks import families
from benchmarks.robustness import columns, reference, regressions, walls
from benchmarks.robustness.cases import Case, Family, Verdict, precision, rounded
from benchmarks.robustness.losses import HUBER, LOGISTIC, POISSON, SOFTMAX, SQUARES
from benchmarks.robustness.regressions import Model, family


def _raw_column(kind, model, rng, dtype):
    """Least squares on one raw column, a Gaussian one, a flag and an intercept."""
    raw, rows = columns.RAW[kind](rng, model.rows), model.rows
    table = np.column_stack([raw, rng.normal(size=rows), columns.flag(rng, rows), np.ones(rows)])
    standard = np.column_stack([(raw - raw.mean()) / raw.std(), table[:, 1:]])
    responses = standard @ [2, -1, 0.5, 3] + 0.5 * rng.normal(size=rows)
    data = rounded(table, dtype), rounded(responses, dtype)
    problem = regressions.unpenalised(SQUARES, *data, 0.5, model.columns)
    if model.penalty == "bounds":
        problem.lower[:-1] = 0
    zeros = np.zeros(model.columns)
    return regressions.as_case(model, problem, reference.minimiser(problem, zeros, 1), zeros, dtype)


class RawColumns(Family):
    """Each run of 18 seeds has every kind of column, with and without the bound."""

    def build(self, seed, rng, dtype):
        kind = list(columns.RAW)[seed // len(self.variants) % len(columns.RAW)]
        return self.draw(kind, self.variant(seed), rng, dtype)


def _random_shape(variant, rng, dtype):
    """These losses have arbitrary shifts, so they keep the measure of their own module."""
    start, drawn = families.draw(rng.integers(2**63), np.dtype(dtype).type)

    def judge(params):
        gap, first = (families.relative_gap(x, start, drawn) for x in (params, start))
        excess = gap / families.ACCURACY[np.dtype(dtype).type]
        return Verdict(excess <= 1, not gap <= first, excess)

    return Case(families.objective, start, (drawn,), None, judge, dtype, drawn.solution)


def _through_problems(factory, case, problem, *, intercept):
    X, y, width = case.args
    options = {"delta": float(width)} if problem.loss is HUBER else {}
    with precision(case.dtype):
        posed = getattr(gj.problems, factory)(
            X[:, :-1] if intercept else X, y, intercept=intercept, **options
        )
    plain = case._replace(fun=posed.fun, x0=posed.x0, args=posed.args)
    if not intercept:
        return plain
    prox = None
    if problem.l1.any():
        lasso = gj.prox.l1(problem.l1[:-1].astype(case.dtype))
        prox = gj.prox.per_leaf({"coef": lasso, "intercept": None})
    return plain._replace(
        prox=prox,
        judge=lambda params: case.judge(np.append(params["coef"], params["intercept"])),
        solution={"coef": case.solution[:-1], "intercept": case.solution[-1]},
    )


def _posed(factory, intercept=True):
    return functools.partial(_through_problems, factory, intercept=intercept)


SMOOTH = [
    Model(SQUARES, 30, 2),
    Model(SQUARES, 100, 4),
    Model(SQUARES, 200, 16),
    Model(HUBER, 120, 8),
    Model(LOGISTIC, 200, 6),
    Model(POISSON, 150, 5),
    Model(SOFTMAX, 150, 5),
]
BOUNDED = [
    Model(SQUARES, 100, 4, "bounds"),
    Model(SQUARES, 200, 25, "bounds"),
    Model(LOGISTIC, 200, 10, "bounds"),
    Model(POISSON, 150, 5, "bounds"),
]
PENALISED = [
    Model(SQUARES, 100, 12, "l1"),
    Model(LOGISTIC, 200, 8, "l1"),
    Model(POISSON, 150, 6, "elastic net"),
    Model(HUBER, 40, 60, "elastic net"),
]
READY_MADE = [
    Model(SQUARES, 100, 3, pose=_posed("least_squares", intercept=False)),
    Model(LOGISTIC, 200, 5, pose=_posed("logistic_regression")),
    Model(POISSON, 150, 4, pose=_posed("poisson_regression")),
    Model(HUBER, 100, 6, "l1", pose=_posed("huber_regression")),
]
LARGE = [
    Model(LOGISTIC, 600, 200, "ridge"),
    Model(SQUARES, 250, 1000, "l1"),
    Model(SQUARES, 600, 300, "bounds"),
]
SMALL = SMOOTH + BOUNDED + PENALISED

FAMILIES = {
    "raw-columns": RawColumns(_raw_column, (SMOOTH[1], BOUNDED[0]), 180),
    "random-shapes": Family(_random_shape, ("random shapes",), 400),
    "walls": walls.FAMILY,
    "well-scaled": family(SMALL, columns.well_scaled, 150),
    "units": family(SMOOTH, columns.in_units, 280),
    "offsets": family(SMOOTH, columns.with_offsets, 350),
    "correlated": family(SMOOTH, columns.correlated, 210),
    "dummies": family(SMOOTH, columns.with_dummies, 210),
    "bounded": family(BOUNDED, columns.mixed, 400),
    "penalised": family(PENALISED, columns.mixed, 400),
    "warm-neighbour": family(SMALL, columns.mixed, 210, regressions.from_neighbour),
    "warm-perturbed": family(SMALL, columns.mixed, 210, regressions.from_perturbed),
    "own-answer": regressions.from_own_answer(family(SMALL, columns.mixed, 210)),
    "timestamps": family(READY_MADE, columns.with_timestamps, 240),
    "large": family(LARGE, columns.mixed, 12),
}
WITH_A_PROX = {
    "uncentred": family(PENALISED[:3] + BOUNDED[:2], columns.uncentred, 100),
    "from-unpenalised": family(PENALISED[:3], columns.mixed, 150, regressions.from_unpenalised),
}
