"""Puts the format's version at the head of each pickled result and optimiser state.

A pickle is read in order, so an older release meets the version before any class that it lacks.
"""

import copyreg
from typing import Any

import jax
import numpy as np

from graal_jax.drivers.result import Result
from graal_jax.storage import migration
from graal_jax.storage.versions import require_known
from graal_jax.support.formats import FORMAT_VERSION


class _Stamp:
    def __init__(self, version: Any) -> None:
        self._version = version

    def __reduce__(self) -> tuple[Any, ...]:
        return require_known, (self._version,)


def register() -> None:
    """Call this after the methods have been imported."""
    copyreg.pickle(Result, _reduce_result)
    for kind in tuple.__subclasses__():
        if kind.__module__.startswith("graal_jax.methods.") and hasattr(kind, "output"):
            copyreg.pickle(kind, _reduce_state)


def rebuilt(version: Any, kind: type, fields: dict[str, Any]) -> Any:
    """Pickles call this by name. Reading `version` has already checked it."""
    return kind(**(migration.upgraded(fields) if kind is Result else fields))


def _reduce_result(result: Result) -> tuple[Any, ...]:
    version = getattr(result.monitor, "version", None)
    # Templates and traced results hold no number, yet they can be pickled or copied.
    if not isinstance(version, jax.Array | np.ndarray) or isinstance(version, jax.core.Tracer):
        version = FORMAT_VERSION
    return rebuilt, (_Stamp(version), Result, dict(vars(result)))


def _reduce_state(state: Any) -> tuple[Any, ...]:
    return rebuilt, (_Stamp(FORMAT_VERSION), type(state), state._asdict())
