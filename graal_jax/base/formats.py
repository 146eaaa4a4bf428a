"""The version of what is stored, the tags of its records, and the refusal of newer formats."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=type)

# Raise it, and migrate, whenever a field of a Result or of a method's state changes.
FORMAT_VERSION = 4
RECORDS: dict[str, type] = {}  # by tag


def stored_as(tag: str) -> Callable[[Record], Record]:
    """Marks a class that results or states hold. Pickles name the tag, so it must never change."""

    def register(kind: Record) -> Record:
        assert tag not in RECORDS or RECORDS[tag].__name__ == kind.__name__, f"{tag} is taken"
        RECORDS[tag] = kind
        return kind

    return register


def require_known(version: Any) -> int:
    """`version` as an integer. A batch has one for each member. Pickles call this by name."""
    newest = int(np.max(np.asarray(version), initial=1))
    if newest > FORMAT_VERSION:
        raise ValueError(
            f"This was stored in format {newest}, by a newer graal_jax; this release reads formats "
            f"up to {FORMAT_VERSION}. To open it, upgrade graal_jax."
        )
    if np.min(np.asarray(version), initial=1) < 1:
        raise ValueError(
            "This was stored in a format that no release of graal_jax has written, so it is "
            "damaged or comes from a newer one. Upgrade graal_jax, or start from its `params`."
        )
    return newest
