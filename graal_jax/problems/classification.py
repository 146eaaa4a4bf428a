"""Logistic and softmax regression, for class labels of any type."""

import decimal
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from graal_jax.base import tree
from graal_jax.base.tree import Tree
from graal_jax.data import tables
from graal_jax.problems import inputs
from graal_jax.problems import linear_model as model
from graal_jax.problems.inputs import Matrix
from graal_jax.problems.problem import Problem


def logistic_regression(
    features: Any,
    labels: Any,
    *,
    l2: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    classes: Any = None,
) -> Problem:
    """mean(log(1 + exp(-s z))) + (l2 / 2) |w|^2, with the scores z = X w + b and signs s.

    Args:
      features: X, one row a sample: NumPy, JAX, pandas, polars, SciPy sparse or BCOO.
      labels: one of two values for each row: numbers, booleans, strings or dates. The one that
        sorts last has s = +1, as in scikit-learn.
      l2: the ridge penalty. It is scikit-learn's 1 / C (from its 1.10, `alpha`), divided by the
        number of rows.
      intercept: whether to fit b, which is never penalised. The parameters are then
        `{"coef": w, "intercept": b}`, and otherwise the array w.
      sample_weight: non-negative weights, which make the mean a weighted one. A row of weight 0
        has no effect, whatever it holds.
      classes: the negative and the positive label, in place of the sorted order.

    Returns:
      A problem with `args = (features, signs, weights, l2)`. The weights sum to 1. Its
      `classes` are the negative and the positive label.
    """
    samples = model.as_samples(features, sample_weight, labels=labels)
    targets, listed = _signs(labels, classes, samples)
    return Problem(
        _logistic,
        model.zero_params(samples.features, intercept),
        args=samples.args(targets, l2),
        name="logistic_regression",
        lipschitz=_logistic_lipschitz,
        classes=listed,
    )


def _logistic(params: Tree, features: Matrix, signs: Array, weights: Array, l2: Array) -> Array:
    margin = model.tamed(signs, weights) * model.tamed(model.predict(params, features), weights)
    # Each side of one `where` is the whole smooth function, so all derivatives are right at 0,
    # where `abs` and `maximum` have kinks. The gradient reuses the single exponential.
    correct = margin > 0
    tail = jnp.log1p(jnp.exp(jnp.where(correct, -margin, margin)))
    return model.penalised_mean(jnp.where(correct, tail, tail - margin), weights, params, l2)


def _logistic_lipschitz(problem: Problem) -> Array:
    return model.lipschitz(problem, loss_curvature=1 / 4)


def softmax_regression(
    features: Any,
    labels: Any,
    *,
    l2: ArrayLike = 0.0,
    cubic: ArrayLike = 0.0,
    intercept: bool = False,
    sample_weight: Any = None,
    classes: Any = None,
) -> Problem:
    """The mean cross-entropy of the scores X W + b, plus (l2 / 2) |W|^2 + (cubic / 3) |W|^3.

    W has a row for each feature and a column for each class, and |W| is its Frobenius norm. The
    columns follow `classes`, which is by default the sorted labels, and which the problem keeps as
    its `classes`. Traced labels need it. With
    `cubic` above 0 the problem is (L0, L1)-smooth but not L-smooth. The other arguments are those
    of `logistic_regression`, and `args = (features, class indices, weights, l2, cubic)`.
    """
    samples = model.as_samples(features, sample_weight, labels=labels)
    indices, listed = _class_indices(labels, classes, samples)
    strength = inputs.as_scalar("cubic", cubic, samples.features.dtype, or_zero=True)
    return Problem(
        _softmax,
        model.zero_params(samples.features, intercept, (len(listed),)),
        args=(*samples.args(indices, l2), strength),
        name="softmax_regression",
        lipschitz=_softmax_lipschitz,
        l0=_softmax_l0,
        l1=_softmax_l1,
        classes=listed,
    )


def _softmax(
    params: Tree, features: Matrix, indices: Array, weights: Array, l2: Array, cubic: Array
) -> Array:
    scores = model.tamed(model.predict(params, features, ndim=2), weights)
    log_probabilities = jax.nn.log_softmax(scores)
    classes = jnp.arange(log_probabilities.shape[1], dtype=indices.dtype)
    losses = -jnp.sum(jnp.where(indices[:, None] == classes[None], log_probabilities, 0), axis=1)
    # A label with no column would otherwise drop out of the mean unnoticed.
    losses = jnp.where((indices < len(classes)) | (weights == 0), losses, jnp.nan)
    square = jnp.sum(model.coefficients(params) ** 2)
    return model.penalised_mean(losses, weights, params, l2) + cubic / 3 * square * tree.sqrt(
        square
    )


def _softmax_lipschitz(problem: Problem) -> Array:
    return jnp.where(problem.args[4] > 0, jnp.inf, model.lipschitz(problem, loss_curvature=1 / 2))


# The cross-entropy's gradient is at most G = sqrt(2 design_norm) long, so with r = |W|,
# |gradient| >= cubic r^2 - G. The cubic term's Hessian has norm 2 cubic r, which for every L1 is
# at most L1 cubic r^2 + cubic / L1 <= L1 |gradient| + L1 G + cubic / L1.
# L1 = sqrt(cubic / G) makes L0 least. Any larger G is as valid, and G >= 1 keeps L1 finite.


def _gradient_bound(design_norm: Array) -> Array:
    return jnp.maximum(jnp.sqrt(2 * design_norm), 1)


def _softmax_l0(problem: Problem) -> Array:
    l2, cubic = problem.args[3:]
    design_norm = model.design_norm(problem)
    return design_norm / 2 + l2 + 2 * jnp.sqrt(cubic * _gradient_bound(design_norm))


def _softmax_l1(problem: Problem) -> Array:
    return jnp.sqrt(problem.args[4] / _gradient_bound(model.design_norm(problem)))


def _signs(labels: Any, classes: Any, samples: model.Samples) -> tuple[Array, np.ndarray | None]:
    """-1 for the first of two classes and +1 for the second, and the classes if they are known."""
    if classes is None and not inputs.is_readable(labels):
        return _traced_signs(
            _one_a_row(jnp.asarray(labels), samples.features.shape[0]), samples
        ), None
    indices, listed = _class_indices(labels, classes, samples)
    if len(listed) != 2:
        raise ValueError(
            f"Logistic regression needs two classes, but there are {len(listed)}. "
            "Use `softmax_regression` for more."
        )
    return 2 * indices - 1, listed


def _traced_signs(labels: Array, samples: model.Samples) -> Array:
    least, most = jnp.nanmin(labels), jnp.nanmax(labels)
    if samples.ignored is not None:
        low = jnp.where(samples.ignored, most, labels).min()
        high = jnp.where(samples.ignored, least, labels).max()
        least, most = jnp.where(low < high, low, least), jnp.where(low < high, high, most)
    is_high, is_low = labels == most, labels == least
    return jnp.where(is_high != is_low, 2 * is_high.astype(samples.features.dtype) - 1, jnp.nan)


def _class_indices(labels: Any, classes: Any, samples: model.Samples) -> tuple[Array, np.ndarray]:
    """Each label's position in `classes` (by default the sorted labels), and those classes.

    Positions are floats, so that a label that is in no class can be NaN where it cannot raise.
    """
    rows, dtype = samples.features.shape[0], samples.features.dtype
    if inputs.is_readable(labels):
        indices, listed = _known_indices(labels, classes, rows, samples.ignored)
        return jnp.asarray(indices, dtype), listed
    if classes is None:
        raise ValueError(
            "The classes cannot be read from `labels` that are traced or held by other processes. "
            "List them, as in `classes=range(10)`."
        )
    matches = _one_a_row(jnp.asarray(labels), rows)[:, None] == _as_classes(classes)[None]
    matched = jnp.argmax(matches, axis=1).astype(dtype)
    return jnp.where(matches.any(axis=1), matched, jnp.nan), _as_classes(classes)


def _known_indices(
    labels: Any, classes: Any, rows: int, ignored: Any
) -> tuple[np.ndarray, np.ndarray]:
    values, missing = _read_labels(labels, rows)
    weights_known = inputs.is_readable(ignored)
    counts = np.ones(rows, bool) if ignored is None or not weights_known else ~np.asarray(ignored)
    if weights_known and (missing & counts).any():
        column = "".join(f" of the column {label!r}" for label in tables.column_names(labels))
        raise ValueError(
            "`labels` has missing entries (NaN, inf, None, NaT or masked), the first at index "
            f"{np.argmax(missing & counts)}{column}. Drop those rows."
        )
    used = counts & ~missing
    found, inverse = _distinct(values[used])
    if classes is not None:
        listed = _as_classes(classes).tolist()
    else:
        # Where the weights leave one class, only the other rows can say whether it is the first.
        listed = found if len(found) > 1 else _distinct(values[~missing])[0]
        _require_classes(listed)
    positions = {label: index for index, label in enumerate(listed)}
    if weights_known and (strangers := [label for label in found if label not in positions]):
        raise ValueError(f"`labels` holds {strangers[:5]}, which `classes` does not list.")
    indices = np.where(counts, np.nan, 0)
    indices[used] = np.array([positions.get(label, np.nan) for label in found])[inverse]
    # Rows of weight 0 keep a label that is valid, so that the folds of one data set share theirs.
    spare = ~counts & ~missing
    indices[spare] = [positions.get(label, 0) for label in values[spare].tolist()]
    return indices, np.array(listed, values.dtype) if classes is None else _as_classes(classes)


def _read_labels(labels: Any, rows: int) -> tables.Column:
    if tables.is_frame(labels):
        _one_a_row(np.empty(labels.shape, bool), rows)
        (column,) = tables.columns_of(labels)
    else:
        column = tables.as_column(labels)
    values, missing = (_one_a_row(part, rows) for part in column)
    if values.dtype.kind == "O":
        missing = missing | np.array([_is_not_finite(label) for label in values], bool)
    elif jax.dtypes.issubdtype(values.dtype, np.floating):
        missing = missing | ~np.isfinite(values)
    return tables.Column(values, missing)


def _is_not_finite(label: Any) -> bool:
    return isinstance(label, float | np.floating | decimal.Decimal) and not np.isfinite(
        float(label)
    )


def _one_a_row(array: Any, rows: int) -> Any:
    if array.ndim == 2 and array.shape[0] == rows and array.shape[1] > 1:
        raise ValueError(
            f"`labels` must have one entry a row, but its shape is {array.shape}. "
            "If it is one-hot, pass `labels.argmax(axis=1)`."
        )
    return inputs.as_column("labels", array, rows, per=model.PER_ROW)


def _distinct(labels: np.ndarray) -> tuple[list[Any], np.ndarray]:
    try:
        found, indices = np.unique(labels, return_inverse=True)
    except TypeError:
        kinds = sorted({type(label).__name__ for label in labels})
        raise TypeError(f"`labels` mixes the types {kinds}. Convert them to one type.") from None
    return found.tolist(), indices


def _require_classes(found: list[Any]) -> None:
    if not found:
        raise ValueError("`labels` has only missing entries. Give each row its class.")
    if len(found) < 2:
        raise ValueError(
            f"`labels` holds only the class {found[0]!r}. If that is meant, name all the classes "
            "in `classes`."
        )
    if len(found) > 2 and any(isinstance(label, float) and label % 1 for label in found):
        raise ValueError(
            f"`labels` holds {len(found)} distinct values, some with fractions, so they look like "
            "measurements. Use `least_squares`, or name the classes in `classes`."
        )


def _as_classes(classes: Any) -> np.ndarray:
    array = np.asarray(classes)
    if array.ndim != 1 or len(array) < 2 or len(set(array.tolist())) < len(array):
        raise ValueError(f"`classes` must list two or more distinct labels, but it is {classes}.")
    return array
