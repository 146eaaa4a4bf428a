"""What is solved. Every solver gets the same objective, in float64, and the same tolerance."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp
from sklearn.datasets import load_sample_image

from benchmarks import data, losses


class Kind(enum.Enum):
    SINGLE = enum.auto()  # fun(x, *shared)
    BATCH = enum.auto()  # fun(x, *shared, weights of the rows)
    RIDGE_PATH = enum.auto()  # fun(x, *shared, strength)
    L1_PATH = enum.auto()  # fun(x, *shared) + strength * |x|


class Workload(NamedTuple):
    kind: Kind
    fun: Callable
    x0: np.ndarray
    shared: tuple
    members: np.ndarray | None = None  # strengths run from strong to weak
    tol: float = 1e-6

    def numpy_fun(self, x, *args):
        """The value and the gradient, written by hand."""
        return _IN_NUMPY[self.fun](x, *args)

    def residual(self, answer):
        """The largest norm of a member's gradient, or proximal residual with stepsize 1."""
        if self.kind is Kind.SINGLE:
            return np.linalg.norm(self.numpy_fun(answer, *self.shared)[1])
        pairs = zip(np.atleast_2d(answer), self.members, strict=True)
        return np.max([np.linalg.norm(self._of_member(*pair)) for pair in pairs])

    def _of_member(self, x, member):
        if self.kind is not Kind.L1_PATH:
            return self.numpy_fun(x, *self.shared, member)[1]
        moved = x - self.numpy_fun(x, *self.shared)[1]
        return x - np.sign(moved) * np.maximum(np.abs(moved) - member, 0)


def _logistic(w, features, signs, l2, weights=1.0):
    margins = signs * (features @ w)
    softplus = np.log1p(np.exp(-np.abs(margins))) - np.minimum(margins, 0)  # logaddexp is slower
    value = np.mean(weights * softplus) + l2 / 2 * (w @ w)
    return value, features.T @ (-weights * signs * expit(-margins)) / len(signs) + l2 * w


def _least_squares(w, features, targets):
    errors = features @ w - targets
    return np.mean(errors**2) / 2, errors @ features / len(targets)


def _softmax(w, features, one_hot, l2):
    scores = features @ w.reshape(features.shape[1], -1)
    log_shares = scores - logsumexp(scores, axis=1, keepdims=True)
    value = -np.sum(one_hot * log_shares) / len(features) + l2 / 2 * (w @ w)
    gradient = features.T @ (np.exp(log_shares) - one_hot) / len(features)
    return value, gradient.ravel() + l2 * w


def _denoising(x, noisy):
    image = x.reshape(noisy.shape)
    gradient = image - noisy
    value = np.sum(gradient**2) / 2
    for axis in (0, 1):
        jumps = np.diff(image, axis=axis)
        sizes = np.sqrt(jumps**2 + 1e-4)
        value += 0.1 * sizes.sum()
        gradient -= 0.1 * np.diff(jumps / sizes, axis=axis, prepend=0, append=0)
    return value, gradient.ravel()


_IN_NUMPY = {
    losses.logistic: _logistic,
    losses.weighted_logistic: _logistic,
    losses.least_squares: _least_squares,
    losses.softmax: _softmax,
    losses.denoising: _denoising,
}


def _zeros(features):
    return np.zeros(features.shape[1])


def ridge_path(table, members):
    strengths = np.logspace(0, -4, members)
    return Workload(Kind.RIDGE_PATH, losses.logistic, _zeros(table[0]), table, strengths)


def bootstrap(table, members):
    weights = np.random.default_rng(1).poisson(size=(members, len(table[1]))).astype(float)
    return Workload(Kind.BATCH, losses.weighted_logistic, _zeros(table[0]), (*table, 1e-3), weights)


def logistic_l1_path(table, strengths):
    return Workload(Kind.L1_PATH, losses.logistic, _zeros(table[0]), (*table, 0.0), strengths)


def lasso_path(rows, columns, members):
    features, targets = data.correlated_regression(rows, columns)
    strengths = np.max(np.abs(targets @ features)) / rows * np.logspace(0, -2, members)
    shared = features, targets
    return Workload(Kind.L1_PATH, losses.least_squares, _zeros(features), shared, strengths)


def logistic(table, l2=None):
    """With no `l2`, the penalty is scikit-learn's default."""
    l2 = 1 / len(table[1]) if l2 is None else l2
    return Workload(Kind.SINGLE, losses.logistic, _zeros(table[0]), (*table, l2))


def large_sparse(quick):
    shape = (200, 500, 15_000) if quick else (20_000, 50_000, 1_500_000)
    return logistic(data.sparse_classes(*shape))


def denoising(stride):
    photo = load_sample_image("china.jpg").mean(axis=2)[::stride, ::stride] / 255
    noisy = photo + 0.1 * np.random.default_rng(0).normal(size=photo.shape)
    return Workload(Kind.SINGLE, losses.denoising, noisy.ravel(), (noisy,), tol=1e-3)


def mnist_softmax(stride):
    features, one_hot = (np.ascontiguousarray(part[::stride]) for part in data.mnist())
    start = np.zeros(features.shape[1] * one_hot.shape[1])
    return Workload(Kind.SINGLE, losses.softmax, start, (features, one_hot, 1e-3), tol=1e-5)
