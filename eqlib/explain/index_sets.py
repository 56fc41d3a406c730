"""Which set each index of each component runs over, whether or not the user named that set.

Lists with the same members are one set, and a list such as `hours[1:]` is a part of a larger one.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import combinations, count
from typing import Any

import pyomo.environ as pyo

_INDEXED = (pyo.Block, pyo.Var, pyo.Param, pyo.Constraint, pyo.Expression)
Path = tuple[str, ...]


@dataclass(eq=False)
class IndexSet:
    """`declared` is the user's Set, if there is one. `name` is unique within the model."""

    name: str
    members: dict[Any, None]
    declared: Any = None


@dataclass(eq=False)
class _Axis:
    """One position of a family's index. A family is a component in all members of its blocks."""

    component: Any
    declared: Any
    members: dict[Any, None] = field(default_factory=dict)
    # A block whose contents are indexed by the same values again, as firms 1 to 3 by hours 1 to 3.
    apart: bool = False
    whole: IndexSet | None = None


def as_tuple(index: Any) -> tuple[Any, ...]:
    return () if index is None else index if isinstance(index, tuple) else (index,)


def path_of(component: Any) -> Path:
    """Its name and those of its blocks, without indices."""
    family, block = component.parent_component(), component.parent_block()
    is_top = block is None or block.parent_block() is None
    return (*(() if is_top else path_of(block)), family.local_name.strip("'"))


def full_index(member: Any) -> tuple[Any, ...]:
    """The indices of its blocks, and then its own."""
    block = member.parent_block()
    outer = () if block is None or block.parent_block() is None else full_index(block)
    return outer + as_tuple(member.index())


class IndexSets:
    def __init__(self, model: Any) -> None:
        self.user_sets = list(
            model.component_data_objects((pyo.Set, pyo.RangeSet), descend_into=True)
        )
        self._is_user_set = set(map(id, self.user_sets))
        self._axes: dict[Path, list[_Axis]] = {}
        self._named: dict[Path, IndexSet] = {}
        self._sets: list[IndexSet] = []
        self._apart: set[IndexSet] = set()
        # The pairs of sets that index one family together, and so are not part and whole.
        self._together: set[frozenset[Any]] = set()
        for declared in self.user_sets:
            if declared.isfinite() and declared.dimen == 1 and len(declared):
                if (path := path_of(declared)) not in self._named:
                    self._named[path] = self._new(path[-1], (), declared)
                self._named[path].members.update(dict.fromkeys(declared))
        for component in model.component_objects(_INDEXED, descend_into=True):
            self._record(component)
        for path in self._axes:
            for first, second in combinations(self._along(path), 2):
                self._together.add(frozenset(frozenset(k.members) for k in (first, second)))
                if first.component is not second.component and first.members == second.members:
                    first.apart = True
        axes = [axis for family in self._axes.values() for axis in family]
        self._chosen = {
            frozenset(k.members) for k in axes if k.component.ctype is not pyo.Constraint
        }
        for axis in sorted(axes, key=lambda axis: -len(axis.members)):
            self._whole(axis)

    def of(self, component: Any) -> list[IndexSet]:
        """The set for each position of `full_index`."""
        family = component.parent_component()
        if family.parent_block() is None:  # Such as a slice, or the Var of `eq.dual`.
            return [self._whole(axis) for axis in self._read(family)]
        if path_of(family) not in self._axes:
            self._record(family)
        return [self._whole(axis) for axis in self._along(path_of(family))]

    def _along(self, path: Path) -> list[_Axis]:
        return [axis for k in range(len(path)) for axis in self._axes.get(path[: k + 1], ())]

    def _record(self, component: Any) -> None:
        found = self._read(component)
        known = self._axes.setdefault(path_of(component), [])
        for axis, more in zip(known, found, strict=False):
            axis.members.update(more.members)
        known += found[len(known) :]

    def _read(self, component: Any) -> list[_Axis]:
        if not component.is_indexed() or not len(component):
            return []
        whole, axes = component.index_set(), []
        factors: Any = whole.subsets() if whole.isfinite() else [list(component)]
        for factor in factors:
            if id(factor) in self._is_user_set and factor.dimen == 1:
                axes.append(_Axis(component, factor, dict.fromkeys(factor)))
            else:
                columns = zip(*map(as_tuple, factor), strict=False)
                axes += [_Axis(component, None, dict.fromkeys(column)) for column in columns]
        return axes

    def _whole(self, axis: _Axis) -> IndexSet:
        if axis.whole is None and axis.declared is not None:
            axis.whole = self._named[path_of(axis.declared)]
        if axis.whole is None:
            fitting = (known for known in self._sets if self._is_within(axis, known))
            axis.whole = min(fitting, key=lambda known: len(known.members), default=None)
        if axis.whole is None:
            is_block = axis.component.ctype is pyo.Block
            axis.whole = self._new(axis.component.local_name if is_block else "index", axis.members)
            if axis.apart:
                self._apart.add(axis.whole)
        return axis.whole

    def _is_within(self, axis: _Axis, known: IndexSet) -> bool:
        own, other = frozenset(axis.members), frozenset(known.members)
        if axis.apart or known in self._apart or not own <= other:
            return False
        if own == other:
            return True
        if frozenset([own, other]) in self._together:
            return False
        # A few whole numbers lie within many ranges by chance.
        by_chance = all(isinstance(member, int) for member in own) and 2 * len(own) < len(other)
        return not (by_chance and own in self._chosen)

    def _new(self, name: str, members: Iterable[Any], declared: Any = None) -> IndexSet:
        name = unused_name(name, [known.name for known in self._sets])
        self._sets.append(IndexSet(name, dict.fromkeys(members), declared))
        return self._sets[-1]


def unused_name(name: str, taken: Any) -> str:
    names = (name if k == 1 else f"{name}_{k}" for k in count(1))
    return next(candidate for candidate in names if candidate not in taken)
