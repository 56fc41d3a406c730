"""Keeps a time limit and Ctrl-C in force during a library call that knows of neither."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import TypeVar

from eqsolvers.algebra.problems import Deadline

T = TypeVar("T")
_POLL = 0.1


def wait_for(work: Callable[[], T], deadline: Deadline, may_be_slow: bool = True) -> T:
    """Raises `OutOfTimeError` at the deadline, and leaves the work to end by itself.

    The work must release Python's lock, and change nothing that is used after that error.
    """
    if not may_be_slow:
        return work()
    deadline.check()
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not wait([future], min(_POLL, deadline.remaining)).done:
        deadline.check()
    return future.result()
