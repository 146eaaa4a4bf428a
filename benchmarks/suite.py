"""The problems on which evaluations are counted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import softmax
from sklearn import datasets
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import PolynomialFeatures

import graal_jax as gj
from benchmarks import data, losses


class Case(NamedTuple):
    fun: Callable
    x0: np.ndarray
    args: tuple = ()
    prox: object = None
    absolute: bool = False  # the target is a gap of 1e-6, not 1e-6 of the first gap


def _linear(loss, features, *rest, prox=None):
    return Case(loss, np.zeros(features.shape[1]), (features, *rest), prox)


def _libsvm_logistic(folder, names):
    loaded = {name: data.libsvm(folder, name) for name in names}
    return {
        name: _linear(losses.logistic, *pair, 1 / len(pair[1]))
        for name, pair in loaded.items()
        if pair is not None
    }


def smooth(libsvm_folder=None):
    rng = np.random.default_rng(0)
    matrix, offsets = rng.normal(size=(500, 100)), rng.normal(size=500)
    matrix -= softmax(-offsets / 0.05) @ matrix  # makes the gradient vanish at 0
    start = 0.1 * rng.normal(size=100)
    quartic = rng.normal(size=(200, 50)) * np.logspace(-1.5, 0, 50), 3 * rng.normal(size=200)
    features, visits = data.randhie()
    return {
        "cancer": _linear(losses.logistic, *data.cancer(), 1e-4),
        "cancer_max": _linear(losses.logistic, *data.cancer(lambda x: x / x.max(axis=0)), 1e-5),
        "digits": Case(losses.softmax, np.zeros(650), (*data.digits(), 1e-4)),
        "quadratic": Case(losses.diagonal_quadratic, np.ones(200), (np.logspace(-4, 0, 200),)),
        "worst": Case(losses.worst_case, np.zeros(200)),
        "logsumexp": Case(losses.log_sum_exp, start, (matrix, offsets)),
        "exp": Case(losses.exponential_valley, np.array([-6.0, -5.0]), absolute=True),
        "poisson": _linear(losses.poisson, data.with_intercept(features), visits),
        "quartic": Case(losses.quartic, np.full(50, 5.0), quartic),
        **_libsvm_logistic(libsvm_folder, ("a1a", "mushrooms")),
    }


def further(libsvm_folder=None):
    """Problems outside the headline mean: other losses, dense Hessians and bad scaling."""
    rng = np.random.default_rng(1)
    diabetes, progression = datasets.load_diabetes(return_X_y=True)
    diabetes = data.with_intercept(data.standardised(diabetes))
    wine, cultivar = datasets.load_wine(return_X_y=True)
    rotation = np.linalg.qr(rng.normal(size=(100, 100)))[0]
    hessian = rotation * np.logspace(-4, 0, 100) @ rotation.T
    patch = datasets.load_sample_image("china.jpg")[100:148, 100:148].mean(axis=2) / 255
    noisy = patch + 0.1 * rng.normal(size=patch.shape)
    return {
        "cancer_raw": _linear(losses.logistic, *data.cancer(lambda x: x), 1e-3),
        "huber": Case(losses.huber, np.full(11, 100.0), (diabetes, progression)),
        "hinge": _linear(losses.squared_hinge, *data.cancer(), 1e-3),
        "wine": Case(losses.softmax, np.zeros(39), (wine / wine.max(0), np.eye(3)[cultivar], 1e-5)),
        "rotated": Case(losses.quadratic, np.ones(100), (hessian, np.zeros(100))),
        "denoise": Case(losses.denoising, noisy.ravel(), (noisy,)),
        **_libsvm_logistic(libsvm_folder, ("heart_scale",)),
    }


def composite(libsvm_folder=None):
    """Real data with a penalty or a constraint."""
    diabetes, progression = datasets.load_diabetes(return_X_y=True)
    pairs = data.standardised(PolynomialFeatures(2, include_bias=False).fit_transform(diabetes))
    diabetes, progression = data.standardised(diabetes), data.standardised(progression)
    cancer, signs = data.cancer()
    features, visits = data.randhie()
    features = data.with_intercept(features)
    pixels, one_hot = data.digits()
    kernel = rbf_kernel(cancer[:300], gamma=1 / 30) * np.outer(signs[:300], signs[:300])

    def l1(strength, columns):  # the intercept, in the last column, is free
        return gj.prox.l1(np.append(np.full(columns - 1, strength), 0))

    cases = {
        "lasso diabetes": _linear(
            losses.least_squares, diabetes, progression, prox=gj.prox.l1(2e-3)
        ),
        "lasso diabetes pairs": _linear(
            losses.least_squares, pairs, progression, prox=gj.prox.l1(5e-3)
        ),
        "l1-logistic cancer 1e-2": _linear(losses.logistic, cancer, signs, 0.0, prox=l1(1e-2, 31)),
        "l1-logistic cancer 1e-3": _linear(losses.logistic, cancer, signs, 0.0, prox=l1(1e-3, 31)),
        "l1-Poisson randhie": _linear(losses.poisson, features, visits, prox=l1(0.03, 10)),
        "non-negative digits": _linear(
            losses.least_squares, pixels[1:41].T, pixels[0], prox=gj.prox.non_negative()
        ),
        "box SVM dual cancer": Case(
            losses.quadratic, np.zeros(300), (kernel, np.ones(300)), gj.prox.box(0, 1)
        ),
        "simplex digits": _linear(
            losses.least_squares, pixels[1:201].T, pixels[0], prox=gj.prox.simplex()
        ),
        "elastic net diabetes pairs": _linear(
            losses.least_squares, pairs, progression, prox=gj.prox.elastic_net(2e-3, 1e-2)
        ),
        "group lasso digits": Case(
            losses.softmax,
            np.zeros(650),
            (pixels, one_hot, 0.0),
            gj.prox.group_lasso(5e-3, np.repeat(np.arange(65), 10)),
        ),
        "ball cancer": _linear(losses.logistic, cancer, signs, 0.0, prox=gj.prox.l2_ball(5.0)),
    }
    if (a1a := data.libsvm(libsvm_folder, "a1a")) is not None:
        cases["l1-logistic a1a"] = _linear(losses.logistic, *a1a, 0.0, prox=gj.prox.l1(1e-3))
    return cases
