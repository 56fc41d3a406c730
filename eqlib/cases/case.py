"""A case that was read and checked."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from eqlib.cases.faults import Fault
from eqlib.cases.fields import Row, Unit, columns_of
from eqlib.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True)
class Case:
    """`case["lines"]` is a table's rows, and `case.profiles["wind"][period]` a profile's value.

    `published` has the figures to set beside the computed ones. It is empty once the data differ
    from the study's own. `sources` says of tables, columns and settings where they come from.
    `megawatt` is one MW in the case's unit of power. `origins` has, by table, position and column,
    what set a cell that no file holds.
    """

    title: str
    scenario: str | None
    scenarios: tuple[str, ...]
    settings: Any
    periods: tuple[int, ...]
    tables: Mapping[str, tuple[Any, ...]]
    profiles: Mapping[str, dict[int, float]]
    published: Mapping[str, Any]
    sources: Mapping[str, str]
    places: Mapping[str, Sequence[tuple[str, int | None]]]
    megawatt: float = 1.0
    origins: Mapping[str, Sequence[Mapping[str, str]]] = field(default_factory=dict)

    def __getitem__(self, table: str) -> tuple[Any, ...]:
        return self.tables[table]

    def ids(self, table: str) -> list[str]:
        return [row.id for row in self[table]]

    def frame(self, table: str) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame([dict(row) for row in self[table]])

    def fault(self, table: str, row: Row | None, column: str | None, problem: str) -> Fault:
        """A fault for a study's own check to yield. The table "settings" stands for case.toml."""
        if row is None or table not in self.tables:
            return Fault(self.places[table][-1][0], problem, None, column)
        position = next(k for k, other in enumerate(self[table]) if other is row)
        if column and table in self.origins and column in self.origins[table][position]:
            return Fault(self.origins[table][position][column], problem)
        file, number = self.places[table][position]
        return Fault(file, problem, number, column)

    def rescaled(self, power: float = 1.0, money: float = 1.0) -> "Case":
        """The same system in other units: power=1000 is kW, and money=100 is cents.

        Only columns and settings marked with a `Unit` change; `profiles` stay as in the file.
        """
        if not (0 < power < math.inf and 0 < money < math.inf):
            raise InputError(f"Units are rescaled by positive factors, not {power} and {money}.")
        if power == money == 1:
            return self

        def convert(row: Any) -> Any:
            changes = {}
            for name, column in columns_of(row.__class__).items():
                if (unit := column.mark(Unit)) and (value := getattr(row, name)) is not None:
                    changes[name] = _times(value, power**unit.power * money**unit.money)
            return row.model_copy(update=changes)

        return replace(
            self,
            settings=convert(self.settings),
            tables={name: tuple(map(convert, rows)) for name, rows in self.tables.items()},
            published={},
            megawatt=self.megawatt * power,
        )


def _times(value: Any, factor: float) -> Any:
    if isinstance(value, dict):
        return {period: one * factor for period, one in value.items()}
    if isinstance(value, list | tuple):
        return type(value)(one * factor for one in value)
    return value * factor
