"""Uses several cores for dense arithmetic, without BLAS's own threads.

Those wait for each other by spinning, so that one other busy process slows a factorisation
tenfold. Their number also changes the rounding. Our threads take fixed panels of a product instead.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

from eqsolvers.algebra.arrays import Floats

_PANEL = 256
_WORTH_THREADS = 2e7  # In multiplications.


class _Blas:
    """The limit holds for the whole process, so the last thread to leave lifts it."""

    lock = threading.Lock()
    users, threads = 0, 1
    limit: Any = None


@cache
def _libraries() -> Any:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def serial_blas() -> Iterator[None]:
    with _Blas.lock:
        if not _Blas.users:
            _Blas.threads = min((one["num_threads"] for one in _libraries().info()), default=1)
            _Blas.limit = _libraries().limit(limits=1)
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.limit.restore_original_limits()


def in_threads(function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
    """On as many threads as BLAS had, which is one in a worker process."""
    with serial_blas():
        if _Blas.threads == 1:
            return list(map(function, items))
        threads = ThreadPoolExecutor(_Blas.threads)
        try:
            return list(threads.map(function, items))
        finally:
            threads.shutdown(wait=False, cancel_futures=True)


def subtract_product(target: Floats, left: Floats, right: Floats) -> None:
    """target -= left @ right, for a target in column order."""

    def subtract(first: int) -> None:
        panel = slice(first, first + _PANEL)
        target.T[panel] -= right.T[panel] @ left.T

    each: Any = in_threads if target.size * len(right) > _WORTH_THREADS else map
    list(each(subtract, range(0, target.shape[1], _PANEL)))
