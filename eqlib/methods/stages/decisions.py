"""What the leaders of a stage decide, and whether that is little enough to search."""

from dataclasses import dataclass

import numpy as np

from eqlib.errors import ModelError
from eqlib.game.game import SHARED, Game
from eqlib.game.names import listing
from eqsolvers.algebra.arrays import Floats, Ints, Mask, entry_rows
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.analysis.propagation import propagated

MOST_CHOICES, MOST_CONTINUOUS, MOST_SOLVES = 4096, 4, 20_000
# Rough counts, for refusing a game before any work is done.
_SOLVES_PER_VARIABLE, _ROUNDS = 40, 5


@dataclass(frozen=True, eq=False)
class Decisions:
    """The `columns` of the `movers` that others see. The rest are solved for afterwards.

    `choices` has a row for each combination of the `discrete` ones that the movers' rows allow.
    """

    movers: Ints
    columns: Ints
    owner: Ints
    lower: Floats
    upper: Floats
    discrete: Mask
    choices: Floats

    @property
    def solves(self) -> int:
        count = int((~self.discrete).sum())
        rounds = _ROUNDS if count and len(self.movers) > 1 else 1
        return len(self.choices) * max(_SOLVES_PER_VARIABLE * count, 1) * rounds


def decisions_of(game: Game, stage: int) -> Decisions:
    movers, variables = (
        np.flatnonzero(game.agents.is_leader & (game.agents.stage == stage)),
        game.variables,
    )
    columns = np.flatnonzero(np.isin(variables.owner, movers) & _seen_by_others(game))
    program = _own_rows(game, movers)
    lower, upper = (limits[columns] for limits in propagated(program))
    whole = variables.integer[columns]
    lower, upper = (
        np.where(whole, np.ceil(lower - 1e-9), lower),
        np.where(whole, np.floor(upper + 1e-9), upper),
    )
    discrete, who = whole | (lower >= upper), listing(game.agents.names, movers)
    if (~discrete).sum() > MOST_CONTINUOUS:
        raise _too_large(
            f"{who} has {(~discrete).sum()} continuous decisions that others respond to "
            f"({listing(variables.names, columns[~discrete])}), and at most {MOST_CONTINUOUS} can "
            "be searched"
        )
    for column in columns[whole & np.isinf(upper - lower)][:1]:
        raise _too_large(f"the integer variable '{variables.names[column]}' of {who} has no bound")
    choices = _combinations(program, columns[discrete], lower[discrete], upper[discrete])
    if choices is None:
        raise _too_large(f"{who} has more than {MOST_CHOICES:,} discrete choices")
    return Decisions(movers, columns, variables.owner[columns], lower, upper, discrete, choices)


def needs_trials(game: Game) -> bool:
    """Whether no optimality conditions describe what follows the first leaders' move."""
    return game.is_staged or bool(len(game.leaders) and _has_integer_followers(game))


def _has_integer_followers(game: Game) -> bool:
    return bool(game.variables.integer[~game.owned_by(game.agents.is_leader)].any())


def check_size(game: Game) -> None:
    """The last stage is solved for each trial of all earlier ones."""
    stages = np.unique(game.agents.stage[game.leaders]).tolist()
    is_alone = game.is_staged and (game.agents.stage[game.leaders] == stages[-1]).sum() == 1
    tried = stages if _has_integer_followers(game) and not is_alone else stages[:-1]
    solves = np.prod([float(decisions_of(game, stage).solves) for stage in tried])
    if solves > MOST_SOLVES:
        raise _too_large(f"the last stage would be solved about {solves:,.0f} times")


def is_small(game: Game) -> bool:
    """Whether the first stage has only discrete decisions, and few enough to try them all."""
    try:
        decisions = decisions_of(game, int(game.agents.stage[game.leaders].min()))
    except ModelError:
        return False
    return bool(decisions.discrete.all())


def _too_large(cause: str) -> ModelError:
    return ModelError(
        f"This game is too large to solve stage by stage: {cause}. Give the earlier stages fewer "
        "decisions, or fix some and compare them with eq.sweep. Only the last stage of leaders may "
        "be large."
    )


def _seen_by_others(game: Game) -> Mask:
    owner, rows = game.variables.owner, game.constraints
    seen = np.zeros(game.width, dtype=bool)
    for functions, holder in (
        (game.agents.costs, np.arange(len(game.agents))),
        (rows.bodies, rows.owner),
    ):
        uses = functions.pattern
        seen[uses.indices[holder[entry_rows(uses)] != owner[uses.indices]]] = True
    for functions in (
        game.markets.excess_supply,
        game.conditions.functions,
        game.conditions.gauges,
    ):
        seen[functions.pattern.indices] = True
    return seen


def _own_rows(game: Game, movers: Ints) -> Program:
    """The linear rows that bind the movers whatever follows. A rival need not keep one's own."""
    rows, variables = game.constraints, game.variables
    own = (rows.owner == SHARED) & ~rows.bodies.holds(~np.isin(variables.owner, movers))
    for mover in movers:
        own |= (rows.owner == mover) & ~rows.bodies.holds(variables.owner != mover)
    own &= rows.bodies.affine_rows
    limits = rows.lower, rows.upper, variables.lower, variables.upper
    return Program(
        Expressions.zeros(1, game.width), rows.bodies, *limits, variables.start
    ).with_rows(own)


def _combinations(program: Program, columns: Ints, lower: Floats, upper: Floats) -> Floats | None:
    """Built up one column at a time, without those that no values of the rest can complete."""
    low, high = propagated(program)
    low[columns], high[columns] = lower, upper
    program = program.with_rows(program.constraints.holds(np.isin(np.arange(len(low)), columns)))
    matrix, choices = program.constraints.linear, np.zeros((1, 0))
    rises, falls = matrix.maximum(0), matrix.minimum(0)
    rises.eliminate_zeros()
    falls.eliminate_zeros()
    for done, column in enumerate(columns.tolist(), 1):
        if len(choices) * (high[column] - low[column] + 1) > 64 * MOST_CHOICES:
            return None
        values = np.arange(low[column], high[column] + 0.5)
        choices = np.c_[np.repeat(choices, len(values), axis=0), np.tile(values, len(choices))]
        low[column] = high[column] = 0.0
        chosen = program.constraints.constant + choices @ matrix[:, columns[:done]].T
        room = 1e-9 * (1 + abs(chosen))
        fits = chosen + (rises @ low + falls @ high) <= program.row_upper + room
        fits &= chosen + (rises @ high + falls @ low) >= program.row_lower - room
        choices = choices[fits.all(axis=1)]
    return choices if len(choices) <= MOST_CHOICES else None
