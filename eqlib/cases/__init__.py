"""Reads a study's case from a folder or a workbook, and checks it.

A study declares its tables as `Row` classes and its settings as a `Settings` class:

    class Plant(Row):
        id: str
        bus: Annotated[str, Ref("buses")]
        p_min: Annotated[Power, AtMost("p_max")] = 0.0
        p_max: PowerSeries            # a number, or a column of the table `profiles`

    class MySettings(Settings):       # `periods` and `period_hours` come with it
        gas_price: Price = 26.0

    SCHEMA = Schema("my-study", FOLDER, MySettings, {"buses": Bus, "plants": Plant})
    case = SCHEMA.read(request)       # the scenario and each --set are applied
    case["plants"][0].p_max[1], case.settings.gas_price, case.periods, case.published

docs/case-format.md describes the files.
"""

from eqlib.cases.case import Case
from eqlib.cases.faults import Fault, match, note, quoted, raise_faults, suggestion
from eqlib.cases.fields import (
    Alias,
    AtMost,
    Energy,
    EnergySeries,
    Expected,
    Money,
    Power,
    PowerSeries,
    Price,
    PriceSeries,
    Ramp,
    Ref,
    Row,
    Series,
    Settings,
    Unit,
    at,
    column_names,
)
from eqlib.cases.reader import Schema
from eqlib.cases.records import Record, cell_text
from eqlib.cases.sheets import MOST_ROWS
from eqlib.cases.source import beside
from eqlib.cases.text import read_text

__all__ = [
    "MOST_ROWS",
    "Alias",
    "AtMost",
    "Case",
    "Energy",
    "EnergySeries",
    "Expected",
    "Fault",
    "Money",
    "Power",
    "PowerSeries",
    "Price",
    "PriceSeries",
    "Ramp",
    "Record",
    "Ref",
    "Row",
    "Schema",
    "Series",
    "Settings",
    "Unit",
    "at",
    "beside",
    "cell_text",
    "column_names",
    "match",
    "note",
    "quoted",
    "raise_faults",
    "read_text",
    "suggestion",
]
