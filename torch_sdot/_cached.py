"""A cached property without a lock.

Before Python 3.12, that of `functools` has one lock for all instances. Threads would wait for each
other's solves, and a forked child could inherit the lock and hang.
"""

import functools
from typing import TYPE_CHECKING, Any, TypeVar

_Value = TypeVar("_Value")


class _WithoutLock(functools.cached_property[_Value]):
    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        return instance.__dict__.setdefault(self.attrname, self.func(instance))


if TYPE_CHECKING:
    cached_property = functools.cached_property
else:
    cached_property = _WithoutLock
