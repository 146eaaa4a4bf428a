"""Keeps the programs that were used last."""

import weakref
from collections.abc import Hashable, Sequence
from typing import Any, Generic, TypeVar

Item = TypeVar("Item")


class Shelf(Generic[Item]):
    """Several items may share a label.

    There is no lock, since the garbage collector may remove an item in the middle of any method.
    Each step is one operation on a dict.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: dict[int, tuple[int, Hashable, Item, list[Any]]] = {}

    def under(self, label: Hashable) -> list[Item]:
        """The items with this label, the latest first."""
        code, entries = hash(label), reversed(self._entries.copy().values())
        return [item for own_code, own, item, _ in entries if own_code == code and own == label]

    def put(self, label: Hashable, item: Item, owners: Sequence[weakref.ref[Any]]) -> None:
        """Keep `item` as the latest, until it is crowded out or one of its `owners` is freed."""
        place, entries = id(item), self._entries
        entries.pop(place, None)
        alive = [owner() for owner in owners]
        if any(owner is None for owner in alive):
            return
        watches = [weakref.ref(owner, lambda _: entries.pop(place, None)) for owner in alive]
        entries[place] = hash(label), label, item, watches
        for oldest in list(entries.copy())[: -self._capacity]:
            entries.pop(oldest, None)

    # JAX asks these three of a cache that is registered with it.

    def cache_clear(self) -> None:
        self._entries.clear()

    def cache_info(self) -> str:
        return f"{len(self._entries)} of {self._capacity}"

    def cache_keys(self) -> list[Hashable]:
        return [label for _, label, _, _ in self._entries.copy().values()]
