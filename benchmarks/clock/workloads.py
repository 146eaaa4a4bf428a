"""What is timed. Every solver gets the same objective, in float64, and the same tolerance."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logsumexp
from sklearn.datasets import load_sample_image

from benchmarks import data, losses


class Workload(NamedTuple):
    fun: Callable  # fun(x, *shared), or fun(x, *shared, member) for a batch
    numpy_fun: Callable | None  # the same, with its gradient, for SciPy
    x0: np.ndarray
    shared: tuple
    tol: float
    members: np.ndarray | None = None
    l1: bool = False  # each member is the strength of an l1 penalty, not an argument of `fun`


def numpy_logistic(w, features, signs, l2, weights=1.0):
    margins = signs * (features @ w)
    value = np.mean(weights * np.logaddexp(0, -margins)) + l2 / 2 * (w @ w)
    return value, -(weights * signs * expit(-margins)) @ features / len(signs) + l2 * w


def numpy_softmax(w, features, one_hot, l2):
    scores = features @ w.reshape(features.shape[1], -1)
    log_shares = scores - logsumexp(scores, axis=1, keepdims=True)
    gradient = features.T @ (np.exp(log_shares) - one_hot) / len(features)
    return -np.sum(one_hot * log_shares) / len(features) + l2 / 2 * (
        w @ w
    ), gradient.ravel() + l2 * w


def numpy_denoising(x, noisy):
    image = x.reshape(noisy.shape)
    gradient = image - noisy
    value = np.sum(gradient**2) / 2
    for axis in (0, 1):
        jumps = np.diff(image, axis=axis)
        sizes = np.sqrt(jumps**2 + 1e-4)
        value += 0.1 * sizes.sum()
        gradient -= 0.1 * np.diff(jumps / sizes, axis=axis, prepend=0, append=0)
    return value, gradient.ravel()


def workloads(libsvm_folder=None):
    rng = np.random.default_rng(0)
    cancer, zeros = data.cancer(), np.zeros(31)
    photo = load_sample_image("china.jpg").mean(axis=2) / 255
    noisy = photo + 0.1 * rng.normal(size=photo.shape)
    logistic = losses.logistic, numpy_logistic
    found = {
        "path": lambda: Workload(*logistic, zeros, cancer, 1e-6, np.logspace(-4, 0, 256)),
        "bootstrap": lambda: Workload(
            losses.weighted_logistic,
            numpy_logistic,
            zeros,
            (*cancer, 1e-3),
            1e-6,
            np.random.default_rng(1).poisson(size=(256, 569)).astype(float),
        ),
        "l1 path": lambda: Workload(
            losses.logistic, None, zeros, (*cancer, 0.0), 1e-6, np.logspace(-3, -0.5, 256), l1=True
        ),
        "denoising": lambda: Workload(
            losses.denoising, numpy_denoising, noisy.ravel(), (noisy,), 1e-3
        ),
        "cancer": lambda: Workload(*logistic, zeros, (*cancer, 1e-3), 1e-6),
        "MNIST softmax": lambda: Workload(
            losses.softmax, numpy_softmax, np.zeros(7850), (*data.mnist(), 1e-3), 1e-5
        ),
    }
    if (a9a := data.libsvm(libsvm_folder, "a9a")) is not None:
        start = np.zeros(a9a[0].shape[1])
        found["a9a"] = lambda: Workload(*logistic, start, (*a9a, 1 / len(a9a[1])), 1e-6)
    return found
