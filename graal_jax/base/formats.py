"""What a stored class declares: its tag for pickles, and its fields for Flax.

What is stored carries the version of its format, and a newer one is refused.
"""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

Record = TypeVar("Record", bound=type)

# Raise it, and migrate, whenever a field of a Result or of a method's state changes.
FORMAT_VERSION = 4
RECORDS: dict[str, type] = {}  # by tag

_known_to_flax: set[int] = set()
# By class name: what turns the dicts that an earlier release stored into today's fields.
FLAX_MIGRATIONS: dict[str, Callable[[Any], Any]] = {}


def stored_as(tag: str) -> Callable[[Record], Record]:
    """Marks a class that results or states hold. Pickles name the tag, so it must never change."""

    def register(kind: Record) -> Record:
        assert tag not in RECORDS or RECORDS[tag].__name__ == kind.__name__, f"{tag} is taken"
        RECORDS[tag] = kind
        return kind

    return register


def require_known(version: Any) -> int:
    """`version` as an integer. A batch has one for each member."""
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


class KnownToFlax(type):
    """The metaclass of a dataclass that Flax can serialise. It does not import Flax.

    Flax knows classes only from a dict of its own, and may be imported at any time. To look a class
    up there it must hash it, so that is when the class registers itself.
    """

    def __hash__(cls) -> int:
        flax = sys.modules.get("flax.serialization")
        if id(cls) not in _known_to_flax and hasattr(flax, "register_serialization_state"):
            _known_to_flax.add(id(cls))  # first, since registering hashes the class too
            _register_with_flax(cls, flax)
        return id(cls)


def _register_with_flax(kind: type, flax: Any) -> None:
    def fields(instance: Any) -> dict[str, Any]:
        return {field.name: getattr(instance, field.name) for field in dataclasses.fields(kind)}

    def to_state(instance: Any) -> Any:
        return flax.to_state_dict(fields(instance))

    def from_state(like: Any, state: Any) -> Any:
        state = flax.to_state_dict(FLAX_MIGRATIONS.get(kind.__name__, dict)(state))
        return kind(**flax.from_state_dict(fields(like), state))

    flax.register_serialization_state(kind, to_state, from_state, override=True)
