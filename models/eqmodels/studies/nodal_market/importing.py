"""A MATPOWER file or a PyPSA network, run as a case."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from eqlib import InputError
from eqlib.cases import column_names, match, note, read_text
from eqlib.study import Importer, Request
from eqmodels.networks.pypsa_files import is_network
from eqmodels.studies.nodal_market.rows import MARKET_TABLES
from eqmodels.studies.nodal_market.tables import SCHEMA, import_system

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt")


def _recognises(path: Path) -> bool:
    return is_network(path) or (path.suffix.lower() == ".m" and not path.is_dir())


def _manifest(path: Path) -> dict[str, Any]:
    return {"title": f"Nodal market: {path.stem}", "settings": {"grid": path.name}}


def _companions(path: Path) -> dict[str, Path]:
    """For grid.m and the table owners: grid.owners.csv or grid_owners.csv, or else owners.csv."""
    folders = [path, path.parent] if path.is_dir() else [path.parent]
    files = [file for folder in folders if folder.is_dir() for file in sorted(folder.iterdir())]
    files = [file for file in files if file.suffix.lower() in _TABLE_SUFFIXES]
    found = {}
    for table in MARKET_TABLES:
        stems = (*(f"{path.stem}{mark}{table}".lower() for mark in "._-"), table)
        named = ((stem, file) for stem in stems for file in files if file.stem.lower() == stem)
        if file := next((k for stem, k in named if stem != table or _has_columns(k, table)), None):
            found[table] = file
    return found


def _has_columns(file: Path, table: str) -> bool:
    """A file of so common a name may be something else, such as the results of a run."""
    row = MARKET_TABLES[table]
    needed = [name for name, field in row.model_fields.items() if field.is_required()]
    try:
        cells = re.split(r'[,;\t|\r\n"(\[]', read_text(file)[:2000])
        headings = column_names(row)
        if set(needed) <= {headings.get(match(cell.strip(), headings) or "") for cell in cells}:
            return True
        note(f"{file.name} is not read, as it lacks the columns {' and '.join(needed)}.")
    except InputError as error:
        note(f"the {table} are not read from {error}")
    return False


def _tables(request: Request) -> tuple[Mapping[str, Any], Mapping[str, list[dict[str, Any]]]]:
    assert request.case is not None
    settings = SCHEMA.read(request).settings
    imported = dict(import_system(request.case.parent, settings))
    own = imported.pop("settings")[0].cells if "settings" in imported else {}
    tables = {name: [record.cells for record in records] for name, records in imported.items()}
    for row in tables["generators"]:
        row.setdefault("owner", None)
    return own | {"base_power": settings.base_power}, tables


IMPORTER = Importer(_recognises, _manifest, _companions, _tables)
