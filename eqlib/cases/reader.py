"""Reads a case: files, then overrides, then rows, then the checks that span rows."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from eqlib.cases.case import Case
from eqlib.cases.checks import (
    Records,
    absent_tables,
    check_size,
    currency_faults,
    name_faults,
    note_blanks,
    resolved_settings,
    unit_faults,
)
from eqlib.cases.declaration import Declaration
from eqlib.cases.faults import Fault, match, note, quoted, raise_faults, suggestion
from eqlib.cases.fields import Settings, column_names, columns_of
from eqlib.cases.keys import flattened
from eqlib.cases.overrides import Override, gather_overrides, set_cells
from eqlib.cases.profiles import (
    PERIOD,
    PERIOD_HEADINGS,
    joined_profiles,
    read_profiles,
    with_period_heading,
)
from eqlib.cases.records import Record, read_records
from eqlib.cases.source import Source
from eqlib.cases.values import Profiles, make_row
from eqlib.errors import InputError
from eqlib.study import Request

PROFILES, SETTINGS = "profiles", "settings"


class Schema(Declaration):
    """A study's settings and tables, and the reading of its cases."""

    def read(self, request: Request | None = None) -> Case:
        """The request's case, with its scenario and then its settings applied.

        Raises one InputError that lists every fault found.
        """
        return _with_published(self, request or Request())

    def preview(self, request: Request) -> tuple[Path, dict[str, Any], set[str]]:
        """The case's folder, its unchecked settings, and the tables that it has or edits."""
        source = Source(Path(request.case or self.bundled))
        scenario = source.pick_scenario(request.scenario)
        overrides = list(gather_overrides(source, scenario, request.settings))
        chosen, files, edits = _sorted_overrides(self, source, overrides, [])
        own = {table for table, file in files.items() if match(file, source.table_names())}
        return source.folder, chosen.cells, own | {table for table, _ in edits}

    def of_records(
        self, title: str, records: Mapping[str, list[Record]], settings: Mapping[str, Any]
    ) -> Case:
        """A case without files, from records such as `imports` gives, and settings as of --set."""
        schema = replace(self, imports=lambda *_: records)
        return _read(schema, Request(settings=settings), Source.blank(self.study, title))


def _with_published(schema: Declaration, request: Request) -> Case:
    case = _read(schema, request)
    if case.published and (request.case is not None or request.settings):
        try:
            original = _read(schema, Request(scenario=case.scenario))
        except InputError:
            return replace(case, published={})
        same = _same_system(case, original, schema)
        return replace(case, published=original.published if same else {})
    return case


def _same_system(case: Case, original: Case, schema: Declaration) -> bool:
    """Settings that pick a formulation, which are choices and flags, leave the system as it is."""
    columns = columns_of(schema.settings).values()
    data = [c.name for c in columns if c.kind in ("number", "series") and c.name != "periods"]
    return (
        case.periods == original.periods
        and case.tables == original.tables
        and case.profiles == original.profiles
        and all(getattr(case.settings, k) == getattr(original.settings, k) for k in data)
    )


def _read(schema: Declaration, request: Request, source: Source | None = None) -> Case:
    source = source or Source(Path(request.case or schema.bundled))
    manifest, faults = source.manifest, list[Fault]()
    if manifest["study"] != schema.study:
        raise InputError(f"{source.label} is a case of {manifest['study']}, not {schema.study}.")
    scenario = source.pick_scenario(request.scenario)
    overrides = list(gather_overrides(source, scenario, request.settings))
    chosen, files, edits = _sorted_overrides(schema, source, overrides, faults)

    records = {name: _records(schema, source, name, file, faults) for name, file in files.items()}
    _add_imports(schema, source, chosen, records, faults)
    _edit(schema, records, edits, faults)
    profiles = _profiles(schema, records.pop(PROFILES), chosen, faults)
    settings = make_row(schema.settings, chosen, profiles, faults)
    check_size(records, profiles)

    faults += absent_tables(schema, source, files, records)
    faults += name_faults(schema, records)
    faults += currency_faults(records)
    note_blanks(schema, records)
    settings = resolved_settings(settings, chosen, records, faults)
    tables = {
        name: tuple(make_row(schema.tables[name], one, profiles, faults) for one in rows or ())
        for name, rows in records.items()
    }
    faults.sort(key=lambda fault: (fault.file, fault.row or 0))
    sound = {n: rows for n, rows in tables.items() if records[n] is not None and None not in rows}

    own_figures = flattened(manifest.get("scenarios", {}).get(scenario, {}))
    published = flattened(manifest.get("published", {})) | {
        key.removeprefix("published."): value
        for key, value in own_figures.items()
        if key.startswith("published.")
    }
    places: dict[str, list[tuple[str, int | None]]] = {"settings": [(source.label, None)]}
    for name, file in files.items():
        rows = [(one.file, one.row) for one in records.get(name) or ()]
        places[name] = rows or [(source.table_label(file), None)]
    case = Case(
        title=manifest.get("title", schema.study),
        scenario=scenario,
        scenarios=tuple(manifest.get("scenarios", {})),
        settings=settings,
        periods=profiles.periods,
        tables=sound,
        profiles=profiles.named or {},
        published=published,
        sources=flattened(manifest.get("sources", {})),
        places=places,
        origins={name: [one.origins for one in rows or ()] for name, rows in records.items()},
    )
    raise_faults([*faults, *_own_faults(schema, case, damaged=bool(faults))])
    return case


def _add_imports(
    schema: Declaration, source: Source, chosen: Record, records: Records, faults: list[Fault]
) -> None:
    """What the case itself says comes after, or in place of, what is imported."""
    if schema.imports is None:
        return
    found: list[Fault] = []
    if (settings := make_row(schema.settings, chosen, Profiles((), None), found)) is None:
        raise_faults([*faults, *found])
    for name, imported in schema.imports(source.folder, settings).items():
        if name == SETTINGS:
            chosen.cells = imported[0].cells | chosen.cells
        elif name not in records:
            problem = f"the study {schema.study} has no {name}. Leave them out, or use another."
            faults += [record.fault(None, problem) for record in imported[:1]]
        elif (own := records[name]) is not None:
            records[name] = joined_profiles(imported, own) if name == PROFILES else imported + own


def _own_faults(schema: Declaration, case: Case, damaged: bool) -> Iterator[Fault]:
    """In a damaged case, which lacks its faulty tables, each check goes as far as it can."""
    for check in schema.checks:
        try:
            yield from check(case)
        except Exception:
            if not damaged:
                raise


def _sorted_overrides(
    schema: Declaration, source: Source, overrides: list[Override], faults: list[Fault]
) -> tuple[Record, dict[str, str], list[tuple[str, Override]]]:
    """The settings, the file of each table, and the edits of cells."""
    chosen, edits = Record(f"{source.label}, settings", None, {}), []
    files = {name: name for name in (*schema.tables, PROFILES)}
    settings = columns_of(schema.settings)
    for override in overrides:
        head, dot, _ = override.key.partition(".")
        if setting := match(override.key, settings):
            chosen.cells[setting], chosen.origins[setting] = override.value, override.origin
        elif (table := match(head, files)) and dot:
            edits.append((table, override))
        elif table:
            files[table] = Path(str(override.value)).stem
            if match(files[table], source.table_names()) is None:
                hint = suggestion(files[table], source.table_names())
                problem = f"the case has no table {quoted(files[table])}. {hint}"
                faults.append(Fault(override.origin, problem))
        else:
            kind, known = ("table", list(files)) if dot else ("setting", list(settings))
            problem = f"there is no {kind} {quoted(head)}. {suggestion(head, known)}"
            faults.append(Fault(override.origin, problem))
    return chosen, files, edits


def _records(
    schema: Declaration, source: Source, table: str, file: str, faults: list[Fault]
) -> list[Record] | None:
    names, required, textual = dict.fromkeys(PERIOD_HEADINGS, PERIOD), [PERIOD], []
    if table != PROFILES:
        columns = columns_of(schema.tables[table])
        names = column_names(schema.tables[table])
        required = [c.name for c in columns.values() if c.required]
        textual = [c.name for c in columns.values() if c.kind not in ("number", "series")]
    try:
        sheet = source.sheet(file, names)
    except InputError as error:
        place, _, problem = str(error).partition(": ")
        faults.append(Fault(place, problem))
        return None
    if sheet is None:
        return []
    decimal = source.manifest.get("decimal")
    if table == PROFILES:
        sheet, heading = with_period_heading(sheet)
        return read_records(sheet, {heading: PERIOD}, required, textual, decimal, faults, True)
    found = read_records(sheet, names, required, textual, decimal, faults)
    unfit = list(unit_faults(schema, table, found or []))
    faults += unfit
    return None if unfit else found


def _edit(
    schema: Declaration, records: Records, edits: list[tuple[str, Override]], faults: list[Fault]
) -> None:
    for table, override in edits:
        if (rows := records[table]) is None:
            continue
        if table == PROFILES:
            faults += set_cells(
                override, rows, PERIOD, {k: k for row in rows[:1] for k in row.cells}
            )
        else:
            faults += set_cells(override, rows, "id", column_names(schema.tables[table]))


def _take_period_hours(hours: float, chosen: Record) -> None:
    stated = chosen.cells.setdefault("period_hours", hours)
    if isinstance(stated, int | float) and abs(stated - hours) > 1e-3 * hours:
        note(
            f"the profiles' times are {hours:g} h apart, but each period counts for "
            f"period_hours = {stated:g}. Remove that setting to go by the times."
        )


def _profiles(
    schema: Declaration, records: list[Record] | None, chosen: Record, faults: list[Fault]
) -> Profiles:
    series = None if records is None else read_profiles(records, faults)
    named, given = (series.columns, series.length) if series else (None, 0)
    if series and series.hours:
        _take_period_hours(series.hours, chosen)
    # The horizon is needed to read the other settings, which may be series.
    alone = replace(chosen, cells={k: v for k, v in chosen.cells.items() if k == "periods"})
    horizon = make_row(Settings, alone, Profiles((), {}), [])
    default = schema.settings.model_fields["periods"].default
    count = (horizon and horizon.periods) or default or given or 1
    if given and count > given:
        problem = f"the profiles have only {given} periods, not {count}. Add rows, or lower this."
        faults.append(chosen.fault("periods", problem))
        count = given
    periods = range(1, count + 1)
    cut = named and {name: {t: values[t] for t in periods} for name, values in named.items()}
    return Profiles(periods, cut)
