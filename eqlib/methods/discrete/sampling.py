"""Mixed equilibria by sampled generation (Carvalho, Lodi and Pedroso, 2022).

The game in the moves sampled so far is solved in normal form. Each player's best response to the
others' mixtures then joins the sample, until none gains.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from eqlib import progress, stats
from eqlib.errors import ModelError
from eqlib.game.game import SHARED, Game
from eqlib.game.profiles import Profiles, values_at
from eqlib.methods.outcome import Outcome, Status
from eqlib.settings import Settings
from eqsolvers.algebra.arrays import Floats, Ints, Mask, entry_rows, finite_or
from eqsolvers.analysis.finite_games import mixed_equilibrium

Solve = Callable[[Game, Settings, float], Outcome]
_MOST_ROUNDS, _MOST_ENTRIES = 500, 5_000_000


class Unsolved(Exception):
    def __init__(self, status: Status, message: str) -> None:
        self.outcome = Outcome(status, message, "builtin")


class Strategy(NamedTuple):
    """Row k of `moves` has the values of the game's `columns` that are played with that chance."""

    columns: Ints
    moves: Floats
    probabilities: Floats


@dataclass(frozen=True, eq=False)
class Mixture:
    """The outcome is row k of `points` with the chance `probabilities[k]`.

    `gains` has, by player, the most that it can gain; if `is_global`, that is a proved bound.
    """

    strategies: dict[int, Strategy]
    points: Floats
    probabilities: Floats
    gains: dict[int, float]
    is_global: bool
    solvers: frozenset[str]


def players_of(game: Game) -> Mask:
    """The leaders, or else all agents. Their moves must be open whatever the others do."""
    rows, owner = game.constraints, game.variables.owner
    players = game.agents.is_leader | (not len(game.leaders))
    if not len(game.leaders) and (owner < 0).any():
        raise ModelError(
            "mixed=True needs payoffs that the agents' moves decide, and a market's price is taken "
            "as given. Write the price as a function of the quantities, or make the agents leaders."
        )
    uses, theirs = rows.bodies.pattern, game.owned_by(players)
    row = entry_rows(uses)
    foreign = np.append(players, False)[rows.owner[row]] & (owner[uses.indices] != rows.owner[row])
    foreign |= (rows.owner[row] == SHARED) & ~rows.bodies.holds(~theirs)[row]
    for k in row[foreign & (rows.defined_column[row] < 0)][:1]:
        raise ModelError(
            f"Under mixed=True nobody knows the others' moves, but '{rows.names[k]}' depends on "
            "them. Charge for breaking it in the objective instead."
        )
    return players & np.isin(np.arange(len(players)), owner)


class SampledGame:
    """`solve` takes a game, the settings and a gap."""

    def __init__(self, game: Game, settings: Settings, solve: Solve, gap: float) -> None:
        self.game, self.settings, self.solve, self.gap = game, settings, solve, gap
        self.players = players_of(game)
        self.numbers: list[int] = np.flatnonzero(self.players).tolist()
        self.columns = [
            np.flatnonzero((game.variables.owner == k) & ~game.defined) for k in self.numbers
        ]
        self.moves: list[list[Floats]] = [[] for _ in self.numbers]
        self._outcomes: dict[bytes, Floats] = {}
        self._responds = not game.owned_by(self.players).all()
        self._is_global, self._solvers = True, set[str]()

    def equilibrium(self) -> Mixture:
        with progress.task("Sampling moves") as task, stats.stage("sampled_generation"):
            start = self.game.variables.start[None]
            for place in range(len(self.numbers)):
                self._seed(place, self._best_response(place, start, np.ones(1))[0])
            for _ in range(_MOST_ROUNDS):
                mixture, is_content = self._round()
                sizes = " x ".join(str(len(moves)) for moves in self.moves)
                task.detail = f"{sizes} moves, largest gain {max(mixture.gains.values()):.4g}"
                stats.log(task.detail)
                if is_content:
                    return mixture
        raise Unsolved("limit", f"After {_MOST_ROUNDS} rounds of sampling there are {task.detail}.")

    def _round(self) -> tuple[Mixture, bool]:
        points, costs = self._table()
        if (shares := mixed_equilibrium(costs, self.settings.deadline)) is None:
            raise self._stopped("the game in the sampled moves was not solved")
        played = [np.flatnonzero(one) for one in shares]
        points, costs = points[np.ix_(*played)], costs[np.ix_(*played)]
        chances = [one[kept] for one, kept in zip(shares, played, strict=True)]
        joint = np.asarray(math.prod(np.ix_(*chances)))
        strategies = {
            agent: Strategy(columns, np.array(moves)[kept], chance)
            for agent, columns, moves, kept, chance in zip(
                self.numbers, self.columns, self.moves, played, chances, strict=True
            )
        }
        gains, is_content, is_global, is_new = {}, True, self._is_global, False
        for place, agent in enumerate(self.numbers):
            cost, others = float((joint * costs[..., place]).sum()), joint.sum(axis=place).ravel()
            faced = points.take(0, axis=place).reshape(len(others), -1)
            move, least, is_proved = self._best_response(place, faced, others)
            gains[agent], is_global = max(cost - least, 0.0), is_global and is_proved
            spread = float(np.ptp(costs[..., place])) + abs(
                cost - self.game.agents.costs.constant[agent]
            )
            if gains[agent] > max(
                self.gap * abs(cost), 1e-3 * self.settings.tolerance * spread, 1e-12
            ):
                is_content = False
                is_new |= self._add(place, move)
                nearest = abs(np.array(self.moves[place]) - move).sum(axis=1).argmin()
                is_new |= self._refine(place, np.union1d(played[place], nearest))
        if not (is_content or is_new):
            raise self._stopped(f"a gain of {max(gains.values()):.4g} is left; accept it with gap=")
        found = strategies, points.reshape(joint.size, -1), joint.ravel(), gains
        return Mixture(*found, is_global, frozenset(self._solvers)), is_content

    def _stopped(self, why: str) -> Unsolved:
        if self.settings.deadline.passed:
            return Unsolved("limit", "The time limit ended the search for a mixed equilibrium.")
        return Unsolved("failed", f"No mixed equilibrium was found: {why}.")

    def _add(self, place: int, move: Floats) -> bool:
        is_new = not any(np.allclose(move, known, 1e-9, 1e-12) for known in self.moves[place])
        self.moves[place] += [move + 0.0] * is_new
        return is_new

    def _seed(self, place: int, move: Floats) -> None:
        """With the ends of the continuous ranges, together or else one by one, to halve between."""
        variables, columns = self.game.variables, self.columns[place]
        self._add(place, move)
        for ends, side in ((variables.lower, -1), (variables.upper, 1)):
            far = finite_or(ends[columns], move + side * (abs(move) + 1))
            far = np.where(variables.integer[columns], move, far)
            alone = np.where(np.eye(len(move), dtype=bool), far, move)
            for other in [far] if self._is_open(place, far) else alone:
                if self._is_open(place, other):
                    self._add(place, other)

    def _refine(self, place: int, played: Ints) -> bool:
        """Adds the midpoints between these moves and their neighbours.

        A best response often just undercuts a rival, and would creep. Halving does not.
        """
        columns, moves = self.columns[place], np.array(self.moves[place])
        whole = self.game.variables.integer[columns]
        if whole.all():
            return False
        scaled = moves / np.where(np.ptp(moves, axis=0) > 0, np.ptp(moves, axis=0), 1.0)
        apart = ((scaled[:, None] - scaled) ** 2).sum(axis=2)
        is_new = False
        for k in played.tolist():
            # Gabriel's neighbours: no third move lies in the ball that has the two as its poles.
            blocked = (apart[k][:, None] + apart < apart[k] * (1 - 1e-9)).any(axis=0)
            near = np.flatnonzero(
                ~blocked & (apart[k] > 0) & (moves == moves[k])[:, whole].all(axis=1)
            )
            for other in near[np.argsort(apart[k, near])][: 2 * len(columns)].tolist():
                if self._is_open(place, middle := (moves[k] + moves[other]) / 2):
                    is_new |= self._add(place, middle)
        return is_new

    def _is_open(self, place: int, move: Floats) -> bool:
        rows, x = self.game.constraints, self.game.variables.start
        x[self.columns[place]] = move
        own = (rows.owner == self.numbers[place]) & (rows.defined_column < 0)
        values, room = rows.bodies(x), 1e-9 * rows.bodies.magnitude(x)
        return bool((np.maximum(rows.lower - values, values - rows.upper) <= room)[own].all())

    def _table(self) -> tuple[Floats, Floats]:
        """The outcome and the players' costs at every profile, with one axis for each player."""
        sizes, game = [len(moves) for moves in self.moves], self.game
        if math.prod(sizes) * game.width > _MOST_ENTRIES:
            raise Unsolved(
                "limit",
                f"The sampled game grew to {math.prod(sizes):,} profiles. Try a larger gap.",
            )
        points = np.tile(game.variables.start, (math.prod(sizes), 1))
        for columns, moves, chosen in zip(self.columns, self.moves, np.indices(sizes), strict=True):
            points[:, columns] = np.array(moves)[chosen.ravel()]
        if self._responds or game.defined.any():
            keys = [point.tobytes() for point in points]
            new = [k for k, key in enumerate(keys) if key not in self._outcomes]
            self._outcomes.update(
                zip((keys[k] for k in new), self._responses(points[new]), strict=True)
            )
            points = np.array([self._outcomes[key] for key in keys])
        costs = values_at(game.agents.costs.take(self.players), points)
        if not np.isfinite(costs).all():
            raise self._stopped("an objective is undefined at some sampled moves")
        return points.reshape(*sizes, -1), costs.reshape(*sizes, -1)

    def _responses(self, points: Floats) -> Floats:
        """The followers' certified equilibria at all the points, in one solve."""
        if self._responds and len(points):
            profiles = Profiles(self.game, self.players, points)
            found = self.solve(profiles.game(), replace(self.settings, solver=None), 0.0)
            if found.status != "solved" or found.x is None or found.certificate is None:
                raise self._stopped(
                    f"at some sampled moves the followers are not solved ({found.status})"
                )
            self._is_global &= found.certificate.scope == "global"
            points = profiles.outcomes(found.x)
        return np.array([*map(self.game.tightened, points)]) if self.game.defined.any() else points

    def _best_response(
        self, place: int, faced: Floats, chances: Floats
    ) -> tuple[Floats, float, bool]:
        """The move; a bound on the expected cost; and whether that bound is global."""
        agent = self.numbers[place]
        profiles = Profiles(self.game, self.players, faced, agent, chances)
        own = profiles.game()
        found = self.solve(own, self.settings, self.gap / 10)
        if found.status != "solved" or found.x is None or found.certificate is None:
            who = self.game.agents.names[agent]
            raise self._stopped(
                f"the best response of '{who}' was not found ({found.status}: {found.message})"
            )
        self._solvers.add(found.solver)
        is_global, leader = found.certificate.scope == "global", own.leaders[0]
        least = (
            own.agents.sense[leader] * found.details["bound"]
            if is_global
            else own.agents.costs(found.x)[leader]
        )
        return profiles.outcomes(found.x)[0, self.columns[place]], float(least), is_global
