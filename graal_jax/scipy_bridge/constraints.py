"""SciPy's three forms of constraint, each as bounds on the rows of a map."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from graal_jax.scipy_bridge.differences import Differences

_KINDS = {"eq": 0.0, "ineq": np.inf}  # the upper bound; the lower one is 0


class Constraint(NamedTuple):
    lower: np.ndarray
    upper: np.ndarray
    matrix: Any  # None if it is not linear
    linearised: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]] | None  # rows and Jacobian

    def violation(self, point: np.ndarray, linearisation: Any) -> float:
        rows = linearisation[0] if self.matrix is None else self.matrix @ point
        return float(np.max(np.maximum(self.lower - rows, rows - self.upper), initial=0))


def checked_constraints(given: Any, bounds: tuple[np.ndarray, np.ndarray]) -> list[Constraint]:
    given = () if given is None or (isinstance(given, dict) and not given) else given
    return [
        _checked(each, bounds) for each in (given if isinstance(given, tuple | list) else [given])
    ]


def _checked(given: Any, bounds: tuple[np.ndarray, np.ndarray]) -> Constraint:
    if np.any(getattr(given, "keep_feasible", False)):
        raise ValueError(
            "`gj.scipy_method` keeps only `bounds` at every point, so it cannot `keep_feasible` a "
            "constraint. Leave that out, or use SciPy's 'trust-constr'."
        )
    if hasattr(given, "A"):
        if given.A.shape[-1] != len(bounds[0]):
            raise ValueError(
                f"A `LinearConstraint` has {given.A.shape[-1]} columns, but `x0` has "
                f"{len(bounds[0])} entries. Give it a column for each."
            )
        matrix = given.A if hasattr(given.A, "tocoo") else np.asarray(given.A, float)
        return Constraint(given.lb, given.ub, matrix, None)
    if hasattr(given, "fun"):
        return Constraint(given.lb, given.ub, None, _linearising(given.fun, given.jac, (), bounds))
    if (
        not isinstance(given, dict)
        or "fun" not in given
        or str(given.get("type")).lower() not in _KINDS
    ):
        raise ValueError(
            "`constraints` takes a `LinearConstraint`, a `NonlinearConstraint`, a dict with a "
            f"'type' of 'eq' or 'ineq' and a 'fun', or a list of those, but it holds {given!r}."
        )
    linearised = _linearising(given["fun"], given.get("jac"), given.get("args", ()), bounds)
    return Constraint(np.array(0.0), np.array(_KINDS[given["type"].lower()]), None, linearised)


def _linearising(
    fun: Callable[..., Any], jac: Any, args: Any, bounds: tuple[np.ndarray, np.ndarray]
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """Without `jac`, each row has differences of its own, and they share the calls of `fun`."""
    differences: dict[int, Differences] = {}

    def linearised(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known: dict[bytes, np.ndarray] = {}

        def rows_at(x: np.ndarray) -> np.ndarray:
            if (key := x.tobytes()) not in known:
                known[key] = np.array(fun(x.copy(), *args), float).ravel()
            return known[key]

        def slope(row: int) -> np.ndarray:
            own = differences.setdefault(row, Differences(*bounds))
            return own.gradient(lambda x: rows_at(x)[row], point, rows[row], np.finfo(float).eps)

        rows = rows_at(point)
        if callable(jac):
            slopes = jac(point.copy(), *args)
            slopes = np.array(slopes.toarray() if hasattr(slopes, "toarray") else slopes, float)
        elif np.isfinite(rows).all():
            slopes = np.array(list(map(slope, range(rows.size))))
        else:
            slopes = np.full((rows.size, point.size), np.nan)
        shape = rows.size, point.size
        is_vector = 1 in shape and slopes.size == max(shape)  # it can be read in only one way
        if slopes.shape != shape and not is_vector:
            raise ValueError(
                f"A constraint's `jac` must have a row for each of its values and a column for "
                f"each variable, so shape {shape}, but it has {slopes.shape}."
            )
        return rows, slopes.reshape(shape)

    return linearised
