"""One decision of the first stage, with the certified equilibrium that the later stages reach."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from eqlib import progress
from eqlib.game.game import SHARED, Game
from eqlib.game.parts import Part, own_problem, subgame
from eqlib.game.sizes import small_amounts
from eqlib.methods.outcome import Outcome
from eqlib.methods.stages.decisions import Decisions, decisions_of
from eqlib.methods.stages.ties import favoured
from eqlib.settings import Settings
from eqlib.workers.pool import Workers
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.analysis.direct_search import Sample

Solve: TypeAlias = Callable[[Game, Settings], Outcome]


class OutOfTime(Exception):
    """The time limit ended a search."""


@dataclass(frozen=True, eq=False)
class Trial:
    """`later` is the subgame's outcome. Only if that is solved is there a whole point `x`.

    Row k of `costs` and `excess` is mover k's: its cost, and how far each of its rows is missed.
    The followers' ties fall as is best for the movers together, unless `has_open_ties`. Where
    there are several movers, `alone` has the trial in which they fall each one's way.
    """

    values: Floats
    later: Outcome
    x: Floats | None
    duals: Floats | None
    costs: Floats
    excess: list[Floats]
    room: float
    is_global: bool = True
    has_open_ties: bool = False
    alone: tuple["Trial", ...] = ()

    def favouring(self, place: int) -> "Trial":
        return self.alone[place] if self.alone else self

    @property
    def is_skipped(self) -> bool:
        """Whether the decision may be open to the movers, though what follows it is not known."""
        return self.x is None and not self.later.details.get("void")

    def sample(self, place: int) -> Sample:
        return Sample(float(self.costs[place]), self.excess[place], self.room)

    @property
    def is_feasible(self) -> bool:
        return all(self.sample(place).merit < np.inf for place in range(len(self.costs)))


class FirstStage:
    """Tries each decision once, and remembers the outcome."""

    def __init__(
        self, game: Game, settings: Settings, solve: Solve, workers: Workers, task: progress.Task
    ) -> None:
        self.game, self.settings, self._workers, self._task = game, settings, workers, task
        self.decisions = decisions_of(game, int(game.agents.stage[game.leaders].min()))
        self.tried: dict[bytes, Trial] = {}
        self._try = partial(_try, game, self.decisions, settings, solve)

    def trials(self, decisions: list[Floats]) -> list[Trial]:
        keys = [(values + 0.0).tobytes() for values in decisions]
        new = {k: values for k, values in zip(keys, decisions, strict=True) if k not in self.tried}
        calls, new_keys = [(self._try, values) for values in new.values()], list(new)
        for position, trial in self._workers.as_finished(calls):
            if not isinstance(trial, Trial):
                trial = self._try(new[new_keys[position]])
            self.tried[new_keys[position]] = trial
            self._task.detail = f"{len(self.tried)} decisions tried"
            if self.settings.deadline.passed:
                raise OutOfTime
        return [self.tried[key] for key in keys]


def _try(
    game: Game, decisions: Decisions, settings: Settings, solve: Solve, values: Floats
) -> Trial:
    x, movers = game.variables.start, decisions.movers
    x[decisions.columns] = values
    rest = subgame(game, movers, x)
    complete = partial(_completed, game, decisions, settings, solve, rest, values)
    first = complete(solve(rest.game, settings))
    if first.x is None or len(rest.game.leaders):
        return first

    def for_these(places: Ints) -> Trial:
        assert first.x is not None
        keeps = all(first.sample(place).merit < np.inf for place in places.tolist())
        best = favoured(game, movers[places], decisions.columns, rest, first.x, keeps, settings)
        trial = first if best.outcome is None else complete(best.outcome)
        if trial.x is None:
            return replace(first, has_open_ties=True)
        return replace(trial, has_open_ties=not best.proved)

    places = np.arange(len(movers))
    alone = tuple(for_these(place) for place in places[:, None]) if len(movers) > 1 else ()
    return replace(for_these(places), alone=alone)


def _completed(
    game: Game,
    decisions: Decisions,
    settings: Settings,
    solve: Solve,
    rest: Part,
    values: Floats,
    found: Outcome,
) -> Trial:
    """With the movers' other variables, after the outcome `found` of the `rest`."""
    x, rows, movers = game.variables.start, game.constraints, decisions.movers
    x[decisions.columns] = values
    # A search over continuous decisions would use up whatever room it is given.
    room = settings.tolerance * (1.0 if decisions.discrete.all() else 0.1)
    # With several agents, one may be unbounded only at what the others happened to choose.
    proved = "conflict" in found.details or len(rest.agents) == 1
    void = found.status == "infeasible" or (found.status == "unbounded" and proved)
    details = {"exists": found.details.get("exists"), "void": void}
    later = replace(found, x=None, duals=None, details=details)
    kept = [np.flatnonzero(np.isin(rows.owner, (mover, SHARED))) for mover in movers]
    limited = [np.isfinite(np.r_[rows.lower[own], rows.upper[own]]) for own in kept]
    unknown = np.full(len(movers), np.nan), [np.full(sides.sum(), np.nan) for sides in limited]
    if found.status != "solved" or found.x is None:
        return Trial(values, later, None, None, *unknown, room)
    x[rest.columns], duals = found.x, np.full(len(rows), np.nan)
    duals[rest.rows] = np.nan if found.duals is None else found.duals
    scopes, met = [found.certificate and found.certificate.scope], np.zeros(len(rows), dtype=bool)
    for mover in movers:
        # Nobody responds to these, so they are chosen last.
        private = game.variables.owner == mover
        private[decisions.columns] = False
        if not private.any():
            continue
        alone = own_problem(game, mover, private, x)
        best = solve(alone.game, settings)
        if best.status == "solved" and best.x is not None:
            x[alone.columns], met[alone.rows] = best.x, True
            scopes.append(best.certificate and best.certificate.scope)
        elif best.status != "infeasible":
            cause = f"The other variables of {game.holder(mover)} have no best value."
            failed = Outcome("failed", f"{cause} {best.message}", found.solver)
            return Trial(values, failed, None, None, *unknown, room)
    x = game.tightened(x)
    bodies, sizes = rows.bodies(x), rows.bodies.magnitude(x, small_amounts(game, x))
    misses = np.array([rows.lower - bodies, bodies - rows.upper]) / np.where(sizes > 0, sizes, 1.0)
    misses[:, met] = np.minimum(misses[:, met], 0.0)
    excess = [misses[:, own].ravel()[sides] for own, sides in zip(kept, limited, strict=True)]
    costs = game.agents.costs(x)[movers]
    return Trial(values, later, x, duals, costs, excess, room, "local" not in scopes)
