"""One neutral record of a problem with names, which every exporter writes."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from eqlib.errors import InputError, ModelError
from eqlib.forms.kkt import KKT, derive_kkt
from eqlib.forms.planner import derive_planner
from eqlib.game.game import Game
from eqlib.game.names import Names
from eqsolvers.algebra.arrays import Floats, Ints, ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program

FORMS = ("mcp", "planner", "mpec")


@dataclass(frozen=True, eq=False)
class NamedProblem:
    """`program` has the columns and ordinary rows; `functions[k]` is complementary to `paired[k]`.

    The declared objective is `sense` times the program's cost, and a sense of 0 means none.
    """

    form: str
    names: Sequence[str]
    row_names: Sequence[str]
    program: Program
    sense: float
    functions: Expressions
    paired: Ints = field(default_factory=ints)


def named_problem(game: Game, form: str) -> NamedProblem:
    """`form` is one of FORMS, or "auto" for the one that `solve` would use."""
    leaders = len(game.leaders)
    form = {"auto": "mpec" if leaders else "mcp", "nlp": "planner", "centralized": "planner"}.get(
        form, form
    )
    if form not in FORMS:
        raise InputError(f"Unknown form '{form}'. Choose from {', '.join(FORMS)}.")
    if form == "planner":
        return _named_planner(game)
    game.require_one_stage(f"The form '{form}'")
    if game.agents.is_pessimistic.any():
        raise ModelError(f"The form '{form}' is optimistic, but this leader is pessimistic.")
    if leaders != (form == "mpec"):
        needs = "exactly one leader" if form == "mpec" else "no leader"
        raise ModelError(f"The form '{form}' needs a game with {needs}; this one has {leaders}.")
    conditions = derive_kkt(game)
    return named_conditions(conditions, conditions.mcp.start)


def named_conditions(conditions: KKT, start: Floats) -> NamedProblem:
    """The MCP; with one leader, its problem over the followers' conditions."""
    game, mcp, size = conditions.game, conditions.mcp, len(conditions.mcp)
    constraints, leaders = game.constraints, game.leaders
    rows, paired = (
        np.flatnonzero(np.isin(constraints.owner, leaders)),
        np.flatnonzero(conditions.unknown),
    )
    program = Program(
        game.agents.costs.take(leaders).summed().widened(size),
        constraints.bodies.take(rows).widened(size),
        constraints.lower[rows],
        constraints.upper[rows],
        mcp.lower,
        mcp.upper,
        start,
        np.flatnonzero(game.variables.integer),
    )
    return NamedProblem(
        "mpec" if len(leaders) else "mcp",
        conditions.names,
        Names(rows.tolist(), constraints.names.__getitem__),
        program,
        float(game.agents.sense[leaders].sum()),
        mcp.functions.take(paired),
        paired,
    )


def _named_planner(game: Game) -> NamedProblem:
    planner = derive_planner(game)
    names = Names(planner.columns.tolist(), game.variables.names.__getitem__)
    rows = [*game.constraints.names, *game.markets.names]
    return NamedProblem(
        "planner", names, rows, planner.program, -1.0, Expressions.zeros(0, len(names))
    )


class Identifiers:
    """Hands out ASCII names that are unique even where letter case is ignored."""

    def __init__(self, longest: int = 50) -> None:
        self._longest = longest
        self._taken: set[str] = set()
        self._tries: dict[str, int] = {}

    def __call__(self, name: str, prefix: str = "") -> str:
        plain = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
        stem = (prefix + (re.sub(r"[^A-Za-z0-9]+", "_", plain).strip("_") or "x"))[: self._longest]
        word = stem
        while word.lower() in self._taken:
            self._tries[stem] = self._tries.get(stem, 1) + 1
            word = f"{stem}_{self._tries[stem]}"
        self._taken.add(word.lower())
        return word
