"""The problems and methods that the command line offers, by name."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
import scipy.optimize
from jax.flatten_util import ravel_pytree

import graal_jax
from graal_jax import problems
from graal_jax.base.extras import require
from graal_jax.problems import Problem


class Entry(NamedTuple):
    description: str
    build: Callable[[], Problem]
    num_evals: int = 3000  # enough for accelerated_graal to reach the default target


def _synthetic_logistic() -> Problem:
    rng = np.random.default_rng(0)
    features = rng.normal(size=(500, 30)) * np.logspace(0, -2, 30)
    labels = features @ rng.normal(scale=3, size=30) + rng.logistic(size=500) > 0
    return problems.logistic_regression(features, labels, l2=1e-4, intercept=True)


def _real_data(name: str) -> tuple[np.ndarray, np.ndarray]:
    """A data set that ships inside scikit-learn, so nothing is downloaded."""
    return getattr(require("sklearn.datasets", "demo"), f"load_{name}")(return_X_y=True)


def _standardised(factory: Callable[..., Problem], name: str) -> Problem:
    features, targets = _real_data(name)
    features = (features - features.mean(axis=0)) / features.std(axis=0)
    return factory(features, targets, l2=1e-4, intercept=True)


def _digits() -> Problem:
    pixels, labels = _real_data("digits")
    return problems.softmax_regression(pixels / 16, labels, l2=1e-4, intercept=True)


PROBLEMS = {
    "logistic": Entry("logistic regression on seeded random data, 500 x 30", _synthetic_logistic),
    "quadratic": Entry(
        "a quadratic with 200 eigenvalues from 1e-4 to 1",
        lambda: problems.quadratic(np.logspace(-4, 0, 200)),
    ),
    "worst_case": Entry(
        "Nesterov's worst-case function in 200 dimensions", lambda: problems.worst_case(200), 5000
    ),
    "exponential": Entry(
        "exp(x) + exp(1 - x) + 0.0005 y^2, which has no Lipschitz constant",
        problems.exponential_valley,
        5000,
    ),
    "breast_cancer": Entry(
        "logistic regression on scikit-learn's breast cancer data, 569 x 30",
        lambda: _standardised(problems.logistic_regression, "breast_cancer"),
    ),
    "diabetes": Entry(
        "ridge regression on scikit-learn's diabetes data, 442 x 10",
        lambda: _standardised(problems.least_squares, "diabetes"),
    ),
    "wine": Entry(
        "softmax regression on scikit-learn's wine data, 178 x 13",
        lambda: _standardised(problems.softmax_regression, "wine"),
    ),
    "digits": Entry("softmax regression on scikit-learn's digits, 1797 x 64", _digits, 2000),
}


def optimal_value(problem: Problem) -> float:
    """f*: the known one, or else from SciPy's L-BFGS-B, run until it can make no progress."""
    if problem.optimal_value is not None:
        return float(problem.optimal_value)
    x0, unravel = ravel_pytree(problem.x0)
    oracle = jax.jit(jax.value_and_grad(lambda x, args: problem.fun(unravel(x), *args)))
    options = {"ftol": 0, "gtol": 0, "maxcor": 30}
    solved = scipy.optimize.minimize(
        oracle, x0, (problem.args,), method="L-BFGS-B", jac=True, options=options
    )
    return float(solved.fun)


def methods() -> dict[str, Callable[..., optax.GradientTransformation]]:
    """Our factories whose initial stepsize is optional, and two of Optax's for contrast."""
    public = {name: getattr(graal_jax, name) for name in graal_jax.__all__}
    ours = {name: factory for name, factory in public.items() if _takes_a_stepsize(factory)}
    return ours | {"sgd": optax.sgd, "adam": optax.adam}


def rivals() -> dict[str, Callable[[], optax.GradientTransformation]]:
    """The factories that need no argument."""
    ours = {name: factory for name, factory in methods().items() if name in graal_jax.__all__}
    others: dict[str, Any] = {"adagrad_norm": graal_jax.adagrad_norm, "lbfgs": optax.lbfgs}
    return ours | others


def _takes_a_stepsize(factory: Any) -> bool:
    if not inspect.isfunction(factory):
        return False
    parameters = list(inspect.signature(factory).parameters.values())
    needs_more = any(parameter.default is parameter.empty for parameter in parameters)
    return bool(parameters) and parameters[0].name == "initial_stepsize" and not needs_more
