"""The letters and symbols of one document, and the definitions that it owes its reader."""

import re
from collections.abc import Iterable, Mapping
from itertools import count
from typing import Any, NamedTuple

import pyomo.environ as pyo

from eqlib.declare.market import Market
from eqlib.errors import InputError
from eqlib.explain.algebra import Symbol
from eqlib.explain.folding import IndexPatterns
from eqlib.explain.index_sets import IndexSet, IndexSets, as_tuple, path_of
from eqlib.game.names import listing

_LETTERS = "ijklmnrsuvwbcfghpqxyz"
_TIME = re.compile("time|period|hour", re.I)
Index = tuple[Any, ...]


class Data(NamedTuple):
    """Coefficients (the `letter` a) or subsets (R), by an index over `sets`."""

    letter: str
    number: int
    sets: tuple[IndexSet, ...]
    values: dict[Index, Any]


class Notation:
    def __init__(self, model: Any, components: Mapping[Symbol, Any], symbols: Any) -> None:
        sets = IndexSets(model)
        self.patterns, self._user_sets = IndexPatterns(components, sets), sets.user_sets
        self.data: list[Data] = []
        self.used: dict[IndexSet, None] = {}
        # By family, and for a named set by the set: the user's own LaTeX.
        self.symbols: dict[Any, str] = {}
        self._letters: dict[IndexSet, str] = {}
        # By family: the values of mutable Params and fixed Vars.
        self.given: dict[str, dict[Index, float]] = {}
        paths: dict[str, str] = {}
        for (family, index), component in components.items():
            if component.ctype is pyo.Constraint and not family.startswith("dual("):
                continue
            if family not in paths:
                paths[family] = ".".join(path_of(component))
            if component.ctype is pyo.Param or (component.ctype is pyo.Var and component.fixed):
                self.given.setdefault(family, {})[index] = pyo.value(component)
        wholes = dict.fromkeys(whole for own in self.patterns.sets.values() for whole in own)
        named = {k: ".".join(path_of(k.declared)) for k in wholes if k.declared is not None}
        for key, latex in symbols.items() if isinstance(symbols, Mapping) else symbols:
            for target in self._targets(key, latex, {**paths, **named}):
                is_letter = isinstance(target, IndexSet) and re.fullmatch("[a-z]", latex)
                (self._letters if is_letter else self.symbols)[target] = latex
        short = (path.rpartition(".")[2] for path in paths.values())
        self._taken = {"a", *short, *(latex[:1] for latex in self.symbols.values())}
        for whole in named:
            if whole not in self._letters:
                wanted = ["t"] * bool(_TIME.search(whole.name)) + re.findall(
                    "[a-z]", whole.name.lower()
                )[:1]
                self._letters[whole] = self._free_letter(wanted)

    def _targets(self, key: Any, latex: Any, paths: Mapping[Any, str]) -> list[Any]:
        key = key.price if isinstance(key, Market) else key
        name = ".".join(path_of(key)) if hasattr(key, "parent_component") else str(key)
        name = re.sub(r"^dual\((.*)\)$", r"\1", re.sub(r"\[[^\]]*\]", "", name))
        if not isinstance(latex, str) or not latex or latex.count("{") != latex.count("}"):
            raise InputError(
                f"The symbol for '{name}' must be LaTeX without dollars, not {latex!r}."
            )
        for fits in (f"{name}.price", name):
            if exact := [target for target, path in paths.items() if path == fits]:
                return exact
        found = {target: path for target, path in paths.items() if path.endswith(f".{name}")}
        if len(names := sorted(set(found.values()))) != 1:
            problem = "is the name of several" if names else "is not among the"
            choices = listing(names or sorted(set(paths.values())), None, 12)
            raise InputError(f"'{name}' {problem} components in the conditions: {choices}.")
        return list(found)

    def _free_letter(self, wanted: Iterable[str]) -> str:
        taken = self._taken | set(self._letters.values())
        plain = (letter for letter in (*wanted, *_LETTERS) if letter not in taken)
        numbered = (f"i{k}" for k in count(2) if f"i{k}" not in taken)
        return next(plain, None) or next(numbered)

    def letter(self, whole: IndexSet) -> str:
        if whole not in self._letters:
            self._letters[whole] = self._free_letter(())
        self.used[whole] = None
        return self._letters[whole]

    def user_set(self, members: Iterable[Index]) -> Any:
        """The user's Set that has exactly these members, if there is one."""
        wanted = set(members)
        alike = (k for k in self._user_sets if k.isfinite() and len(k) == len(wanted))
        return next((k for k in alike if set(map(as_tuple, k)) == wanted), None)

    def define(
        self, letter: str, sets: list[IndexSet], values: dict[Index, Any]
    ) -> tuple[Data, list[int]]:
        """The data that hold these values, and which of the given indices they take, in order."""
        kept = sorted(needed_positions(values), key=lambda k: len(sets[k].members))
        own, table = tuple(sets[k] for k in kept), _projected(values, kept)
        for known in self.data:
            if (known.letter, known.sets) == (
                letter,
                own,
            ) and table.items() <= known.values.items():
                return known, kept
        number = 1 + sum(known.letter == letter for known in self.data)
        self.data.append(Data(letter, number, own, table))
        return self.data[-1], kept


def needed_positions(values: Mapping[Index, Any]) -> list[int]:
    """A set of positions of the index that settles the value, and from which none can go."""
    kept = list(range(len(next(iter(values)))))
    for position in sorted(kept, key=lambda k: -len({index[k] for index in values})):
        fewer = [k for k in kept if k != position]
        table = _projected(values, fewer)
        if all(table[tuple(index[k] for k in fewer)] == value for index, value in values.items()):
            kept = fewer
    return kept


def _projected(values: Mapping[Index, Any], kept: list[int]) -> dict[Index, Any]:
    return {tuple(index[k] for k in kept): value for index, value in values.items()}
