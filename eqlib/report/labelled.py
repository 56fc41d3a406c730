"""A result's values on the user's own sets: as Series, one long table, or an xarray Dataset."""

import math
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import pyomo.environ as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.expr.visitor import StreamBasedExpressionVisitor

from eqlib.declare.market import Market
from eqlib.errors import ModelError
from eqlib.explain.index_sets import IndexSet, IndexSets, as_tuple, full_index, path_of, unused_name
from eqlib.game.reader import Binding
from eqsolvers.algebra.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

_KINDS = {
    pyo.Var: "variable",
    pyo.Expression: "expression",
    pyo.Objective: "objective",
    pyo.Constraint: "dual",
}


def given_values(binding: Binding) -> dict[int, tuple[Any, Any]]:
    """By id, each mutable Param and fixed Var with its value, which the user may change later."""
    given: dict[int, tuple[Any, Any]] = {}
    for family in binding.root.component_objects((pyo.Param, pyo.Var), descend_into=True):
        if family.ctype is pyo.Var:
            given |= {id(v): (v, v.value) for v in family.values() if v.fixed}
        elif family.mutable:
            given |= {id(p): (p, pyo.value(p, exception=False)) for p in family.values()}
    return given


class ByIndex(dict[Any, float]):
    """A dict by index that also has the methods of its pandas Series, such as `unstack`."""

    def __init__(self, values: Mapping[Any, float], series: Any) -> None:
        super().__init__(values)
        self._series = series

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._series(self), name)

    def __reduce__(self) -> Any:
        return dict, (dict(self),)


class _Family(NamedTuple):
    """A component in all members of its blocks, such as every firm's output."""

    kind: str
    sets: list[IndexSet]
    values: dict[tuple[Any, ...], float]


class Values:
    def __init__(
        self, binding: Binding, x: Floats, duals: Floats | None, given: dict[int, tuple[Any, Any]]
    ) -> None:
        self._binding, self._x, self._duals, self._given = binding, x, duals, given
        self._walker = StreamBasedExpressionVisitor(
            beforeChild=lambda _, child, k: (
                (True, None) if _is_compound(child) else (False, self._leaf(child))
            ),
            exitNode=lambda node, values: node._apply_operation(values),
        )

    @cached_property
    def _sets(self) -> IndexSets:
        return IndexSets(self._binding.root)

    def __getitem__(self, what: Any) -> Any:
        what = _resolved(what)
        if isinstance(what, Mapping):
            return _series({key: self.number(term) for key, term in what.items()}, [], None)
        if hasattr(what, "is_indexed") and what.is_indexed():
            return self.series(what, {index: self.number(one) for index, one in _members(what)})
        return self.number(what)

    def series(self, component: Any, values: Mapping[Any, float]) -> "pd.Series":
        outer = component.parent_block()
        sets = self._sets.of(component)[0 if outer is None else len(full_index(outer)) :]
        return _series(values, _names(sets), None if outer is None else component.name)

    def number(self, what: Any) -> float:
        kind = getattr(what, "ctype", None)
        if kind is pyo.Constraint:
            return self._dual(what)
        if not (hasattr(what, "is_numeric_type") and what.is_numeric_type()):
            if isinstance(what, int | float):
                return float(what)
            hint = "an agent's objective" if kind is pyo.Block else "a component, not its name"
            raise ModelError(
                f"A result holds the values of Vars, expressions, prices and constraints' duals, "
                f"and '{what}' is a {type(what).__name__}. Give it {hint}."
            )
        try:
            value = self._walker.walk_expression(what) if _is_compound(what) else self._leaf(what)
        except (ArithmeticError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            return math.nan  # As a mean price is where nothing is sold.
        return math.nan if isinstance(value, complex) else float(value) + 0.0

    def _dual(self, row: Any) -> float:
        rows, position = self._binding.constraints, self._binding.position(row)
        if position is None or position >= len(rows) or rows[position] is not row:
            raise ModelError(f"'{row}' is not an active constraint of the model that was solved.")
        return math.nan if self._duals is None else float(self._duals[position]) + 0.0

    def _leaf(self, node: Any) -> Any:
        if (column := self._binding.position(node)) is not None:
            value = float(self._x[column])
            return round(value) if self._binding.game.variables.integer[column] else value
        if id(node) in self._given:
            value = self._given[id(node)][1]
        elif getattr(node, "ctype", None) is pyo.Var:
            if id(node.parent_component()) not in self._families:
                raise ModelError(f"'{node}' is not a variable of the model that was solved.")
            value = node.value  # Nothing used it.
        else:
            value = pyo.value(node)
        return math.nan if value is None else value

    @cached_property
    def _families(self) -> set[int]:
        return {id(family) for family, _ in self._binding.survey.variables}

    def _gathered(self, components: Iterable[Any]) -> dict[str, _Family]:
        families: dict[str, _Family] = {}
        for component in map(_resolved, components):
            if getattr(component, "ctype", None) not in (*_KINDS, pyo.Param):
                raise ModelError(
                    f"A table holds Vars, Expressions and the like, not '{component}'."
                )
            members = _members(component) if component.is_indexed() else [(None, component)]
            for _, member in members:
                if not self._is_known(member):
                    continue
                name = ".".join(path_of(member))
                if name not in families:
                    is_price = isinstance(member.parent_block(), Market) and name.endswith("price")
                    kind = "price" if is_price else _KINDS.get(component.ctype, "parameter")
                    families[name] = _Family(kind, self._sets.of(member), {})
                families[name].values[full_index(member)] = self.number(member)
        return families

    def _is_known(self, member: Any) -> bool:
        """A row that is read as a condition has no dual, and an empty Expression no value."""
        if member.ctype is pyo.Constraint:
            return self._binding.position(member) is not None
        return member.ctype is not pyo.Expression or member.expr is not None

    def _everything(self) -> Iterator[Any]:
        found = self._binding.model.component_objects(tuple(_KINDS), active=True, descend_into=True)
        return (component for component in found if not component.is_reference())

    def frame(self, components: Iterable[Any]) -> "pd.DataFrame":
        import pandas as pd

        rows, columns = [], dict[str, None]()
        for name, (kind, sets, values) in self._gathered(
            [*components] or self._everything()
        ).items():
            labels = [unused_name(k, ("kind", "name", "value")) for k in _names(sets)]
            columns |= dict.fromkeys(labels)
            rows += [
                {
                    "kind": kind,
                    "name": name,
                    "value": value,
                    **dict(zip(labels, index, strict=False)),
                }
                for index, value in values.items()
            ]
        frame = pd.DataFrame(rows, columns=["kind", "name", *columns, "value"], dtype=object)
        return frame.astype({"value": float})

    def dataset(self, components: Iterable[Any]) -> Any:
        try:
            import xarray as xr
        except ImportError:
            raise ImportError("to_xarray needs the package xarray: pip install xarray") from None

        arrays = {}
        for name, (kind, sets, values) in self._gathered(
            [*components] or self._everything()
        ).items():
            if not sets:
                arrays[name] = xr.DataArray(values[()])
            else:
                by_index = {k if len(k) > 1 else k[0]: value for k, value in values.items()}
                whole = {
                    label: list(k.members) for label, k in zip(_names(sets), sets, strict=True)
                }
                arrays[name] = _series(by_index, list(whole), None).to_xarray().reindex(whole)
            arrays[name].attrs["kind"] = kind
        return xr.Dataset(arrays)


def _resolved(what: Any) -> Any:
    if isinstance(what, IndexedComponent_slice):
        return pyo.Reference(what[...] if any(one.is_indexed() for one in what) else what)
    return what.price if isinstance(what, Market) else what


def _members(component: Any) -> list[tuple[Any, Any]]:
    return [(k, one) for k, one in component.items() if getattr(one, "active", True)]


def _is_compound(node: Any) -> bool:
    return hasattr(node, "is_expression_type") and node.is_expression_type()


def _names(sets: list[IndexSet]) -> list[str]:
    names: list[str] = []
    for one in sets:
        names.append(unused_name(one.name, names))
    return names


def _series(values: Mapping[Any, float], labels: list[str], name: str | None) -> "pd.Series":
    import pandas as pd

    keys = list(values)
    even = len({len(as_tuple(key)) for key in keys}) == 1
    series = pd.Series(list(values.values()), pd.Index(keys, tupleize_cols=even), float, name)
    return series.rename_axis(labels) if series.index.nlevels == len(labels) else series
