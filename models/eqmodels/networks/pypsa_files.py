"""Opens a PyPSA network with PyPSA itself, and gives its tables or the reason why not."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from eqlib import InputError
from eqlib.cases import Fault, Record, note, raise_faults
from eqmodels.networks.pypsa_coverage import network_faults
from eqmodels.networks.pypsa_tables import Tables

SUFFIXES = (".nc", ".h5")


def is_network(path: Path) -> bool:
    """A folder counts if it has a file that PyPSA's export writes, and a case does not."""
    if path.is_dir():
        marks = ("network.csv", "snapshots.csv", "loads.csv")
        return (path / "buses.csv").is_file() and any((path / name).is_file() for name in marks)
    return path.suffix.lower() in SUFFIXES


def read_network(path: Path, base_power: float) -> dict[str, list[Record]]:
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
    with _quietly():
        try:
            network = pypsa.Network(path.absolute())
        except Exception as error:  # A damaged file fails in many ways inside the library.
            raise InputError(f"{path.name}: PyPSA cannot read this ({str(error)[:200]}).") from None
    return network_tables(network, path.name, base_power)


def _dialect_faults(folder: Path) -> Iterator[Fault]:
    """PyPSA reads a series that a spreadsheet saved with semicolons as no series at all."""
    for file in sorted(folder.glob("*.csv")):
        if "owners" in file.name.lower() or not os.access(file, os.R_OK) or not file.is_file():
            continue
        with file.open("rb") as stream:
            header = stream.readline(10_000)
        if b"\0" in header or (b"," not in header and (b";" in header or b"\t" in header)):
            problem = "PyPSA reads only UTF-8 with commas and decimal points. Save it that way."
            yield Fault(f"{folder.name}/{file.name}", problem)


def network_tables(network: Any, label: str, base_power: float) -> dict[str, list[Record]]:
    """PyPSA fills in derived columns, such as the impedances of line types, so pass a copy."""
    with _quietly():
        try:
            # This also registers the ports that were added as columns.
            network.calculate_dependent_values()
            raise_faults(list(network_faults(network, label)))
            return Tables(network, label, base_power).made()
        except InputError:
            raise
        except (ValueError, TypeError, LookupError, AttributeError) as error:
            raise InputError(
                f"{label}: the network is not consistent ({error!r}). See n.consistency_check()."
            ) from error


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        words = " ".join(record.getMessage().split())
        if record.levelno >= logging.WARNING and "PyPSA version" not in words:
            note(f"PyPSA says: {words[:400]}")


@contextmanager
def _quietly() -> Iterator[None]:
    """PyPSA logs each import, and sets up the program's logging if nobody has.

    Its warnings, as of a series that belongs to no component, become notes.
    """
    logger, root = logging.getLogger("pypsa"), logging.getLogger()
    notes, placeholder = (
        _Notes(),
        logging.NullHandler() if root.handlers else logging.StreamHandler(),
    )
    propagated, logger.propagate = logger.propagate, False
    logger.addHandler(notes)
    root.addHandler(placeholder)
    try:
        with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
            yield
    finally:
        logger.propagate = propagated
        logger.removeHandler(notes)
        root.removeHandler(placeholder)
