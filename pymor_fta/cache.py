"""Work that is kept between calls."""

from collections.abc import Callable, Hashable
from typing import Any, TypeVar

_Value = TypeVar('_Value')


class Cache:
    """It only saves time: no result depends on what it holds. So a copy and a pickle of it are empty.

    Two threads may both compute a missing value, and neither waits for the other.
    """

    def __init__(self) -> None:
        self._values: dict[Hashable, Any] = {}

    def get(self, key: Hashable, compute: Callable[[], _Value]) -> _Value:
        if key not in self._values:
            self._values[key] = compute()
        return self._values[key]

    def latest(self, slot: str, key: object, compute: Callable[[], _Value]) -> _Value:
        """As `get`, but a `slot` holds the value of one `key` only."""
        held = self._values.get(slot)
        if held is None or held[0] != key:
            held = self._values[slot] = key, compute()
        return held[1]

    def __reduce__(self) -> tuple[type['Cache'], tuple[()]]:
        return Cache, ()
