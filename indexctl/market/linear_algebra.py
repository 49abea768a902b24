"""Matrix arithmetic that gives the same bytes however many threads the process has."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import RLock
from typing import Any

_TURN = RLock()  # the limit is the whole process's, so one caller must not lift it under another


@contextmanager
def one_thread() -> Iterator[None]:
    """Hold numpy's BLAS to one thread. With more, it splits its sums differently, and the last digits change."""
    with _TURN, _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> Any:
    import numpy  # noqa: F401  (only a library that is loaded can be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
