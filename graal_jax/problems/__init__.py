"""Convex objectives with their smoothness constants and, where known, their solutions.

>>> import graal_jax as gj
>>> problem = gj.problems.quadratic([1.0, 10.0], linear=[1.0, 5.0])
>>> print(problem.solution, problem.lipschitz)
[1.  0.5] 10.0
"""

from graal_jax.problems.analytic import (
    cosh_sum,
    exponential_sum,
    exponential_valley,
    log_sum_exp,
    norm_power,
    square_root_valley,
)
from graal_jax.problems.classification import logistic_regression, softmax_regression
from graal_jax.problems.problem import Batch, Problem, stack
from graal_jax.problems.quadratics import quadratic, worst_case
from graal_jax.problems.regression import huber_regression, least_squares, poisson_regression
from graal_jax.storage import old_paths

__all__ = [
    "Batch",
    "Problem",
    "cosh_sum",
    "exponential_sum",
    "exponential_valley",
    "huber_regression",
    "least_squares",
    "log_sum_exp",
    "logistic_regression",
    "norm_power",
    "poisson_regression",
    "quadratic",
    "softmax_regression",
    "square_root_valley",
    "stack",
    "worst_case",
]

old_paths.register_problems()
