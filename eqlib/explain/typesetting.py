"""Folded rows as plain text. `latex.py` overrides the steps that differ."""

import re
import textwrap
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import sympy

from eqlib.explain.algebra import Symbol
from eqlib.explain.derivation import Section
from eqlib.explain.folding import Form, Group, Literal, Own, Sizes
from eqlib.explain.index_sets import IndexSet, as_tuple
from eqlib.explain.notation import Data, Index, Notation, needed_positions

BRACKETS = re.compile(r"\[_(?:,_)*\]")
# A set with at most this many members is written out where it is used.
_FEW = 3
_CONJECTURE = (
    "An agent with a conjecture differentiates its Lagrangian through the price as well: by the "
    "chain rule, with the slope conjectured."
)


class Running(NamedTuple):
    """An index of a statement. One that takes a `single` value is shown as that value."""

    whole: IndexSet
    letter: str
    single: tuple[Any, ...]


class Text:
    MOST_FORMS, MOST_TERMS, MOST_SECTIONS, MOST_VALUES = 4, 16, 12, 8
    IN, WITHOUT, DOTS = " in ", " except ", "..."

    def __init__(self, notation: Notation) -> None:
        self.notation, self.inside = notation, ""
        self.shown: dict[str, None] = {}
        self.tuple_sets: dict[str, Any] = {}

    def word(self, text: str) -> str:
        return text

    def index_letter(self, letter: str, primes: int = 0) -> str:
        return letter + "'" * primes

    def set_name(self, whole: IndexSet) -> str:
        letter = self.notation.letter(whole)
        return letter.upper() if whole.declared is None else whole.name

    def braced(self, text: str) -> str:
        return f"{{{text}}}"

    def indexed(self, family: str, entries: list[str], inside: str = "") -> str:
        remaining = iter(entries)
        return BRACKETS.sub(
            lambda m: f"[{','.join(next(remaining, '') for _ in m[0].split(','))}]",
            without_agent(family, inside),
        )

    def data(self, data: Data, entries: list[str]) -> str:
        return f"{data.letter}{data.number}" + (f"[{','.join(entries)}]" if entries else "")

    def number(self, value: float) -> str:
        return f"{value + 0.0:.6g}"

    def shape(self, shape: Any, names: list[str]) -> str:
        text = sympy.sstr(rounded(shape), full_prec=False).replace("**", "^")
        return re.sub(r"\bs(\d+)\b", lambda m: names[int(m[1])], text.replace("Abs(", "abs("))

    def times(self, coefficient: str, body: str) -> str:
        return f"{coefficient}*{body}".replace("*1/", "/")

    def sum(self, ranges: list[str], body: str) -> str:
        return f"sum({', '.join(ranges)}: {body})"

    def remark(self, text: str) -> str:
        return text

    def running(
        self, sets: Sequence[IndexSet], indices: Sequence[Index], outer: Sequence[Running] = ()
    ) -> list[Running]:
        """Each set has its one letter, which gets a prime where the set recurs."""
        found = list(outer)
        for whole, values in zip(sets, zip(*indices, strict=True), strict=True):
            if len(set(values)) == 1:
                found.append(Running(whole, self.member(values[:1]), values[:1]))
            else:
                primes = sum(k.whole is whole and not k.single for k in found)
                found.append(
                    Running(whole, self.index_letter(self.notation.letter(whole), primes), ())
                )
        return found

    def member(self, index: Sequence[Any]) -> str:
        return _grouped([self.word(str(value)) for value in index])

    def members(self, members: Sequence[Index]) -> str:
        values = [index[0] for index in members if len(index) == 1 and type(index[0]) is int]
        if _FEW < len(values) == len(members) == max(values) - min(values) + 1:
            return f"{min(values)}, {self.DOTS}, {max(values)}"
        return self.listed([self.member(index) for index in members])

    def listed(self, items: list[str], between: str = ", ") -> str:
        more = [self.remark(f"and {len(items) - self.MOST_VALUES} more")]
        return between.join(items[: self.MOST_VALUES] + more * (len(items) > self.MOST_VALUES))

    def ranges(self, indices: list[Running], members: Sequence[Index]) -> list[str]:
        """What the indices run over, for the members that they take together."""
        tied, ranges = [], []
        members = list(dict.fromkeys(members))
        for k, index in enumerate(indices):
            values = list(dict.fromkeys(member[k] for member in members))
            if len(values) * len({member[:k] + member[k + 1 :] for member in members}) > len(
                members
            ):
                tied.append(k)
            elif not index.single:
                ranges.append(self.range(index, values))
        if tied:
            pairs = list(dict.fromkeys(tuple(member[k] for k in tied) for member in members))
            ranges.insert(
                0, _grouped([indices[k].letter for k in tied]) + self.IN + self.subset(pairs)
            )
        return ranges

    def range(self, index: Running, values: list[Any]) -> str:
        present = set(values)
        absent = [(value,) for value in index.whole.members if value not in present]
        if not absent:
            return index.letter + self.IN + self.set_name(index.whole)
        members = [(value,) for value in values]
        if len(members) <= _FEW or self.DOTS in self.members(members):
            return f"{index.letter} = {self.members(members)}"
        if len(absent) <= _FEW:
            rest = self.set_name(index.whole) + self.WITHOUT + self.braced(self.members(absent))
            return index.letter + self.IN + rest
        return index.letter + self.IN + self.subset(members)

    def subset(self, members: list[Index]) -> str:
        if (declared := self.notation.user_set(members)) is not None:
            self.tuple_sets[declared.name] = declared
            return self.word(declared.name)
        return self.data(self.notation.define("R", [], {(): _ordered(members)})[0], [])

    def summed(self, indices: list[Running], own: int, sizes: Sizes) -> list[str]:
        """The ranges of a sum, which may depend on the first `own` indices."""
        free = [k for k in range(own, len(indices)) if not indices[k].single]
        by_row: dict[Index, list[Index]] = {}
        for index in sizes:
            by_row.setdefault(index[:own], []).append(tuple(index[k] for k in free))
        reach = {row: _ordered(members) for row, members in by_row.items()}
        if not (needed := needed_positions(reach)):
            return self.ranges([indices[k] for k in free], next(iter(by_row.values())))
        row, index = indices[needed[0]], indices[free[0]]
        if len(needed) == len(free) == 1 and all(
            {value for (value,) in members} == index.whole.members.keys() - {at[needed[0]]}
            for at, members in reach.items()
        ):
            others = self.set_name(index.whole) + self.WITHOUT + self.braced(row.letter)
            return [index.letter + self.IN + others]
        subset = self.defined("R", indices[:own], reach)
        return [_grouped([indices[k].letter for k in free]) + self.IN + subset]

    def defined(self, letter: str, indices: list[Running], values: dict[Index, Any]) -> str:
        data, kept = self.notation.define(letter, [index.whole for index in indices], values)
        return self.data(data, [indices[k].letter for k in kept])

    def symbol(self, symbol: Symbol, indices: list[Running], own: int) -> str:
        def entry(place: Any) -> str:
            if isinstance(place, Literal):
                return self.member([place.value])
            index = indices[place.position if isinstance(place, Own) else own + place.number]
            if not place.offset:
                return index.letter
            if index.single:
                return self.member([index.single[0] + place.offset])
            return f"{index.letter}{place.offset:+d}"

        self.shown[symbol.family] = None
        return self.indexed(symbol.family, [entry(place) for place in symbol.at], self.inside)

    def term(self, group: Group, sizes: Sizes, row: list[Running]) -> str:
        own = len(row)
        indices = self.running(group.over, [index[own:] for index in sizes], row)
        # Sums of the same numbers in another order differ in their last digits.
        sizes = {index: float(f"{size:.12g}") for index, size in sizes.items()}
        size, *others = set(sizes.values())
        coefficient = self.defined("a", indices, sizes) if others else self.number(size)
        body = self.shape(group.shape, [self.symbol(k, indices, own) for k in group.symbols])
        body = f"({body})" if group.shape.is_Add else body
        if group.shape == 1:
            body = coefficient
        elif coefficient != "1":
            body = self.times(coefficient, body)
        ranges = self.summed(indices, own, sizes) if group.over else []
        return self.sum(ranges, body) if ranges else body

    def terms(self, part: dict[Group, Sizes], row: list[Running]) -> list[str]:
        """Each with its sign in front, a positive one first."""
        groups = sorted(part, key=lambda group: group.negative)
        signed = [
            f"{'-' if g.negative else '+'} {self.term(g, part[g], row)}"
            for g in groups[: self.MOST_TERMS]
        ]
        if len(groups) > self.MOST_TERMS:
            signed.append("+ " + self.remark(f"({len(groups) - self.MOST_TERMS} more terms)"))
        return [re.sub(r"^\+ |(?<=^-) ", "", signed[0]), *signed[1:]] if signed else ["0"]

    def statement(self, form: Form, named: bool) -> str:
        row = self.running(self.notation.patterns.sets[form.label.family], form.indices)
        name = (
            self.indexed(form.label.family, [k.letter for k in row], self.inside) if named else ""
        )
        parts = [self.terms(part, row) for part in form.parts]
        return self.line(name, form.pattern, parts, self.ranges(row, form.indices))

    def line(self, name: str, pattern: str, parts: list[list[str]], scope: list[str]) -> str:
        text = pattern.format(*map(" ".join, parts)).replace("_|_", " ⊥ ")
        tail = f"   for {' and '.join(scope)}" if scope else ""
        return _wrapped(f"{name}: " * bool(name) + text + tail, 4)

    def note(self, text: str) -> str:
        return f"    {text}"

    def title(self, section: Section) -> str:
        sets = self.notation.patterns.sets.get(section.agent or "", [])
        labels = [row.label.at for rows in list(section.rows.values())[:1] for row in rows]
        row = self.running(sets, labels) if sets else []
        return self.heading(section.title, section.agent or "", [index.letter for index in row])

    def heading(self, title: str, agent: str, entries: list[str]) -> str:
        return f"{title} {self.indexed(agent, entries)}".strip()

    def block(self, title: str, groups: list[tuple[str, list[str]]]) -> str:
        return "\n".join(
            [title, *(line for heading, lines in groups for line in [f"  {heading}", *lines])]
        )

    def paragraph(self, text: str) -> str:
        return textwrap.fill(text, 100)

    def lines(self, heading: str, section: Section) -> Iterator[str]:
        folded = self.notation.patterns.forms(section.rows[heading])
        for _, family in groupby(folded, lambda form: form.label.family):
            forms = list(family)
            for form in forms[: self.MOST_FORMS]:
                yield self.statement(form, heading == "subject to")
            if rest := forms[self.MOST_FORMS :]:
                hidden = sum(len(form.indices) for form in rest)
                yield self.note(f"... and {hidden} more rows, in {len(rest)} other forms")

    def definition(
        self, name: Any, sets: Sequence[IndexSet], values: dict[Index, Any]
    ) -> Iterator[tuple[str, str]]:
        """(left, right) of each line. `name` takes the indices. Numbers run along the last."""
        first = next(iter(values.values()))
        if isinstance(first, tuple) or not sets:
            for index, value in list(values.items())[: self.MOST_VALUES]:
                shown = (
                    self.braced(self.members(value))
                    if isinstance(value, tuple)
                    else self.number(value)
                )
                yield name([self.member([k]) for k in index]), shown
            lines = len(values)
        else:
            rows: dict[Index, dict[Index, float]] = {}
            for index, value in values.items():
                rows.setdefault(index[:-1], {})[index[-1:]] = value
            for index, row in list(rows.items())[: self.MOST_VALUES]:
                (last,) = self.running(sets[-1:], list(row))
                numbers = [self.number(value) for value in row.values()]
                scope = f" {self.remark('for')} {last.letter} = {self.members(list(row))}"
                right = self.listed(numbers[:1] if len(set(numbers)) == 1 else numbers)
                entries = [*(self.member([k]) for k in index), last.letter]
                yield name(entries), right + scope * (not last.single)
            lines = len(rows)
        if lines > self.MOST_VALUES:
            yield "", self.remark(f"and {lines - self.MOST_VALUES} more such lines")

    def definitions(self) -> Iterator[tuple[str, list[tuple[str, str]]]]:
        notation, data = self.notation, list[tuple[str, str]]()
        for family, values in notation.given.items():
            if family in self.shown:
                name = partial(self.indexed, family)
                data += self.definition(name, notation.patterns.sets[family], _in_order(values))
        for one in sorted(notation.data, key=lambda one: one.letter == "R"):
            data += self.definition(partial(self.data, one), one.sets, _in_order(one.values))
        sets = [
            (self.index_letter(notation.letter(k)) + self.IN + self.set_name(k), k.members)
            for k in notation.used
        ]
        sets += [(self.word(name), members) for name, members in self.tuple_sets.items()]
        yield "Sets", [(name, self.braced(self.members([*map(as_tuple, k)]))) for name, k in sets]
        yield "Data", data

    def table(self, title: str, rows: list[tuple[str, str]]) -> str:
        return "\n".join([title, *(_wrapped(f"{k} = " * bool(k) + right, 2) for k, right in rows)])

    def legend(self, sections: list[Section]) -> list[str]:
        return [_CONJECTURE] * any("conjecture" in section.rows for section in sections)

    def document(self, sections: list[Section]) -> str:
        blocks = []
        for section in [s for k, s in enumerate(sections) if k < self.MOST_SECTIONS or not s.agent]:
            self.inside = section.agent or ""
            title = self.title(section)
            blocks.append(self.block(title, [(h, [*self.lines(h, section)]) for h in section.rows]))
        remarks = self.legend(sections)
        if hidden := len(sections) - len(blocks):
            remarks.append(f"{hidden} more agents are left out. Ask for one by name.")
        tables = [self.table(title, rows) for title, rows in self.definitions() if rows]
        return "\n\n".join([*blocks, *map(self.paragraph, remarks), *tables])


def without_agent(family: str, agent: str) -> str:
    """Within a single agent's section, its name need not precede each of its components."""
    if not agent or "[" in agent:
        return family
    return re.sub(rf"^(dual\()?{re.escape(agent)}\.", r"\1", family)


def rounded(shape: Any) -> Any:
    return shape.xreplace({f: sympy.Float(f, 6) for f in shape.atoms(sympy.Float)})


def _grouped(items: list[str]) -> str:
    return items[0] if len(items) == 1 else f"({','.join(items)})"


def _ordered(members: Any) -> tuple[Index, ...]:
    return tuple(sorted(members, key=lambda index: Symbol("", index).sort_key()))


def _in_order(values: dict[Index, Any]) -> dict[Index, Any]:
    return {index: values[index] for index in _ordered(values)}


def _wrapped(line: str, indent: int) -> str:
    return textwrap.fill(
        line,
        100,
        initial_indent=" " * indent,
        subsequent_indent=" " * (indent + 4),
        break_on_hyphens=False,
        break_long_words=False,
    )
