"""Gradients by finite differences, accurate enough for the default stopping rule.

No fixed step suits raw units. So each variable keeps a step of its own, and changes it only when
the values show that it is too short for their rounding or too long for their bends.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_FIRST_SHARE, _SHORTEST_SHARE, _LONGEST_SHARE = 1e-5, 1e-13, 0.05  # of a variable's size
_CENTRED, _ONE_SIDED = (1, -1, 2, -2), (1, 2, 3, 4)
_SMALL = 1e-2  # a term of the series, against those before it
_STRAIGHT = 1e-3  # the second term against the first, for which two values give six digits
_ROUNDINGS = 30
_FACTOR, _MOST_TRIES = 10.0, 10
_STRIDE, _MOST_STRIDES = 100.0, 15


class _Reading(NamedTuple):
    """The polynomial through a few values along one variable, in terms of changes over a step."""

    slope: float
    signal: float  # the linear and quadratic terms
    roughness: float  # the higher ones, which are bends or noise
    rounding: float  # of the values


class Differences:
    """Takes two values for each variable on a steep slope, and four near its least point."""

    def __init__(self, lower: np.ndarray, upper: np.ndarray) -> None:
        self._lower, self._upper = lower, upper
        self._steps: list[float] = []
        self._level: dict[int, tuple[float, float]] = {}  # where a variable had no distant slope

    def gradient(
        self, fun: Callable[[np.ndarray], float], x: np.ndarray, value: float, epsilon: float
    ) -> np.ndarray:
        """`value` is `fun(x)`, and `epsilon` its precision."""
        self._steps = self._steps or (_FIRST_SHARE * np.where(x == 0, 1, abs(x))).tolist()
        gradient = np.empty_like(x)
        for i in range(x.size):
            axis = _Axis(fun, x, i, value, float(self._lower[i]), float(self._upper[i]), epsilon)
            reading, self._steps[i] = axis.reading(self._steps[i])
            is_flat = reading.signal <= reading.rounding and math.isfinite(reading.slope)
            gradient[i] = (is_flat and self._distant_slope(axis)) or reading.slope
        return gradient

    def _distant_slope(self, axis: "_Axis") -> float:
        """A vain search is repeated only once the variable has moved, or the rounding shrunk."""
        centre, size = self._level.get(axis.variable, (math.nan, 0.0))
        if centre == axis.centre and _STRIDE * abs(axis.value) >= size:
            return 0.0
        slope = axis.distant_slope()
        if not slope:
            self._level[axis.variable] = axis.centre, abs(axis.value)
        return slope


class _Axis(NamedTuple):
    """The objective along one variable."""

    fun: Callable[[np.ndarray], float]
    x: np.ndarray
    variable: int
    value: float
    lower: float
    upper: float
    epsilon: float

    @property
    def centre(self) -> float:
        return float(self.x[self.variable])

    def reading(self, step: float) -> tuple[_Reading, float]:
        """The best reading, and the step to start from next time."""
        room = max(self.upper - self.centre, self.centre - self.lower)
        shortest = max(_SHORTEST_SHARE * abs(self.centre), 1e-290)
        longest = min(_LONGEST_SHARE * max(abs(self.centre), 1), room / len(_ONE_SIDED))
        if longest < shortest:  # the bounds hold it still
            return _Reading(0.0, 0.0, 0.0, 0.0), step
        step, noise = min(max(step, shortest), longest), 0.0
        reading = self._read(step)
        for _ in range(_MOST_TRIES):
            if _is_too_rough(reading, noise) and step / _FACTOR >= shortest:
                shorter = self._read(step / _FACTOR)
                if _is_noise(reading, shorter):
                    noise = reading.roughness
                else:
                    step = longest = step / _FACTOR
                    reading = shorter
            elif self._is_too_faint(reading, noise) and step < longest:
                step = min(step * _FACTOR, longest)
                reading = self._read(step)
            else:
                break
        return reading, step

    def distant_slope(self) -> float:
        """Values may look flat only because the variable's unit is vast. 0 if none is lower."""
        step = _LONGEST_SHARE * max(abs(self.centre), 1)
        error, places = _ROUNDINGS * self.epsilon * abs(self.value), {self.centre}
        for _ in range(_MOST_STRIDES):
            step, rises = step * _STRIDE, False
            for target in (self.centre + step, self.centre - step):
                point = self._moved(target)
                if (place := float(point[self.variable])) in places or not math.isfinite(place):
                    continue
                places.add(place)
                change = self.fun(point) - self.value
                if -math.inf < change < -error:
                    return change / (place - self.centre)
                rises |= not abs(change) <= error
            if rises:
                break
        return 0.0

    def _moved(self, target: float) -> np.ndarray:
        point = self.x.copy()
        point[self.variable] = min(max(target, self.lower), self.upper)
        return point

    def _is_too_faint(self, reading: _Reading, noise: float) -> bool:
        """Whether rounding takes more than a third of the digits, and no bend is in the way."""
        error = max(reading.rounding, noise)
        smooth = reading.roughness <= max(_ROUNDINGS * error, _SMALL**3 * reading.signal)
        return smooth and self.epsilon ** (2 / 3) * reading.signal <= error

    def _read(self, step: float) -> _Reading:
        """By Newton's divided differences, at the points as they were rounded."""
        below, above = self.centre - self.lower, self.upper - self.centre
        centred = min(below, above) >= max(_CENTRED) * step
        step = step if centred or above >= below else -step
        nodes, row, terms, largest = [0.0], [self.value], [], abs(self.value)
        slope, weight = 0.0, 1.0
        for multiple in _CENTRED if centred else _ONE_SIDED:
            point = self._moved(self.centre + multiple * step)
            node, new = (float(point[self.variable]) - self.centre) / step, [self.fun(point)]
            if not math.isfinite(new[0]):
                return _Reading(math.nan, 0.0, math.inf, 0.0)
            for old, earlier in zip(row, reversed(nodes), strict=True):
                new.append((new[-1] - old) / (node - earlier))
            slope, weight = slope + weight * new[-1], -weight * node
            row, largest = new, max(largest, abs(new[0]))
            nodes.append(node)
            terms.append(abs(new[-1]))
            if len(terms) == 2 and terms[1] < _STRAIGHT * terms[0]:
                break
        return _Reading(slope / step, sum(terms[:2]), sum(terms[2:]), self.epsilon * largest)


def _is_too_rough(reading: _Reading, noise: float) -> bool:
    error = max(reading.rounding, noise)
    return reading.roughness > max(_SMALL**2 * reading.signal, _ROUNDINGS * error)


def _is_noise(reading: _Reading, shorter: _Reading) -> bool:
    """The roughness of a bend or a kink shrinks with the step. Coarse values may go flat."""
    if not math.isfinite(reading.roughness) or reading.roughness > reading.signal / _SMALL:
        return False
    flat = shorter.signal == 0 and shorter.rounding > 0
    return flat or shorter.roughness > 2 * reading.roughness / _FACTOR
