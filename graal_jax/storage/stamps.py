"""Pickles each record of a result or a state as the format's version, a tag, and named fields.

So a pickle names no module of ours but this one and `versions`, which must not move. It is read in
order, so an older release meets the version before any tag that it lacks.
"""

import copyreg
import functools
from typing import Any

import jax
import numpy as np

from graal_jax.base.formats import FORMAT_VERSION, RECORDS
from graal_jax.solver.result import Result
from graal_jax.storage import migration
from graal_jax.storage.versions import require_known


class _Stamp:
    def __init__(self, version: Any) -> None:
        self._version = version

    def __reduce__(self) -> tuple[Any, ...]:
        return require_known, (self._version,)


def register() -> None:
    """Call this after the records' modules have been imported."""
    for tag, kind in RECORDS.items():
        copyreg.pickle(kind, functools.partial(_reduced, tag))


def rebuilt(version: Any, kind: str | type, fields: dict[str, Any]) -> Any:
    """Pickles call this by name. Reading `version` has already checked it."""
    if isinstance(kind, str):
        return RECORDS[kind](**fields)
    # Formats 2 and 3 name a class, or by now its stand-in.
    return kind(**(migration.upgraded(fields) if kind is Result else fields))


def _reduced(tag: str, record: Any) -> tuple[Any, ...]:
    fields = record._asdict() if hasattr(record, "_asdict") else dict(vars(record))
    return rebuilt, (_Stamp(_version_of(record)), tag, fields)


def _version_of(record: Any) -> Any:
    """A result has its own, since Orbax alone can restore one of another format."""
    version = getattr(record.monitor, "version", None) if isinstance(record, Result) else None
    # Templates and traced results hold no number, yet they can be pickled or copied.
    if not isinstance(version, jax.Array | np.ndarray) or isinstance(version, jax.core.Tracer):
        return FORMAT_VERSION
    return version
