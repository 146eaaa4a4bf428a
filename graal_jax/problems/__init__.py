"""Convex objectives with their smoothness constants and, where known, their solutions.

>>> import graal_jax as gj
>>> problem = gj.problems.quadratic([1.0, 10.0], linear=[1.0, 5.0])
>>> print(problem.solution, problem.lipschitz)
[1.  0.5] 10.0
"""

from graal_jax.problems._analytic import (
    cosh_sum,
    exponential_sum,
    exponential_valley,
    norm_power,
    square_root_valley,
)
from graal_jax.problems._batch import Batch, stack
from graal_jax.problems._classification import logistic_regression, softmax_regression
from graal_jax.problems._log_sum_exp import log_sum_exp
from graal_jax.problems._problem import Problem
from graal_jax.problems._quadratic import quadratic, worst_case
from graal_jax.problems._regression import huber_regression, least_squares, poisson_regression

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
