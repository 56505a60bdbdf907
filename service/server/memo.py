"""A cache for costly values that many calls ask for at the same moment."""

import threading
from collections.abc import Callable
from functools import lru_cache
from typing import Any, TypeVar

T = TypeVar("T")


def computed_once(compute: Callable[..., T], kept: int) -> Callable[..., T]:
    """Like `lru_cache`, but callers wait for a value under way. They must not change it."""

    @lru_cache(kept)
    def slot(*key: Any) -> tuple[threading.Lock, list[T]]:
        return threading.Lock(), []

    finding = threading.Lock()

    def get(*key: Any) -> T:
        with finding:
            computing, value = slot(*key)
        with computing:
            if not value:
                value.append(compute(*key))
        return value[0]

    return get
