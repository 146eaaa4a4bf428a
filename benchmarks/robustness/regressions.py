"""Turns a table of features into a case: responses, a penalty or bounds, a start and a judge."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from benchmarks.robustness import reference
from benchmarks.robustness.cases import TOLERANCE, Case, Family, Verdict, precision, rounded
from benchmarks.robustness.losses import Loss

MOST_DRAWS = 100


class Model(NamedTuple):
    """All that decides the compiled program, but for the dtype."""

    loss: Loss
    rows: int
    columns: int  # with the intercept, which is the last
    penalty: str = "none"  # or ridge (in the objective), bounds, l1, elastic net
    pose: Callable | None = None  # rewrites the plain case, as another user would put it


class Drawn(NamedTuple):
    problem: reference.Regression
    truth: np.ndarray
    unit: float
    solution: np.ndarray


def family(models, table, seeds, start=None):
    """`table(rng, rows, count)` gives the features. The start is zeros unless `start` says."""
    return Family(functools.partial(_draw_case, table, start), tuple(models), seeds)


def _draw_case(table, start, model, rng, dtype):
    """Draws again until there is a verified minimiser, and the dtype can hold a right answer."""
    for _ in range(MOST_DRAWS):
        try:
            drawn = _draw_problem(table, model, rng, dtype)
            x0 = start(rng, drawn, dtype) if start else np.zeros_like(drawn.truth)
        except reference.NoMinimiser:
            continue
        case = as_case(model, drawn.problem, drawn.solution, x0, dtype)
        if case.judge(drawn.solution.astype(dtype)).excess <= 0.1:
            return model.pose(case, drawn.problem) if model.pose else case
    raise RuntimeError(f"No draw of {model} had a minimiser.")


def _draw_problem(table, model, rng, dtype):
    loss = model.loss
    features = rounded(table(rng, model.rows, model.columns - 1), dtype)
    count = features.shape[1]
    unit = 10 ** rng.uniform(-4, 5) if loss.has_unit and rng.random() < 0.6 else 1.0
    width = float(rounded(unit * 10 ** rng.uniform(-1.3, 0.3), dtype))
    level = rng.choice([0, 3, 30]) if loss.has_unit else rng.uniform(*loss.level, loss.outputs)

    typical = unit / features.std(axis=0).reshape(-1, *[1] * len(loss.outputs))
    matters = rng.random((count, *loss.outputs)) < min(0.8, 15 / count)
    effects = rng.normal(size=matters.shape) * matters / np.sqrt(max(1, matters.sum()))
    weights = effects * typical
    truth = np.concatenate([weights, [unit * level - features.mean(axis=0) @ weights]])
    features = np.column_stack([features, np.ones(model.rows)])
    responses = rounded(loss.respond(rng, features @ truth, width), dtype)

    problem = unpenalised(loss, features, responses, width, truth.shape)
    for name, setting in _draw_penalty(rng, model.penalty, problem, truth, typical).items():
        getattr(problem, name)[:-1] = rounded(setting, dtype)
    return Drawn(problem, truth, unit, reference.minimiser(problem, truth, unit))


def unpenalised(loss, features, responses, width, shape):
    settings = (np.full(shape, fill) for fill in (0.0, 0.0, -np.inf, np.inf))
    return reference.Regression(loss, features, responses, width, *settings)


def _draw_penalty(rng, kind, problem, truth, typical):
    """Settings for all but the intercept. `typical` is the size of a weight that matters."""
    shape = truth[:-1].shape
    if kind == "bounds":
        reach = typical * rng.uniform(0.05, 0.6, shape)
        return [
            {"lower": np.zeros(shape)},
            {"lower": -reach, "upper": reach},
            {"lower": np.where(rng.random(shape) < 0.5, 0, -np.inf), "upper": reach},
            {"lower": np.where(rng.random(shape) < 0.5, reach / 3, -np.inf)},  # excludes the start
        ][rng.integers(4)]
    if kind == "none":
        return {}
    size = problem.total(truth)
    # One strength may serve all units, but not in a wide table, which would then fit exactly.
    if rng.random() < 0.3 and len(truth) < len(problem.features):
        typical = np.full_like(typical, np.median(typical))
    l1 = size * 10 ** rng.uniform(-1.7, -0.2) / typical
    l2 = size * 10 ** rng.uniform(-3, 0) / typical**2
    return {"ridge": {"l2": l2}, "l1": {"l1": l1}, "elastic net": {"l1": l1, "l2": l2}}[kind]


@functools.cache
def _objective(loss):
    def objective(w, X, y, width, ridge=None):
        fit = jnp.mean(loss.of_rows(X @ w, y, width))
        return fit if ridge is None else fit + jnp.sum(ridge * w**2) / 2

    return objective


def as_case(model, problem, solution, x0, dtype):
    X, y, width, l1, l2, lower, upper = (np.asarray(array, dtype) for array in problem[1:])
    with precision(dtype):
        prox = {
            "bounds": lambda: gj.prox.box(lower, upper),
            "l1": lambda: gj.prox.l1(l1),
            "elastic net": lambda: gj.prox.elastic_net(l1, l2),
        }.get(model.penalty, lambda: None)()
    args = (X, y, width, l2) if model.penalty == "ridge" else (X, y, width)
    judge = Judge(problem, solution, rounded(x0, dtype), dtype)
    return Case(_objective(model.loss), x0.astype(dtype), args, prox, judge, dtype, solution)


class Judge(NamedTuple):
    problem: reference.Regression
    solution: np.ndarray
    x0: np.ndarray
    dtype: str

    def __call__(self, params):
        problem = self.problem
        value, least = problem.total(np.asarray(params, float)), problem.total(self.solution)
        excess = float((value / least - 1) / TOLERANCE)
        if excess < -0.01:
            warnings.warn(f"A loss of {value} is below the reference's, {least}.", stacklevel=2)
        start = np.clip(self.x0, problem.lower, problem.upper)
        no_worse = value <= problem.total(start) + _rounding(problem, start, self.dtype)
        return Verdict(excess <= 1, not no_worse, excess)


def _rounding(problem, w, dtype):
    """How far the dtype blurs the loss at w. Offsets that cancel in X w add to it."""
    slopes = problem.row_derivatives(w)[0]
    terms = (np.abs(problem.features) @ np.abs(w)).reshape(slopes.shape)
    return float(np.finfo(dtype).eps) * (32 * problem.total(w) + 4 * np.linalg.norm(slopes * terms))


def from_neighbour(rng, drawn, dtype):
    """The solution with some of the responses drawn again, and up to twice the penalty."""
    problem = drawn.problem
    fresh = problem.loss.respond(rng, problem.features @ drawn.truth, problem.width)
    changed = rng.random(len(fresh)) < 10 ** rng.uniform(-1.5, 0)
    responses, factor = problem.responses.copy(), rng.uniform(1, 2)
    responses[changed] = fresh[changed]
    neighbour = problem._replace(responses=responses, l1=factor * problem.l1)
    return reference.minimiser(neighbour, drawn.truth, drawn.unit)


def from_perturbed(rng, drawn, dtype):
    """Each weight is off by 0.01% to 30%, or by less where that would make the loss explode."""
    problem, solution = drawn.problem, drawn.solution
    error = solution * 10 ** rng.uniform(-4, -0.5) * rng.normal(size=solution.shape)
    ceiling = 1e6 * problem.total(solution)
    while not problem.total(np.clip(solution + error, problem.lower, problem.upper)) < ceiling:
        error /= 2
    return solution + error


def from_unpenalised(rng, drawn, dtype):
    problem = drawn.problem
    return reference.minimiser(
        unpenalised(*problem[:4], drawn.truth.shape), drawn.truth, drawn.unit
    )


def from_own_answer(cold):
    """The family `cold`, each case started where the solver's first solve of it ended."""

    def draw(model, rng, dtype):
        first = cold.draw(model, rng, dtype)
        x0 = np.asarray(first.solve().params)
        return as_case(model, first.judge.problem, first.solution, x0, dtype)

    return cold._replace(draw=draw)
