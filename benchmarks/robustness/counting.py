"""Evaluations with bounds, beside SciPy's L-BFGS-B, counted as in benchmarks/evaluations.py."""

from typing import NamedTuple

import jax
import numpy as np
import scipy.optimize

import graal_jax as gj

LIMIT = 5000


class Counts(NamedTuple):
    """Evaluations to reach the target, or inf."""

    peer: float
    ours: float
    active: int  # the bounds that hold with equality where the peer ends


def _lbfgsb(problem, x0, lower, upper):
    value_and_grad = jax.jit(jax.value_and_grad(problem.fun))
    args, values = jax.device_put(problem.args), []

    def fun(x):
        value, gradient = value_and_grad(x, *args)
        values.append(float(value))
        return values[-1], np.asarray(gradient)

    options = {"maxcor": 10, "ftol": 0, "gtol": 0, "maxiter": LIMIT, "maxfun": LIMIT}
    bounds = scipy.optimize.Bounds(lower, upper)
    end = scipy.optimize.minimize(
        fun, x0, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    ).x
    return np.array(values[:LIMIT]), int(np.sum((end == lower) | (end == upper)))


def _first_at_most(values, target):
    reached = np.flatnonzero(values <= target)
    return int(reached[0]) + 1 if reached.size else np.inf


def count(problem):
    """f* is the least value that either solver finds."""
    lower, upper = (np.full(len(problem.x0), bound) for bound in (problem.lower, problem.upper))
    x0 = np.clip(problem.x0, lower, upper)
    with jax.enable_x64(True):
        peer, active = _lbfgsb(problem, x0, lower, upper)
        box = gj.prox.box(lower, upper)
        run = gj.run(problem.fun, x0, args=problem.args, prox=box, num_evals=LIMIT)
    ours = np.asarray(run.trace.value)
    least = min(np.nanmin(peer), np.nanmin(ours))
    target = least + 1e-6 * (peer[0] - least)
    return Counts(_first_at_most(peer, target), _first_at_most(ours, target), active)
