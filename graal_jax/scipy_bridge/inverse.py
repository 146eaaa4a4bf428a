"""The `hess_inv` of a result. Importing this imports SciPy, so `method.py` does so late."""

import jax
import numpy as np
from scipy.sparse.linalg import LinearOperator

from graal_jax.methods.lbfgs import metric as metrics
from graal_jax.methods.lbfgs.metric import Metric
from graal_jax.scipy_bridge.stepping import in_float64_on_the_host


class InverseHessian(LinearOperator):  # type: ignore[misc]
    """The L-BFGS estimate. Before there is a `metric`, it is the identity."""

    def __init__(self, size: int, metric: Metric | None) -> None:
        super().__init__(np.dtype(float), (size, size))
        self._metric = metric

    def _matmat(self, columns: np.ndarray) -> np.ndarray:
        if self._metric is None or not self._metric.scaling.scale.any():
            return np.array(columns, float)
        with in_float64_on_the_host():
            return np.array(_apply(self._metric, np.asarray(columns, float)))

    def _adjoint(self) -> "InverseHessian":
        return self

    def todense(self) -> np.ndarray:
        return self._matmat(np.eye(self.shape[0]))


_apply = jax.jit(jax.vmap(metrics.apply, (None, 1), 1))
