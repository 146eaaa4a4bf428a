"""The operators of `Vector`, against NumPy on the joined entries."""

import jax
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree

from graal_jax.base.vector import vectors

X = {"a": np.array([1.0, -2.0]), "b": np.array(3.0)}
W = {"a": np.array([0.5, 4.0]), "b": np.array(2.0)}


@pytest.mark.parametrize(
    "formula",
    [
        lambda x, w: x + w,
        lambda x, w: -x - w,
        lambda x, w: np.float64(3) * x,
        lambda x, w: w * abs(x),
        lambda x, w: x / w,
        lambda x, w: x @ w,
    ],
)
def test_a_formula_means_what_it_does_on_arrays(formula):
    ours, _ = ravel_pytree(jax.jit(formula)(*vectors(X, W)))
    expected = formula(*(np.asarray(ravel_pytree(each)[0]) for each in (X, W)))
    np.testing.assert_allclose(ours, expected)


@pytest.mark.parametrize("formula", [lambda x: x * 0.5, lambda x: x / 2])
def test_a_number_on_the_right_is_refused_with_the_mend(formula):
    with pytest.raises(TypeError, match=r"c \* x"):
        formula(*vectors(X))
