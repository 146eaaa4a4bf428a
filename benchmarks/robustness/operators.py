"""Regressions under every operator of `gj.prox`, with Clarabel's answer as the reference."""

import functools
import warnings
from typing import NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

import graal_jax as gj
from benchmarks.robustness import columns, regressions
from benchmarks.robustness.cases import TOLERANCE, Case, Family, Verdict, precision, rounded
from benchmarks.robustness.losses import LOGISTIC, SQUARES, Loss

P = gj.prox
SIDE = 4  # of the weights, where an operator takes them as a matrix


class Design(NamedTuple):
    """All that decides the compiled program, but for the dtype."""

    operator: str
    loss: Loss = SQUARES
    rows: int = 100
    weights: int = SIDE**2


def _as_matrix(w):
    return cp.reshape(w, (SIDE, SIDE), order="C")


def _towards(x, stepsize, centre, strength):
    return centre + jnp.sign(x - centre) * jnp.maximum(jnp.abs(x - centre) - stepsize * strength, 0)


def _distance(x, centre, strength):
    return jnp.sum(strength * jnp.abs(x - centre))


def _into_ball(x, _, radius):
    return x * radius / jnp.maximum(jnp.linalg.norm(x), radius)


# name: (the prox from its settings; the penalty and the constraints on a CVXPY expression w)
# Each constraint is divided by the size of its terms, so that its violation has no unit.
OPERATORS = {
    "l1": (P.l1, lambda w, s: (cp.sum(cp.abs(cp.multiply(s, w))), [])),
    "non_negative_l1": (P.non_negative_l1, lambda w, s: (s @ w, [cp.multiply(s, w) >= 0])),
    "separable custom": (
        lambda *both: P.custom(_towards, _distance, both, separable=True),
        lambda w, centre, s: (cp.sum(cp.abs(cp.multiply(s, w) - s * centre)), []),
    ),
    "simplex": (P.simplex, lambda w, total: (0, [cp.sum(w) / total == 1])),
    "l1_ball": (P.l1_ball, lambda w, radius: (0, [cp.norm1(w / radius) <= 1])),
    "halfspace": (P.halfspace, lambda w, normal, offset: (0, [normal @ w <= offset])),
    "affine": (P.affine, lambda w, matrix, rhs: (0, [matrix @ w == rhs])),
    "box_section": (
        lambda reach, *rest: P.box_section(-reach, reach, *rest),
        lambda w, reach, normal, total: (0, [cp.abs(w / reach) <= 1, normal @ w == total]),
    ),
    "group_lasso": (
        lambda s: P.group_lasso(s, axis=1),
        lambda w, s: (cp.sum(cp.norm(_as_matrix(cp.multiply(s.repeat(SIDE), w)), 2, 1)), []),
    ),
    "nuclear_norm": (P.nuclear_norm, lambda w, s: (cp.normNuc(_as_matrix(s * w)), [])),
    "psd_cone": (P.psd_cone, lambda w: (0, [])),
    "l2_ball": (P.l2_ball, lambda w, radius: (0, [cp.norm(w / radius) <= 1])),
    "l2_ball by rows": (
        lambda radius: P.l2_ball(radius, axis=1),
        lambda w, radius: (0, [cp.norm(_as_matrix(w / radius), 2, 1) <= 1]),
    ),
    "custom": (
        lambda radius: P.custom(_into_ball, args=(radius,)),
        lambda w, radius: (0, [cp.norm(w / radius) <= 1]),
    ),
    "weighted custom": (  # separable, but not declared so
        lambda s: P.custom(_towards, _distance, (0 * s, s)),
        lambda w, s: (cp.sum(cp.abs(cp.multiply(s, w))), []),
    ),
}
IN_ANY_UNITS = list(OPERATORS)[1:8]
ON_BLOCKS = list(OPERATORS)[8:-1]
_ON_MATRICES = {"group_lasso", "nuclear_norm", "psd_cone", "l2_ball by rows"}


def _settings(name, rng, truth, typical, slopes):
    """Those that bind. `slopes` is the magnitude of the gradient at 0."""
    share, count = 10 ** rng.uniform(-2, -0.2), len(truth)
    normals = rng.normal(size=(3, count)) * (rng.random((3, count)) < 0.7) / typical
    normals[:, :3] += np.eye(3) / typical[:3]
    strengths = share * (slopes * typical).max() / typical
    least = np.abs(truth[truth != 0]).min(initial=typical.max())
    size = least ** (mix := rng.random()) * max(np.linalg.norm(truth), least) ** (1 - mix) / 2
    return {
        "l1": [10 ** rng.uniform(-4, -1) * (slopes * typical).max() / typical],
        "non_negative_l1": [strengths],
        "weighted custom": [strengths / 10],
        "separable custom": [0.3 * typical * rng.normal(size=count), strengths],
        "halfspace": [normals[0], normals[0] @ truth - 1],
        "affine": [normals, rng.normal(size=3)],
        "box_section": [typical * rng.uniform(0.1, 0.6, count), normals[0], 0.05],
        "group_lasso": [share * slopes[: SIDE**2].reshape(SIDE, SIDE).max(axis=1)],
        "nuclear_norm": [share * np.median(slopes)],
        "psd_cone": [],
    }.get(name, [size])


@functools.cache
def _objective(loss):
    def objective(params, X, y):
        return jnp.mean(loss.of_rows(X @ params["coef"].ravel() + params["intercept"], y, 1.0))

    return objective


class Reference(NamedTuple):
    """The problem in standardised variables."""

    design: Design
    features: np.ndarray
    responses: np.ndarray
    settings: list

    def posed(self):
        name, spreads = self.design.operator, self.features.std(axis=0)
        u, level = cp.Variable(len(spreads)), cp.Variable()
        w, y = cp.multiply(1 / spreads, u), self.responses
        z = (self.features - self.features.mean(axis=0)) / spreads @ u + level
        if self.design.loss.has_unit:
            fit = cp.sum_squares(z - y) / 2
        else:
            fit = cp.sum(cp.logistic(z) - cp.multiply(y, z))
        penalty, constraints = OPERATORS[name][1](w, *self.settings)
        if name == "simplex":
            constraints.append(u >= 0)
        if name == "psd_cone":
            matrix = _as_matrix(w * np.median(spreads))
            constraints += [matrix == matrix.T, matrix >> 0]
        total = fit / len(y) + penalty
        return cp.Problem(cp.Minimize(total), constraints), u, level

    def measured(self, params):
        """The loss, and the largest violation."""
        problem, u, level = self.posed()
        w = np.asarray(params["coef"], float).ravel()
        u.value = w * self.features.std(axis=0)
        level.value = float(params["intercept"]) + self.features.mean(axis=0) @ w
        violations = [np.max(constraint.violation()) for constraint in problem.constraints]
        return problem.objective.value, max(violations, default=0)

    def minimiser(self):
        """None if Clarabel is not sure of it."""
        problem, u, level = self.posed()
        try:
            with warnings.catch_warnings(action="ignore"):
                problem.solve("CLARABEL")
        except cp.SolverError:
            return None
        if problem.status != cp.OPTIMAL:
            return None
        w = u.value / self.features.std(axis=0)
        return {"coef": w, "intercept": level.value - self.features.mean(axis=0) @ w}


def _judge(reference, least, params):
    value, violation = reference.measured(params)
    excess = max(value / least - 1, violation) / TOLERANCE
    return Verdict(bool(excess <= 1), False, float(excess))


def _draw(table, warm, design, rng, dtype):
    """Draws again until there is a reference, and the dtype can hold a right answer."""
    for _ in range(regressions.MOST_DRAWS):
        X = rounded(table(rng, design.rows, design.weights), dtype)
        typical, centred = 1 / X.std(axis=0), X - X.mean(axis=0)
        matters = rng.random(design.weights) < min(0.8, 10 / design.weights)
        truth = rng.normal(size=design.weights) * matters * typical / 3
        y = rounded(design.loss.respond(rng, centred @ truth, 0.3), dtype)
        settings = _settings(design.operator, rng, truth, typical, np.abs(y @ centred) / len(y))
        reference = Reference(design, X, y, [rounded(each, dtype) for each in settings])
        if (solution := reference.minimiser()) is None:
            continue
        judge = functools.partial(_judge, reference, reference.measured(solution)[0])
        if judge({name: rounded(part, dtype) for name, part in solution.items()}).excess <= 0.1:
            break
    else:
        raise RuntimeError(f"No draw of {design} had a minimiser.")
    start = np.linalg.lstsq(centred * typical, y)[0] * typical * warm
    shape = (SIDE, SIDE) if design.operator in _ON_MATRICES else -1
    intercept = warm * (y.mean() - X.mean(axis=0) @ start)
    x0 = {"coef": start.reshape(shape).astype(dtype), "intercept": np.asarray(intercept, dtype)}
    with precision(dtype):
        own = OPERATORS[design.operator][0](*(np.asarray(each, dtype) for each in settings))
    prox, data = P.per_leaf({"coef": own, "intercept": None}), (X.astype(dtype), y.astype(dtype))
    return Case(_objective(design.loss), x0, data, prox, judge, dtype, solution)


def family(designs, table, seeds, *, warm=False):
    """`warm` starts from the least-squares fit."""
    return Family(functools.partial(_draw, table, warm), tuple(designs), seeds)


_EVERY = [Design(name) for name in IN_ANY_UNITS]
_BLOCKS = [Design(name) for name in ON_BLOCKS]
FAMILIES = {
    "operators": family(_EVERY, columns.mixed, 280),
    "blocks": family(_BLOCKS, columns.in_one_unit, 180),
    "wide-lassos": family([Design("l1", rows=40, weights=300)], columns.in_one_unit, 60),
}
# These operators ask for one unit, so here they need only fail honestly.
MISUSED = {
    "blocks-in-many-units": family(_BLOCKS, columns.decades_apart, 90),
    "custom-in-many-units": family([Design("weighted custom")], columns.decades_apart, 30),
}
HELD_OUT = {
    "operators-from-a-fit": family(_EVERY, columns.with_offsets, 140, warm=True),
    "blocks-from-a-fit": family(_BLOCKS, columns.in_one_unit, 90, warm=True),
    "logistic-operators": family(
        [Design(name, LOGISTIC, 200) for name in ("simplex", "affine", "l1_ball")],
        columns.mixed,
        90,
    ),
}
