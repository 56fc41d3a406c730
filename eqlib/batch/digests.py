"""Digests of the files on which a sweep depends."""

import ast
import hashlib
import os
from pathlib import Path
from typing import Any

from eqlib.errors import InputError

# A file that code merely names counts as an input if it looks like data, and not like a log.
TABLE_SUFFIXES = (
    *(".csv", ".tsv", ".xlsx", ".xlsm", ".xls", ".parquet", ".json", ".toml", ".yaml", ".yml"),
    *(".m", ".dat", ".npy", ".npz"),
)
_DATA_SUFFIXES = (
    *TABLE_SUFFIXES,
    *(".nc", ".nc4", ".h5", ".hdf5", ".feather", ".arrow", ".pkl", ".pickle", ".mat", ".gdx"),
    *(".ods", ".sqlite", ".db", ".gz", ".zip"),
)
# A folder with one of these is a case, or a PyPSA network.
_FOLDER_MARKS = ("case.toml", "buses.csv")


def digest(*parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode(errors="backslashreplace")).hexdigest()


def of_files(path: Path) -> dict[str, str]:
    """Of a file, or of each file in a folder."""
    try:
        files = sorted(path.iterdir()) if path.is_dir() else [path]
        visible = [f for f in files if f == path or (f.is_file() and f.name[0] not in ".~")]
        names = {f: f.name if f == path else f"{path.resolve().name}/{f.name}" for f in visible}
        return {names[file]: _of_bytes(file) for file in visible}
    except OSError as error:
        raise InputError(f"Cannot read the input '{error.filename}': {error.strerror}.") from None


def of_script(script: Path) -> dict[str, str]:
    """Of a Python file, the modules beside it that it imports, and the data files they name."""
    found: dict[str, str] = {}
    waiting, home = [script], script.parent
    while waiting:
        file = waiting.pop()
        if (name := file.relative_to(home).as_posix()) in found:
            continue
        found[name] = _of_bytes(file)
        try:
            nodes = list(ast.walk(ast.parse(file.read_bytes())))
        except (SyntaxError, ValueError):
            continue
        for node in nodes:
            if isinstance(node, ast.Constant):
                found |= of_named_data(node.value, home)
            elif isinstance(node, ast.Import | ast.ImportFrom):
                for module in [getattr(node, "module", None), *(one.name for one in node.names)]:
                    top = (module or "*").partition(".")[0]
                    waiting += filter(Path.is_file, [home / f"{top}.py"])
                    waiting += (home / top).rglob("*.py") if (home / top).is_dir() else ()
    return found


def of_named_data(value: Any, home: Path) -> dict[str, str]:
    """Of the data file or the case folder whose path this is, if it is one."""
    if not (isinstance(value, str | Path) and 0 < len(name := str(value)) < 1000):
        return {}
    for path in (Path(value), home / value):
        if name.lower().endswith(_DATA_SUFFIXES) and os.path.isfile(path):
            return {name: _of_bytes(path)} if os.access(path, os.R_OK) else {}
        if any(os.path.isfile(os.path.join(path, mark)) for mark in _FOLDER_MARKS):
            files = of_files(path).items()
            return {file: content for file, content in files if file.endswith(TABLE_SUFFIXES)}
    return {}


def _of_bytes(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()
