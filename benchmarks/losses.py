"""Objectives on one flat vector, so that every solver can be given the very same function."""

import jax
import jax.numpy as jnp


def logistic(w, features, signs, l2):
    return jnp.mean(jax.nn.softplus(-signs * (features @ w))) + l2 / 2 * (w @ w)


def weighted_logistic(w, features, signs, l2, weights):
    return jnp.mean(weights * jax.nn.softplus(-signs * (features @ w))) + l2 / 2 * (w @ w)


def softmax(w, features, one_hot, l2):
    scores = features @ w.reshape(features.shape[1], -1)
    losses = jax.nn.logsumexp(scores, axis=1) - jnp.sum(one_hot * scores, axis=1)
    return jnp.mean(losses) + l2 / 2 * (w @ w)


def poisson(w, features, counts):
    scores = features @ w
    return jnp.mean(jnp.exp(scores) - counts * scores)


def least_squares(w, features, targets):
    return jnp.mean((features @ w - targets) ** 2) / 2


def huber(w, features, targets):
    size = jnp.abs(features @ w - targets)
    return jnp.mean(jnp.where(size <= 1, size**2 / 2, size - 0.5))


def squared_hinge(w, features, signs, l2):
    return jnp.mean(jnp.maximum(1 - signs * (features @ w), 0) ** 2) + l2 / 2 * (w @ w)


def quartic(x, matrix, offsets):
    return jnp.mean((matrix @ x - offsets) ** 4)


def log_sum_exp(x, matrix, offsets):
    return 0.05 * jax.nn.logsumexp((matrix @ x - offsets) / 0.05)


def diagonal_quadratic(x, eigenvalues):
    return eigenvalues @ x**2 / 2


def quadratic(x, hessian, linear):
    return x @ (hessian @ x) / 2 - linear @ x


def worst_case(x):
    return (x[0] ** 2 + jnp.sum(jnp.diff(x) ** 2) + x[-1] ** 2) / 8 - x[0] / 4


def exponential_valley(x):
    return jnp.exp(x[0]) + jnp.exp(1 - x[0]) + 0.0005 * x[1] ** 2


def denoising(x, noisy):
    """Total variation, smoothed at 0.01 and weighted 0.1, plus the distance to the noisy image."""
    image = x.reshape(noisy.shape)
    across, down = (jnp.diff(image, axis=axis) for axis in (1, 0))
    variation = jnp.sum(jnp.sqrt(across**2 + 1e-4)) + jnp.sum(jnp.sqrt(down**2 + 1e-4))
    return jnp.sum((image - noisy) ** 2) / 2 + 0.1 * variation
