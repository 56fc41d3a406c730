"""How a function travels to a worker: pickled once, and kept there for the calls that follow."""

import pickle
import sys
from collections.abc import Callable
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from eqsolvers.algebra.interrupts import interrupts_kept

_MOST_RUNS = 4
_kept: dict[str, dict[int, Callable[[Any], Any]]] = {}
_working = ContextVar("working", default=False)


@dataclass(frozen=True)
class NotLoaded:
    """A worker's reply when it does not hold the function, or cannot unpickle it (`error`)."""

    error: str = ""
    module: str = ""
    version: int = 0


class ShippedFunction:
    """The sender's side of one function, which goes with its first `copies` calls."""

    class CannotTravel(Exception):
        """The function cannot be pickled, or the workers cannot unpickle it."""

    def __init__(
        self, function: Callable[[Any], Any], run_id: str, number: int, copies: int
    ) -> None:
        self._function, self._label = function, (run_id, number)
        self._by_value: list[str] = []
        self._contents = self._pickled(function)
        self._enclosures = copies

    def wrap(self, item: Any) -> tuple[Any, ...]:
        """The arguments of `load_and_call`. The function is enclosed only when it is wanted."""
        contents = self._contents if self._enclosures else None
        self._enclosures = max(self._enclosures - 1, 0)
        return *self._label, len(self._by_value), contents, self._pickled(item)

    def repair(self, reply: NotLoaded) -> None:
        """Enclose the function once more, with the code of a module that the worker lacks."""
        self._enclosures += 1
        if not reply.error or reply.version < len(self._by_value):
            return
        if not reply.module or reply.module in self._by_value:
            raise ShippedFunction.CannotTravel(reply.error)
        self._by_value.append(reply.module)
        self._contents = self._pickled(self._function)

    def _pickled(self, value: Any) -> bytes:
        import cloudpickle

        registered = cloudpickle.list_registry_pickle_by_value()
        with ExitStack() as undo:
            for name, module in list(sys.modules.items()) if self._by_value else ():
                lacking = any(f"{name}.".startswith(f"{top}.") for top in self._by_value)
                if lacking and name not in registered and getattr(module, "__name__", "") == name:
                    cloudpickle.register_pickle_by_value(module)
                    undo.callback(cloudpickle.unregister_pickle_by_value, module)
            try:
                return cloudpickle.dumps(value)
            except Exception as error:
                raise ShippedFunction.CannotTravel(f"{type(error).__name__}: {error}") from error


def load_and_call(
    run_id: str, number: int, version: int, contents: bytes | None, item: bytes
) -> Any:
    """The worker's side."""
    functions = _kept.setdefault(run_id, {})
    for oldest in list(_kept)[:-_MOST_RUNS]:
        _kept.pop(oldest, None)
    try:
        if number not in functions:
            if contents is None:
                return NotLoaded()
            functions[number] = pickle.loads(contents)
        argument = pickle.loads(item)
    except Exception as error:
        lacking = error.name if isinstance(error, ModuleNotFoundError) else ""
        return NotLoaded(f"{type(error).__name__}: {error}", lacking or "", version)
    token = _working.set(True)
    try:
        with interrupts_kept():
            return functions[number](argument)
    finally:
        _working.reset(token)


def inside_worker() -> bool:
    """Whether this is a call on a worker, which must not start processes of its own."""
    return _working.get()
