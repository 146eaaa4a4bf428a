"""Tells Flax's serialisation, which knows classes only from its own registry, about a dataclass."""

import dataclasses
from types import ModuleType
from typing import Any

from graal_jax.support.imports import after_import


def register_with_flax(kind: type) -> None:
    names = [field.name for field in dataclasses.fields(kind)]

    def register(serialization: ModuleType) -> None:
        def fields(instance: Any) -> dict[str, Any]:
            return {name: getattr(instance, name) for name in names}

        def to_state(instance: Any) -> Any:
            return serialization.to_state_dict(fields(instance))

        def from_state(like: Any, state: Any) -> Any:
            return kind(**serialization.from_state_dict(fields(like), state))

        serialization.register_serialization_state(kind, to_state, from_state, override=True)

    after_import("flax.serialization", register)
