"""Opens a PyPSA network with PyPSA itself, and turns its faults and warnings into ours."""

import logging
import os
import re
import runpy
import sys
import threading
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eqlib import InputError
from eqlib.cases import Fault, beside, note, raise_faults

SUFFIXES = (".nc", ".h5")
# Logging, warnings and linopy's options belong to the whole process.
ONE_AT_A_TIME = threading.RLock()
_OURS = re.compile("owners|zones|contracts|conjectures|transfer_limits|observed_prices", re.I)
_WITHOUT_EFFECT = re.compile("PyPSA version|carriers which are not defined|have zero r,")


def is_network(path: Path) -> bool:
    """A folder counts if it has a file that PyPSA's export writes, and a case does not."""
    if path.is_dir():
        marks = ("network.csv", "snapshots.csv", "loads.csv")
        return (path / "buses.csv").is_file() and any((path / name).is_file() for name in marks)
    return path.suffix.lower() in SUFFIXES


def open_network(path: Path) -> Any:
    try:
        import pypsa
    except ImportError:
        raise InputError(
            f"{path.name} is a PyPSA network, and reading it needs PyPSA. In eqlib's folder, run: "
            'pip install ".[pypsa]"'
        ) from None
    if not path.exists():
        raise InputError(f"{path}: there is no such file.")
    if path.is_dir():
        raise_faults(list(_dialect_faults(path)))
    with quietly(path.name):
        try:
            return pypsa.Network(path.absolute())
        except Exception as error:  # A damaged file fails in many ways inside the library.
            raise InputError(f"{path.name}: PyPSA cannot read this ({str(error)[:200]}).") from None


def _dialect_faults(folder: Path) -> Iterator[Fault]:
    """PyPSA reads a series that a spreadsheet saved with semicolons as no series at all."""
    for file in sorted(folder.glob("*.csv")):
        if _OURS.search(file.name) or not os.access(file, os.R_OK) or not file.is_file():
            continue
        with file.open("rb") as stream:
            header = stream.readline(10_000)
        if b"\0" in header or (b"," not in header and (b";" in header or b"\t" in header)):
            problem = "PyPSA reads only UTF-8 with commas and decimal points. Save it that way."
            yield Fault(f"{folder.name}/{file.name}", problem)


def load_function(folder: Path, name: str) -> Callable[..., None]:
    """From "FILE.py", which defines `extra_functionality`, or from "FILE.py:FUNCTION"."""
    if not (found := re.fullmatch(r"(.+\.py)(?::(\w+))?", name)):
        raise InputError(f"extra_functionality must be FILE.py or FILE.py:FUNCTION, not '{name}'.")
    if not (path := beside(folder, found[1])).is_file():
        raise InputError(f"extra_functionality: there is no file {path}.")
    wanted = found[2] or "extra_functionality"

    def call(network: Any, snapshots: Any) -> None:
        sys.path.insert(0, home := str(path.absolute().parent))
        try:
            if not callable(function := runpy.run_path(str(path)).get(wanted)):
                raise InputError(f"{path} defines no {wanted}(n, snapshots). Write FILE:FUNCTION.")
            function(network, snapshots)
        except InputError:
            raise
        except Exception as error:
            own = [f for f in traceback.extract_tb(error.__traceback__) if f.filename == str(path)]
            line = f", line {own[-1].lineno}" if own else ""
            raise InputError(f"{path}{line}: {type(error).__name__}: {error}") from error
        finally:
            sys.path.remove(home)

    return call


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        words = " ".join(record.getMessage().split())
        if record.levelno >= logging.WARNING and not _WITHOUT_EFFECT.search(words):
            note(f"PyPSA says: {words[:400]}")


@contextmanager
def quietly(label: str) -> Iterator[None]:
    """PyPSA's warnings become notes, and its errors an InputError about `label`."""
    try:
        with (
            ONE_AT_A_TIME,
            _as_notes(),
            warnings.catch_warnings(action="ignore"),
            np.errstate(all="ignore"),
        ):
            yield
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, NotImplementedError) as error:
        words = f"{type(error).__name__}: {' '.join(str(error).split())}"
        raise InputError(f"{label}: PyPSA cannot use this ({words})") from error


@contextmanager
def _as_notes() -> Iterator[None]:
    """PyPSA logs each import, and sets up the program's logging if nobody has."""
    logger, root, notes = logging.getLogger("pypsa"), logging.getLogger(), _Notes()
    placeholder = logging.NullHandler() if root.handlers else logging.StreamHandler()
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(notes)
    root.addHandler(placeholder)
    try:
        yield
    finally:
        logger.propagate = propagated
        logger.removeHandler(notes)
        root.removeHandler(placeholder)
