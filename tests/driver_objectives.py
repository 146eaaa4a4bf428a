"""Small objectives that share one compiled solver for each size, dtype, method and kind of prox.

A formula takes the unknowns and a `Data`. `objective` picks the formula by an index in `args`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import graal_jax as gj

ROWS = 600


class Data(NamedTuple):
    X: np.ndarray  # with rows of zeros up to `ROWS`
    y: np.ndarray
    weights: np.ndarray  # 0 for those rows, else 1
    c: np.ndarray  # a number for each unknown

    def mean(self, terms):
        return jnp.sum(self.weights * terms) / jnp.sum(self.weights)


def squares(w, data):
    return data.mean((data.X @ w - data.y) ** 2) / 2


def logistic(w, data):
    """`c` is the ridge."""
    return data.mean(jax.nn.softplus(-data.y * (data.X @ w))) + (data.c * w) @ w / 2


def poisson(w, data):
    return data.mean(jnp.exp(data.X @ w) - data.y * (data.X @ w))


def huber(w, data):
    size = jnp.abs(data.X @ w - data.y)
    return data.mean(jnp.where(size <= 1, size**2 / 2, size - 0.5))


def deviations(w, data):
    return data.mean(jnp.abs(data.X @ w - data.y))


def negative_binomial(p, data):
    mean, r, y, gammaln = jnp.exp(p[0]), jnp.exp(-p[1]), data.y, jax.scipy.special.gammaln
    terms = gammaln(y + r) - gammaln(r) - gammaln(y + 1)
    return -data.mean(terms + r * jnp.log(r / (r + mean)) + y * jnp.log(mean / (r + mean)))


def rewarded_squares(x, data):
    return ((data.X @ x - data.y) ** 2).sum() / 2 - data.c @ x


def expanded_squares(x, data):
    """The same less a constant, so that it is 0 at 0."""
    return x @ (data.X.T @ data.X) @ x / 2 - (data.y @ data.X + data.c) @ x


def squared_norm(w, data):
    return jnp.linalg.norm(data.X @ w) ** 2


def bowl(x, data):
    return jnp.sum((x - data.c) ** 2)


def bowl_and_squared_norm(x, data):
    return bowl(x, data) + jnp.linalg.norm(x) ** 2


def linear(x, data):
    return data.c @ x


def barrier(x, data):
    return jnp.sum(data.c * x - jnp.log(x))


def cosh_of_sums(x, data):
    return jnp.sum(jnp.cosh(jnp.cumsum(x) - 1) * data.c)


def exponential(x, _):
    return jnp.sum(jnp.exp(x) - x)


def fading(x, _):
    return jnp.sum(jnp.exp(-x))


def hyperbola(x, _):
    return jnp.sum(jnp.sqrt(1 + x**2))


def quartic(x, _):
    return 1 + jnp.sum((x - 3) ** 4)


def rosenbrock(x, _):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def product(p, _):
    return (p[0] * p[1] - 1) ** 2


def naive_logistic(w, _):
    p, y = jax.nn.sigmoid(w * jnp.array([1, 1, 1, 1, 50])), jnp.array([1, 1, 1, 0, 1])
    return -jnp.mean(y * jnp.log(p) + (1 - y) * jnp.log(1 - p))


def tiny_variable(p, _):
    return (p[0] - 1) ** 2 + (p[1] / 1e-9 - 3) ** 2


def soft_behind_stiff(p, _):
    return 1e6 * (p[0] ** 2 + p[0] ** 4) + 1e-6 * (p[1] - 1000) ** 2


def soft_behind_two(p, _):
    return 1e10 * p[0] ** 2 + 1e9 * p[1] ** 2 + 1e-4 * (p[2] - 1000) ** 2


def well_in_a_plateau(p, _):
    return 1 - jnp.exp(-((p[0] - 500) ** 2))


def two_wells(p, _):
    return p[0] ** 2 / (1 + p[0] ** 2) + (p[1] - 500) ** 2 / (1 + (p[1] - 500) ** 2)


def saturation(p, _):
    t = jnp.arange(1.0, 9.0)
    return jnp.sum((p[0] * (1 - jnp.exp(-100 * p[1] * t)) - 50 * (1 - jnp.exp(-0.1 * t))) ** 2)


def exponential_slope(p, _):
    t = jnp.arange(1.0, 9.0)
    return jnp.sum((jnp.exp(p[0]) * t - jnp.sqrt(t)) ** 2) + (p[1] - 500) ** 2


# By the number of unknowns. A formula adds little to the time to compile; a size adds seconds.
FORMULAS = {
    1: [logistic, bowl, naive_logistic, well_in_a_plateau],
    2: [
        *(squares, logistic, poisson, deviations, negative_binomial, rewarded_squares, linear),
        *(bowl, bowl_and_squared_norm, rosenbrock, product, tiny_variable, soft_behind_stiff),
        *(two_wells, saturation, exponential_slope),
    ],
    3: [squares, logistic, poisson, barrier, exponential, fading, hyperbola, soft_behind_two],
    4: [squares],
    6: [squares, logistic, expanded_squares, squared_norm, quartic],
    10: [rewarded_squares, expanded_squares],
    12: [squares, linear],
    14: [logistic],
    31: [squares, logistic, huber, expanded_squares, cosh_of_sums],
}


def objective(x, index, data, scale, shift):
    return scale * jax.lax.switch(index, FORMULAS[x.size], x.ravel(), data) + shift


def padded(size, X=(), y=(), c=0.0):
    data = Data(np.zeros((ROWS, size)), np.zeros(ROWS), np.zeros(ROWS), np.full(size, c, float))
    data.X[: len(X)] = np.reshape(X, (-1, size))
    data.y[: len(y)] = y
    data.weights[: len(y)] = 1
    return data


def solve(formula, x0, X=(), y=(), *, c=0.0, scale=1.0, shift=0.0, **options):
    """`gj.minimize` on `scale * formula + shift`."""
    size = np.size(x0.params if isinstance(x0, gj.Result) else x0)
    args = np.int32(FORMULAS[size].index(formula)), padded(size, X, y, c), scale, shift
    return gj.minimize(objective, x0, args=args, **options)
