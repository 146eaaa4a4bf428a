"""The user's NumPy functions: counted, checked, and kept inside the bounds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graal_jax.scipy_bridge.constraints import Constraint
from graal_jax.scipy_bridge.differences import Differences


class OutOfCallsError(Exception):
    """One more call would exceed `maxfun`."""


class HostSample(NamedTuple):
    point: np.ndarray
    value: np.floating[Any]
    gradient: np.ndarray
    rows: tuple[Any, ...] = ()  # for each constraint that is not linear, its value and Jacobian


class HostObjective:
    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple[Any, ...],
        bounds: tuple[np.ndarray, np.ndarray],
        most_calls: float,
        constraints: list[Constraint],
    ) -> None:
        self.constraints = constraints
        self._fun, self._jac, self._args = fun, jac, args
        self._bounds, self._most_calls = bounds, most_calls
        self._differences = Differences(*bounds)
        self._dtype: Any = None
        self.has_gradient = jac is True or callable(jac)
        self.latest: HostSample | None = None
        self.nfev = self.njev = 0

    @property
    def is_spent(self) -> bool:
        return self.nfev >= self._most_calls

    def sample(self, point: np.ndarray) -> HostSample:
        point = np.clip(point, *self._bounds)  # a step may leave them by a rounding
        # With `jac=True` SciPy would answer a repeat from its cache, and the count would be false.
        if self.latest is not None and np.array_equal(point, self.latest.point):
            return self.latest
        unknown = np.full_like(point, np.nan)
        if not np.isfinite(point).all():
            rows = () if self.latest is None else self.latest.rows  # only their shapes matter
            return HostSample(point, self._scalar(np.nan), unknown, rows)
        output = self._call(point)
        rows = tuple(each.linearised and each.linearised(point) for each in self.constraints)
        if self._jac is True:
            output, gradient = output
        value = self._scalar(output)
        self.latest = HostSample(point, value, unknown, rows)
        if callable(self._jac):
            gradient = self._jac(point.copy(), *self._args)
        elif not self.has_gradient:
            if not np.isfinite(value):
                return self.latest
            epsilon = float(np.finfo(value.dtype).eps)
            gradient = self._differences.gradient(self._value, point, float(value), epsilon)
        self.njev += 1
        self.latest = HostSample(point, value, _checked_gradient(gradient, point), rows)
        return self.latest

    def _call(self, point: np.ndarray) -> Any:
        if self.is_spent:
            raise OutOfCallsError
        self.nfev += 1
        return self._fun(point.copy(), *self._args)

    def _value(self, point: np.ndarray) -> float:
        return float(self._scalar(self._call(point)))

    def _scalar(self, output: Any) -> np.floating[Any]:
        """The first value fixes the precision, so that float32 is not judged as float64."""
        is_pair = isinstance(output, tuple) and len(output) == 2
        value = np.asarray(None if is_pair else output)
        if value.size != 1 or value.dtype.kind not in "fiub":
            raise ValueError(
                f"`fun` must return one real number, but it returned {output!r}. If it returns "
                "the gradient too, pass `jac=True`."
            )
        self._dtype = self._dtype or (np.float32 if value.dtype == np.float32 else np.float64)
        return self._dtype(value.item())


def _checked_gradient(gradient: Any, point: np.ndarray) -> np.ndarray:
    array = np.asarray(gradient)
    if array.size != point.size or array.dtype.kind not in "fiub":
        raise ValueError(
            f"The gradient must hold one real number for each of the {point.size} variables, but "
            f"it has shape {array.shape} and dtype {array.dtype}."
        )
    return array.astype(np.float64).reshape(point.shape)  # a copy: the user may reuse a buffer
