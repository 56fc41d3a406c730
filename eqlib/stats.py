"""The record and the log of a solve's stages."""

import logging
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from eqlib.caveats import Caveat

logger = logging.getLogger("eqlib")


@dataclass(frozen=True)
class StageStats:
    """What one stage of a solve did. A figure that it has nothing to say on is None.

    Attributes:
        name: The stage, such as "read", "alternating" or "certificate".
        seconds: Its wall time.
        solver: The outside solver that did its work.
        objective: The leader's best objective when the stage ended.
        bound: The bound on that objective when the stage ended.
        caveat: Why the bound could not be trusted or improved.
    """

    name: str
    seconds: float
    solver: str | None = None
    objective: float | None = None
    bound: float | None = None
    caveat: Caveat | None = None

    def __str__(self) -> str:
        figures = {"best": self.objective, "bound": self.bound}
        known = [f"{label} {value:.8g}" for label, value in figures.items() if value is not None]
        words = [f"{self.seconds:.2f} s", self.solver, *known, self.caveat]
        return f"{self.name}: {', '.join(filter(None, words))}"


_records: ContextVar[list[StageStats] | None] = ContextVar("records", default=None)


@contextmanager
def recording(verbose: bool) -> Iterator[list[StageStats]]:
    """Collects the stages that end within the block. `verbose` shows the log on standard error."""
    records: list[StageStats] = []
    with ExitStack() as undo:
        undo.callback(_records.reset, _records.set(records))
        if verbose:
            undo.callback(logger.setLevel, logger.level)
            logger.setLevel(min(logger.getEffectiveLevel(), logging.INFO))
            if not logger.hasHandlers():
                logger.addHandler(handler := logging.StreamHandler())
                undo.callback(logger.removeHandler, handler)
        yield records


def log(message: object) -> None:
    """What happens within a stage, such as each best response in a game, is logged as DEBUG."""
    logger.log(logging.DEBUG if _records.get() is None else logging.INFO, "%s", message)


@contextmanager
def stage(name: str) -> Iterator[dict[str, Any]]:
    """Times a block or a function, which may fill in the record's other fields.

    A stage within another is part of it, and leaves no record of its own.
    """
    fields: dict[str, Any] = {}
    records, began, token = _records.get(), time.perf_counter(), _records.set(None)
    try:
        yield fields
    finally:
        _records.reset(token)
        log(record := StageStats(name, time.perf_counter() - began, **fields))
        if records is not None:
            records.append(record)
