"""Keeps dense algebra on one thread: on more, its last digits depend on how many there are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from threading import Lock

# The limit is the whole process's, so solves that overlap share it, and the last one lifts it.
_lock, _limit, _holders = Lock(), ExitStack(), set[object]()


@contextmanager
def one_thread() -> Iterator[None]:
    from threadpoolctl import threadpool_limits  # few cases need it

    holder = object()
    with _lock:
        if not _holders:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _holders.add(holder)
    try:
        yield
    finally:
        with _lock:
            _holders.remove(holder)
            if not _holders:
                _limit.close()
