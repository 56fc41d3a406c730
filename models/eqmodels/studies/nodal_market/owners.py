"""Who owns each generator, store and link."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field
from fnmatch import translate
from typing import Any

from eqlib.cases import Case, Fault, match, note, quoted, suggestion

ASSET_TABLES = ("generators", "stores", "links")


@dataclass
class Fleet:
    """One owner's rows. It is `named` unless it is a lone device that stands for its own owner."""

    named: bool = False
    generators: list[Any] = field(default_factory=list)
    stores: list[Any] = field(default_factory=list)
    links: list[Any] = field(default_factory=list)

    def capacity(self) -> float:
        """The most MW that it can sell, as far as the tables say."""
        return sum(row.most_sold for row in (*self.generators, *self.links, *self.stores))


def fleets(case: Case) -> dict[str | None, Fleet]:
    """By owner. None is the grid operator, who has the unowned links between electric buses."""
    return _fleets(case, mergers(case))


def mergers(case: Case) -> dict[Any, str]:
    """The name of the merged owner, by each of its parts."""
    names = [name for name in _fleets(case, {}) if name] if case.settings.merge else []
    groups = (
        [match(part.strip(), names) or part for part in merger.split("+")]
        for merger in case.settings.merge
    )
    return {part: "+".join(group) for group in groups for part in group}


def merged_name(case: Case, name: str, owners: Collection[str]) -> str | None:
    """The one among `owners` that has this name, or that has taken it over."""
    takers = (k for k in owners if case.settings.merge and match(name, k.split("+")))
    return match(name, owners) or next(takers, None)


def _fleets(case: Case, merged: dict[Any, str]) -> dict[str | None, Fleet]:
    rules = [(matcher(rule.pattern), rule.owner) for rule in case["owners"]]
    electric = {bus.id for bus in case["buses"] if bus.is_electric}
    owned: dict[str | None, Fleet] = defaultdict(Fleet)
    for table in ASSET_TABLES:
        for row in case[table]:
            owner = row.owner or next((name for fits, name in rules if fits(row.id)), None)
            is_grid = table == "links" and electric.issuperset(row.buses)
            name = owner or (None if is_grid else _plant(row.id))
            fleet = owned[merged.get(name, name)]
            fleet.named |= owner is not None or name in merged
            getattr(fleet, table).append(row)
    return dict(owned)


def _plant(device: str) -> str:
    """The segments g1.1 and g1.2 are one plant, g1."""
    plant, dot, segment = device.rpartition(".")
    return plant if dot and plant and segment.isdigit() else device


def matcher(pattern: str) -> Callable[[str], bool]:
    """Only * and ? are special, as names often hold brackets."""
    fits = re.compile(translate(pattern.replace("[", "[[]")), re.IGNORECASE).match
    return lambda device: bool(fits(device) or fits(_plant(device)))


def owner_names(case: Case) -> list[str]:
    return [name for name in fleets(case) if name is not None]


def strategic_owners(case: Case) -> list[str]:
    names = owner_names(case)
    chosen = {merged_name(case, name, names) for name in case.settings.strategic}
    return [name for name in names if name in chosen]


def owner_faults(case: Case) -> Iterator[Fault]:
    names = owner_names(case)
    _note_similar_names([name for name, fleet in fleets(case).items() if name and fleet.named])
    devices = [row.id for table in ASSET_TABLES for row in case[table]]
    for rule in case["owners"]:
        if not any(map(matcher(rule.pattern), devices)):
            problem = f"{quoted(rule.pattern)} fits no generator, store or link. "
            problem += f"{suggestion(rule.pattern, devices)} Write * for any text."
            yield case.fault("owners", rule, "pattern", problem)
        elif rule.owner not in names and rule.owner not in mergers(case):
            note(f"{quoted(rule.owner)} owns nothing: all that its pattern fits has another owner.")
    for problem in _merger_problems(case):
        yield case.fault("settings", None, None, problem)
    for name in (k for k in case.settings.strategic if merged_name(case, k, names) is None):
        problem = f"strategic names {quoted(name)}, who owns nothing. {suggestion(name, names)}"
        yield case.fault("settings", None, None, problem)


def _merger_problems(case: Case) -> Iterator[str]:
    names, seen = [name for name in _fleets(case, {}) if name], set()
    for merger in case.settings.merge:
        if "+" not in merger:
            yield f"merge joins owners by a plus sign, as in merge=A+B. {quoted(merger)} has none."
        for part in map(str.strip, merger.split("+")):
            if (name := match(part, names)) is None:
                yield f"merge names {quoted(part)}, who owns nothing. {suggestion(part, names)}"
            elif name in seen:
                yield f"merge names {quoted(part)} twice. Write a merger of three as A+B+C."
            seen.add(name)


def _note_similar_names(names: list[str]) -> None:
    alike = defaultdict(list)
    for name in names:
        plain = unicodedata.normalize("NFKC", name).casefold()
        alike[re.sub(r"(?<!\d)[\W_]+|[\W_]+(?!\d)", "", plain)].append(name)
    for group in (group for group in alike.values() if len(group) > 1):
        note(
            f"the owners {' and '.join(map(quoted, group))} count as separate firms. If they are "
            "one, spell them alike."
        )
