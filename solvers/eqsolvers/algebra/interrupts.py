"""Ctrl-C, kept from code that would turn it into an error or a result."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interrupts_kept() -> Iterator[None]:
    """A Ctrl-C during the block leaves it as a KeyboardInterrupt, even if it was caught inside."""
    handler, raised = signal.getsignal(signal.SIGINT), []
    if not callable(handler) or threading.current_thread() is not threading.main_thread():
        yield
        return

    def note(*arguments: Any) -> None:
        try:
            handler(*arguments)
        except KeyboardInterrupt:
            raised.append(True)
            raise

    try:
        signal.signal(signal.SIGINT, note)
        yield
    except Exception:
        if not raised:
            raise
    finally:
        if signal.getsignal(signal.SIGINT) is note:
            signal.signal(signal.SIGINT, handler)
    if raised:
        raise KeyboardInterrupt
