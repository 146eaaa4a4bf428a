"""The peers outside JAX. `peer` and the `*_path` functions build the timed function of `tol`."""

import warnings

import celer
import numpy as np
import scipy.linalg
import scipy.optimize
import sklearn
from scipy.special import expit
from sklearn import linear_model

from benchmarks import losses
from benchmarks.clock.workloads import Kind

_MOST_STEPS, _MOST_NEWTON_STEPS = 20_000, 50


def peer(work, *, solver, extrapolate=False, **options):
    """A member of a path starts from the one before, and a member of a batch from the full fit."""
    warnings.simplefilter("ignore")  # the residual is checked, so no complaint is needed
    sklearn.set_config(assume_finite=True, skip_parameter_validation=True)

    def solve(tol):
        def fit(start, *own):
            return solver(work, tol, start, (*work.shared, *own), **options)

        if work.kind is Kind.SINGLE:
            return fit(work.x0)
        if work.kind is Kind.BATCH:
            full = fit(work.x0)
            return np.stack([fit(full, weights) for weights in work.members])
        path = [work.x0]
        for strength in work.members:
            start = 2 * path[-1] - path[-2] if extrapolate and len(path) > 2 else path[-1]
            path.append(fit(start, strength))
        return np.stack(path[1:])

    return solve


def newton(work, tol, x, args):
    """A step is halved until the gradient shrinks, which costs nothing when a full one does."""
    features, signs, l2, *own = args
    weights = (own[0] if own else 1.0) / len(signs)

    def evaluate(x):
        misses = expit(-signs * (features @ x))
        gradient = l2 * x - (weights * signs * misses) @ features
        return misses, gradient, gradient @ gradient

    misses, gradient, square = evaluate(x)
    for _ in range(_MOST_NEWTON_STEPS):
        if square <= tol**2:
            break
        scaled = features * np.sqrt(weights * misses * (1 - misses))[:, None]
        hessian = scaled.T @ scaled  # NumPy sees the symmetry, and does half the work
        hessian.flat[:: len(x) + 1] += l2
        # NumPy's factorisation, since SciPy has another BLAS, whose threads would fight NumPy's.
        move = scipy.linalg.lapack.dpotrs(np.linalg.cholesky(hessian).T, gradient)[0]
        while (trial := evaluate(x - move))[2] > square:
            move /= 2
        x, (misses, gradient, square) = x - move, trial
    return x


def _lbfgsb(fun, x0, tol, memory, bounds=None):
    """`fun` also returns the residual, so that this stops by the norm that is checked."""
    residual = np.inf

    def noting(x):
        nonlocal residual
        value, gradient, residual = fun(x)
        return value, gradient

    def stop(_):
        if np.linalg.norm(residual) <= tol:
            raise StopIteration

    options = {"maxcor": memory, "ftol": 0, "gtol": 0, "maxiter": _MOST_STEPS}
    return scipy.optimize.minimize(
        noting, x0, jac=True, method="L-BFGS-B", bounds=bounds, callback=stop, options=options
    ).x


def scipy_lbfgsb(work, tol, x0, args, *, memory):
    def fun(x):
        value, gradient = work.numpy_fun(x, *args)
        return value, gradient, gradient

    return _lbfgsb(fun, x0, tol, memory)


def scipy_split_lbfgsb(work, tol, x0, args, *, memory):
    """An l1 penalty is linear in the positive and the negative part of x, which have bounds."""
    *shared, strength = args

    def fun(parts):
        x = parts[: len(x0)] - parts[len(x0) :]
        value, gradient = work.numpy_fun(x, *shared)
        slopes = np.concatenate([strength + gradient, strength - gradient])
        residual = gradient + np.clip(x - gradient, -strength, strength)
        return value + strength * parts.sum(), slopes, residual

    start = np.maximum(np.concatenate([x0, -x0]), 0)
    parts = _lbfgsb(fun, start, tol, memory, scipy.optimize.Bounds(0, np.inf))
    return parts[: len(x0)] - parts[len(x0) :]


def logistic_regression(work, tol, x0, args, *, method, dual=False):
    """scikit-learn's. Its liblinear takes no start, and ignores the one given."""
    features, labels, strength, *own = args
    is_l1 = work.kind is Kind.L1_PATH
    if is_l1:
        strength = own.pop()
    model = linear_model.LogisticRegression(
        C=1 / (strength * len(labels)),
        l1_ratio=float(is_l1),
        solver=method,
        dual=dual,
        fit_intercept=False,
        tol=tol,
        max_iter=1000,
        warm_start=True,
        random_state=0,
    )
    model.coef_ = x0.reshape(features.shape[1], -1).T.copy()
    classes = labels.argmax(axis=1) if labels.ndim == 2 else labels
    return model.fit(features, classes, *own).coef_.T.ravel()


def _by_columns(work):
    """The layout that coordinate descent wants, untimed, as JAX's arrays are on the device."""
    warnings.simplefilter("ignore")
    return np.asfortranarray(work.shared[0]), work.shared[1]


def lasso_path(work, *, gram):
    table = _by_columns(work)
    options = {"alphas": work.members, "precompute": gram, "max_iter": 100_000}
    return lambda tol: linear_model.lasso_path(*table, tol=tol, **options)[1].T


def lars_path(work):
    """The exact path, which is linear between its knots."""
    table = _by_columns(work)
    options = {"method": "lasso", "Gram": "auto", "alpha_min": work.members[-1], "max_iter": 10_000}

    def solve(_):
        knots, _, solutions = linear_model.lars_path(*table, **options)
        places = np.interp(-work.members, -knots, np.arange(len(knots)))
        left = np.minimum(places.astype(int), len(knots) - 2)
        return (
            solutions[:, left] * (left + 1 - places) + solutions[:, left + 1] * (places - left)
        ).T

    return solve


def celer_path(work, *, prox_newton):
    table = _by_columns(work)
    is_lasso = work.fun is losses.least_squares
    options = {
        "pb": "lasso" if is_lasso else "logreg",
        "alphas": work.members * (1 if is_lasso else len(table[1])),  # its logistic loss is a sum
        "prune": True,
        "use_PN": prox_newton,
        "max_iter": 100,
    }
    return lambda tol: celer.celer_path(*table, tol=tol, **options)[1].T
