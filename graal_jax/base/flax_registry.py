"""Makes a dataclass known to Flax's serialisation, without importing Flax."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any

_registered: set[int] = set()
# By class name: what turns the dicts that an earlier release stored into today's fields.
migrations: dict[str, Callable[[Any], Any]] = {}


class KnownToFlax(type):
    """The metaclass of such a dataclass.

    Flax knows classes only from a dict of its own, and may be imported at any time. To look a class
    up there it must hash it, so that is when the class registers itself.
    """

    def __hash__(cls) -> int:
        flax = sys.modules.get("flax.serialization")
        if id(cls) not in _registered and hasattr(flax, "register_serialization_state"):
            _registered.add(id(cls))  # first, since registering hashes the class too
            _register(cls, flax)
        return id(cls)


def _register(kind: type, flax: Any) -> None:
    def fields(instance: Any) -> dict[str, Any]:
        return {field.name: getattr(instance, field.name) for field in dataclasses.fields(kind)}

    def to_state(instance: Any) -> Any:
        return flax.to_state_dict(fields(instance))

    def from_state(like: Any, state: Any) -> Any:
        state = flax.to_state_dict(migrations.get(kind.__name__, dict)(state))
        return kind(**flax.from_state_dict(fields(like), state))

    flax.register_serialization_state(kind, to_state, from_state, override=True)
