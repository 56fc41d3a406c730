"""Shows on a terminal what a long computation is doing. Anywhere else it is silent."""

import multiprocessing
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import timedelta
from time import monotonic
from typing import Any

__all__ = ["Task", "task"]

QUIET_SECONDS = 2.0
_wanted = ContextVar("wanted", default=True)


@dataclass(eq=False)
class Task:
    """One line of the display. Set `detail` and `done` at any rate: drawing is done elsewhere."""

    title: str
    total: int | None = None
    done: int = 0
    detail: str = ""
    began: float = field(default_factory=monotonic)

    def __str__(self) -> str:
        count = f"{self.done} of {self.total}" if self.total else ""
        state = ", ".join(filter(None, [count, self.detail]))
        clock = timedelta(seconds=int(monotonic() - self.began))
        return f"{clock} {self.title}: {state}" if state else f"{clock} {self.title}"


class _Display:
    """The open tasks, outermost first, drawn by a thread and wiped at the end."""

    def __init__(self) -> None:
        self.tasks: list[Task] = []
        self._lock = threading.Lock()
        self._live: Any = None

    def add(self, new: Task) -> None:
        with self._lock:
            if not self.tasks:
                self._start()
            self.tasks.append(new)

    def remove(self, finished: Task) -> None:
        with self._lock:
            self.tasks.remove(finished)
            if not self.tasks:
                self._live.stop()

    def _start(self) -> None:
        from rich.console import Console
        from rich.live import Live

        self._live = Live(
            console=Console(file=sys.stderr),
            get_renderable=self._lines,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),
        )
        self._live.start()

    def _lines(self) -> Any:
        from rich.console import Group
        from rich.text import Text

        lasting = [one for one in list(self.tasks) if monotonic() - one.began >= QUIET_SECONDS]
        lines = ("  " * depth + str(one) for depth, one in enumerate(lasting))
        return Group(*(Text(line, no_wrap=True, overflow="ellipsis") for line in lines))


_DISPLAY = _Display()


@contextmanager
def task(title: str, total: int | None = None, shown: bool = True) -> Iterator[Task]:
    """A line on standard error while the block runs, once it has lasted `QUIET_SECONDS`.

    Tasks nest. Worker processes share their driver's terminal, and draw nothing.
    """
    current = Task(title, total)
    if not (shown and _wanted.get() and on_terminal()):
        yield current
        return
    _DISPLAY.add(current)
    try:
        yield current
    finally:
        _DISPLAY.remove(current)


@contextmanager
def shown(wanted: bool) -> Iterator[None]:
    """Unless `wanted`, nothing within the block shows its progress."""
    token = _wanted.set(wanted and _wanted.get())
    try:
        yield
    finally:
        _wanted.reset(token)


def note(line: str) -> None:
    """A line on standard error, where there is no live display."""
    if _wanted.get() and not on_terminal():
        print(line, file=sys.stderr, flush=True)


def on_terminal() -> bool:
    in_driver = multiprocessing.parent_process() is None
    return in_driver and sys.stderr is not None and sys.stderr.isatty()
