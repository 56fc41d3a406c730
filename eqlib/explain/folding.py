"""Finds the few forms that an indexed family's rows take, with sums over the repeated terms.

A form is read off each row separately, and rows fold together only if their forms are equal.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

from eqlib.explain.algebra import Sum, Symbol, Term, reordered
from eqlib.explain.derivation import Statement
from eqlib.explain.index_sets import IndexSet, IndexSets

# Fewer like terms than this are written out.
_SHORTEST_SUM = 3
# The indices of a term that are not its row's: (value, (family, position)).
_Others = list[tuple[Any, tuple[str, int]]]


@dataclass(frozen=True)
class Own:
    """The row's own index at this position, plus an offset."""

    position: int
    offset: int = 0


@dataclass(frozen=True, order=True)
class Summed:
    """The index that a term's sum runs over, plus an offset."""

    number: int
    offset: int = 0


@dataclass(frozen=True)
class Literal:
    value: Any


class Group(NamedTuple):
    """Like terms, summed `over` some sets, or else one term."""

    shape: Any
    symbols: tuple[Symbol, ...]
    negative: bool
    over: tuple[IndexSet, ...] = ()


# The size of each term of a group, by the row's index followed by the summed ones.
Sizes = dict[tuple[Any, ...], float]


@dataclass
class Form:
    label: Symbol
    pattern: str
    parts: list[dict[Group, Sizes]]
    indices: list[tuple[Any, ...]]


class IndexPatterns:
    def __init__(self, components: Mapping[Symbol, Any], sets: IndexSets) -> None:
        """For each position of each family: the `values` that it takes, and its place in `sets`."""
        self.values: dict[str, list[set[Any]]] = {}
        self.sets: dict[str, list[IndexSet]] = {}
        for (family, index), component in components.items():
            if family not in self.values:
                self.values[family], self.sets[family] = [set() for _ in index], sets.of(component)
                if len(self.sets[family]) != len(index):  # Its indices differ in length.
                    self.sets[family] = [IndexSet("index", {}) for _ in index]
            for values, whole, value in zip(
                self.values[family], self.sets[family], index, strict=True
            ):
                values.add(value)
                whole.members.setdefault(value)
        self._together = {
            frozenset(two) for own in self.sets.values() for two in combinations(own, 2)
        }
        self._matching, self._likeness = cache(self._match), cache(self._compare)

    def _compare(self, first: tuple[str, int], second: tuple[str, int]) -> float:
        """At least a half if the two positions run over the same things."""
        one, other = (self.values[family][position] for family, position in (first, second))
        shared = len(one & other) / len(one | other)
        wholes = frozenset(self.sets[family][position] for family, position in (first, second))
        return 1 + shared if len(wholes) == 1 else 0.0 if wholes in self._together else shared

    def _match(self, label: str, family: str) -> dict[int, int]:
        """For each position of the family, the label's position that runs over the same set."""
        own, other = len(self.values[label]), len(self.values[family])
        same_block = (
            label.removeprefix("dual(").partition("]")[0]
            == family.removeprefix("dual(").partition("]")[0]
        )
        pairs = [
            (-likeness, abs(p - q) if same_block else abs((own - p) - (other - q)), q, p)
            for p in range(own)
            for q in range(other)
            if (likeness := self._likeness((label, p), (family, q))) >= 0.5
        ]
        matched: dict[int, int] = {}
        for *_, q, p in sorted(pairs):
            if q not in matched and p not in matched.values():
                matched[q] = p
        return matched

    def forms(self, rows: list[Statement]) -> list[Form]:
        """By family in order of appearance, and within a family the commonest form first."""
        families: dict[str, dict[Any, Form]] = {}
        for row in rows:
            parts = [self._folded(part, row.label) for part in row.parts]
            known = families.setdefault(row.label.family, {})
            key = (row.pattern, *map(frozenset, parts))
            if key not in known:
                known[key] = Form(row.label, row.pattern, [{g: {} for g in p} for p in parts], [])
            known[key].indices.append(row.label.at)
            for common, part in zip(known[key].parts, parts, strict=True):
                for group, sizes in part.items():
                    common[group].update(sizes)
        return [
            f
            for known in families.values()
            for f in sorted(known.values(), key=lambda f: -len(f.indices))
        ]

    def _relative(self, symbol: Symbol, label: Symbol, others: _Others, alone: bool) -> Symbol:
        """With each index as the row's own, or else as a place in `others`, which it joins.

        In a term that stands `alone`, a neighbour of the row's index counts as the row's own.
        """
        matching, index = self._matching(label.family, symbol.family), []
        for position, value in enumerate(symbol.at):
            own = matching.get(position)
            offset = None if own is None else _offset(value, label.at[own])
            is_own = own is not None and (offset == 0 or (alone and offset is not None))
            place = symbol.family, position
            index.append(
                Own(own or 0, offset or 0) if is_own else self._summed(value, place, others)
            )
        return Symbol(symbol.family, tuple(index))

    def _summed(self, value: Any, place: tuple[str, int], others: _Others) -> Summed:
        for number, (known, at) in enumerate(others):
            offset = _offset(value, known)
            # A lag is looked for only between a dual and what its constraint holds.
            lagged = offset is not None and "dual(" in at[0] + place[0] and self._is_last(at)
            if (offset == 0 or lagged) and at[0] != place[0] and self._likeness(at, place) >= 0.5:
                return Summed(number, offset or 0)
        others.append((value, place))
        return Summed(len(others) - 1)

    def _is_last(self, place: tuple[str, int]) -> bool:
        return place[1] == len(self.values[place[0]]) - 1

    def _own_first(self, term: Term, label: Symbol) -> Term:
        """Makes q[i] * q[r] one shape, whichever of the two indices is the larger."""
        symbols = term.symbols
        if len({symbol.family for symbol in symbols}) == len(symbols):
            return term

        def rank(k: int) -> tuple[str, list[bool]]:
            relative = self._relative(symbols[k], label, [], alone=False)
            return relative.family, [isinstance(entry, Summed) for entry in relative.at]

        return reordered(term, sorted(range(len(symbols)), key=rank))

    def _folded(self, terms: Sum, label: Symbol) -> dict[Group, Sizes]:
        alike: dict[Group, list[tuple[Term, float]]] = {}
        summed: dict[Group, list[_Others]] = {}
        for written, weight in terms.items():
            others: _Others = []
            term = self._own_first(written, label)
            symbols = tuple(self._relative(s, label, others, alone=False) for s in term.symbols)
            group = Group(term.shape, symbols, weight < 0)
            alike.setdefault(group, []).append((term, abs(weight)))
            summed.setdefault(group, []).append(others)
        folded: dict[Group, Sizes] = {}
        for group, found in alike.items():
            places = [place for _, place in summed[group][0]]
            everything = math.prod(len(self.values[family][k]) for family, k in places)
            if places and self._reads_as_sum(found, label, places, everything):
                over = tuple(self.sets[family][k] for family, k in places)
                folded[group._replace(over=over)] = {
                    (*label.at, *(value for value, _ in others)): size
                    for others, (_, size) in zip(summed[group], found, strict=True)
                }
            else:
                for term, size in found:
                    folded[self._single(term, label, group.negative)] = {label.at: size}
        return folded

    def _reads_as_sum(
        self,
        found: list[tuple[Term, float]],
        label: Symbol,
        places: list[tuple[str, int]],
        everything: int,
    ) -> bool:
        """A few terms are a sum too if writing them out would give each row a form of its own."""
        if len(found) >= _SHORTEST_SUM:
            return True
        many_rows = any(len(values) >= _SHORTEST_SUM for values in self.values[label.family])
        if not many_rows or everything < _SHORTEST_SUM:
            return False
        if any(k not in self._matching(label.family, family) for family, k in places):
            return True
        singles = [self._single(term, label, False) for term, _ in found]
        literal = any(isinstance(k, Literal) for g in singles for s in g.symbols for k in s.at)
        return len(found) > 1 and (literal or len(found) == everything - 1)

    def _single(self, term: Term, label: Symbol, negative: bool) -> Group:
        symbols = []
        for symbol in term.symbols:
            relative = self._relative(symbol, label, [], alone=True).at
            entries = zip(relative, symbol.at, strict=True)
            index = tuple(Literal(value) if isinstance(k, Summed) else k for k, value in entries)
            symbols.append(Symbol(symbol.family, index))
        return Group(term.shape, tuple(symbols), negative)


def _offset(value: Any, base: Any) -> int | None:
    """0 for the same index, 1 or -1 for a neighbouring whole number, and otherwise None."""
    if value == base:
        return 0
    return value - base if type(value) is type(base) is int and abs(value - base) == 1 else None
