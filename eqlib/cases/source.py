"""A case on disk: a folder with case.toml and tables, a workbook, or another tool's file."""

import os
import re
import tomllib
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path, PureWindowsPath
from typing import Any

from eqlib.cases.faults import folded, match, quoted, suggestion
from eqlib.cases.keys import flattened
from eqlib.cases.sheets import Sheet, parse_sheet
from eqlib.cases.text import read_text
from eqlib.errors import InputError
from eqlib.study import study_that_imports

FORMAT_VERSION = 1
MANIFEST = "case.toml"
WORKBOOK = "case.xlsx"
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
WORKBOOK_SUFFIXES = (".xlsx", ".xlsm")
GRID, SCRIPT = "grid", "extra_functionality"
_TEXT_KEYS = ("study", "title", "description", "default_scenario", "encoding", "decimal")
_SECTIONS = ("settings", "scenarios", "published", "sources")


class Source:
    """The files of one case. `manifest` is case.toml, and `label` its name in messages."""

    def __init__(self, path: Path) -> None:
        path = self.path = _located(path)
        self._sheets: dict[str, Sheet] | None = None
        self.is_foreign = False
        if path.suffix.lower() in WORKBOOK_SUFFIXES and not path.is_dir():
            from eqlib.cases.workbook import read_workbook

            self.folder, self.label = path.parent, f"{path.name}, sheet case"
            self.manifest, self._sheets = read_workbook(path)
        elif not _manifest_file(path) and (study := study_that_imports(path)):
            assert study.importer is not None
            self.is_foreign, self._importer = True, study.importer
            self.folder, self.label = path.parent, path.name
            self.manifest = {"format_version": FORMAT_VERSION, "study": study.name}
            self.manifest |= study.importer.manifest(path)
        elif path.is_dir():
            self.folder, self.label = path, MANIFEST
            self.manifest = _read_manifest(path)
        else:
            raise InputError(
                f"'{path}' is not a case folder, an .xlsx workbook, or a file that a study imports."
            )
        self._check_manifest()

    @classmethod
    def blank(cls, study: str, title: str) -> "Source":
        """A case with no file and no table."""
        source = cls.__new__(cls)
        source.path, source.folder, source.label, source._sheets = Path(title), Path(), title, {}
        source.is_foreign, source.manifest = False, {"study": study, "title": title}
        return source

    @property
    def scenarios(self) -> dict[str, dict[str, Any]]:
        return self.manifest.get("scenarios", {})

    def pick_scenario(self, asked: str | None) -> str | None:
        """The one asked for, or else the case's default, or else its first."""
        names = list(self.scenarios)
        name = asked or self.manifest.get("default_scenario")
        if name is None:
            return names[0] if names else None
        if (found := match(name, names)) is None:
            listed = f"The scenarios are {', '.join(names)}." if names else "This case has none."
            raise InputError(f"There is no scenario {quoted(name)} in {self.label}. {listed}")
        return found

    def files(self, settings: Mapping[str, Any]) -> list[Path]:
        """The case's own files, and those of any grid or script that it or `settings` names."""
        own = [self.path]
        if self._sheets is None:
            own = [*filter(None, [_manifest_file(self.path)]), *self._table_files()]
        entries = [*flattened(self.manifest).items(), *settings.items()]
        for key, value in entries:
            if match(key.rpartition(".")[2], [GRID]) and not key.startswith("sources."):
                grid = beside(self.folder, str(value))
                own += sorted(grid.glob("*.csv")) if os.path.isdir(grid) else [grid]
            elif match(key, [SCRIPT]):
                own.append(beside(self.folder, re.sub(r":\w+$", "", str(value))))
        return [file for file in dict.fromkeys(own) if os.path.isfile(file)]

    def table_names(self) -> list[str]:
        if self._sheets is not None:
            return list(self._sheets)
        return [name for name, _ in self._named_files()]

    def table_label(self, name: str) -> str:
        return f"{name}.csv" if self._sheets is None else f"{self.path.name}, sheet {name}"

    def sheet(self, name: str, columns: Collection[str] = ()) -> Sheet | None:
        """The table of that name, in any letter case. `columns` help to find its delimiter."""
        if self._sheets is not None:
            return next((s for key, s in self._sheets.items() if folded(key) == folded(name)), None)
        files = [file for table, file in self._named_files() if folded(table) == folded(name)]
        if len(files) > 1:
            raise InputError(f"{files[0].name} and {files[1].name} are the same table. Keep one.")
        if not files:
            return None
        text = read_text(files[0], self.manifest.get("encoding"))
        return parse_sheet(files[0].name, text, columns)

    def _table_files(self) -> list[Path]:
        return [file for _, file in self._named_files()]

    def _named_files(self) -> list[tuple[str, Path]]:
        if self.is_foreign:
            return list(self._importer.companions(self.path).items())
        files = (file for file in self.path.iterdir() if file.suffix.lower() in TABLE_SUFFIXES)
        return [(file.stem, file) for file in sorted(files) if not file.name.startswith((".", "~"))]

    def _check_manifest(self) -> None:
        if problems := list(_manifest_problems(self.manifest)):
            raise InputError("\n  ".join(f"{self.label}: {problem}" for problem in problems))


def beside(folder: Path, name: str) -> Path:
    """A file that a setting names: in the case's folder, or else from the current one."""
    relative = Path(PureWindowsPath(name).as_posix())
    return folder / relative if os.path.exists(folder / relative) else relative


def _located(path: Path) -> Path:
    """The folder for its case.toml, and the workbook for a folder that holds just that."""
    if path.name.lower() == MANIFEST:
        return path.parent
    if (path / WORKBOOK).is_file():
        if (path / MANIFEST).is_file():
            raise InputError(f"{path} holds both {MANIFEST} and {WORKBOOK}. Move one elsewhere.")
        return path / WORKBOOK
    return path.resolve() if path.name in ("", "..") and not _manifest_file(path) else path


def _manifest_file(path: Path) -> Path | None:
    files = path.iterdir() if path.is_dir() else ()
    return next((file for file in files if file.name.lower() == MANIFEST), None)


def _read_manifest(folder: Path) -> dict[str, Any]:
    if (file := _manifest_file(folder)) is None:
        raise InputError(f"{folder} has no {MANIFEST}. `eqlib copy STUDY DIR` writes a case.")
    try:
        return tomllib.loads(read_text(file).replace("\u00a0", " "))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(
            f'{MANIFEST}: {error}. Write text in "straight quotes", and numbers with a point.'
        ) from None


def _manifest_problems(manifest: Mapping[str, Any]) -> Iterator[str]:
    version = manifest.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        yield f"format_version {version} is newer than this eqlib reads. Upgrade eqlib."
        return
    if version not in (FORMAT_VERSION, str(FORMAT_VERSION)):
        yield f"it needs format_version = {FORMAT_VERSION}."
    if "study" not in manifest:
        yield 'it needs the name of its study, as in study = "multi-energy".'
    for key, value in manifest.items():
        if key in _TEXT_KEYS and not isinstance(value, str):
            yield f"{key} must be text in quotes."
        elif key in _SECTIONS and not isinstance(value, dict):
            yield f"{key} must be a section, [{key}]."
        elif key not in (*_TEXT_KEYS, *_SECTIONS, "format_version"):
            hint = suggestion(key, (*_TEXT_KEYS, *_SECTIONS, "format_version"))
            yield f"there is no key {quoted(key)}. {hint} Settings go under [settings]."
    if manifest.get("decimal", ".") not in (".", ","):
        yield 'decimal must be "." or ",".'
    if isinstance(scenarios := manifest.get("scenarios"), dict):
        for name in (name for name, body in scenarios.items() if not isinstance(body, dict)):
            yield f"scenario {quoted(name)} must be a section, [scenarios.NAME]."
