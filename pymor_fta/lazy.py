"""Attributes that are computed on first use."""

from functools import cached_property
from typing import Any, TypeVar

_Value = TypeVar('_Value')


class lazy_property(cached_property[_Value]):
    """Two threads may both compute it. Python 3.11's `cached_property` would make all threads wait for each other."""

    def __get__(self, instance: Any, owner: type | None = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.attrname] = self.func(instance)
        return value
