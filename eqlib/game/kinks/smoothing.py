"""Decides which objectives, rows and markets lose their kinks, and restates them in the survey."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo

from eqlib.game.auxiliary import shortened
from eqlib.game.game import SHARED, Game
from eqlib.game.kinks.definitions import Exactness, defined_column
from eqlib.game.kinks.epigraphs import Epigraphs, Viewpoint
from eqlib.game.kinks.intervals import Intervals
from eqlib.game.kinks.piecewise import WAY_OUT, has_special_sets
from eqlib.game.survey import Survey
from eqlib.game.symbolic import Symbolic


class Smoothing:
    """`game` is the survey as first read, with its kinks, in the columns of `variables`.

    A kink with no exact smooth form stays, and `survey.obstacles` says why. `as_written` collects
    the ids of Piecewise blocks that are better read through their own binaries.
    """

    def __init__(self, survey: Survey, game: Game, variables: Sequence[Any], read: Symbolic):
        self.survey, self.game, self.variables, self.read = survey, game, variables, read
        self.as_written: set[int] = set()
        self._epigraphs = Epigraphs(survey, read.has_kink)
        self._columns = {id(variable): column for column, variable in enumerate(variables)}
        owner, integer = game.variables.owner, game.variables.integer
        # A continuous variable would spoil a finite game, which needs no derivatives.
        self._finite = np.setdiff1d(owner[integer], owner[~integer])
        # The certificate checks a relaxation's answer, but could not see a move that it hid from a
        # leader. Turns among integer agents take kinks as they are.
        self._may_assume = not len(game.leaders) and (len(game.markets) or not integer.any())

    def objective(self, objective: Any, owner: int) -> None:
        wish = 1 if objective.is_minimizing() else -1
        if (smooth := self._smoothed(objective, objective.expr, [wish], owner)) is not None:
            self.survey.restated[id(objective)] = smooth

    def row(self, row: Any, number: int) -> None:
        lower, body, upper = row.to_bounded_expression()
        owner = int(self.game.constraints.owner[number])
        wish = 1 if lower is None else -1 if upper is None else None
        if wish is None and not row.equality:
            # A limit that the bounds imply, as 0 <= abs(x), leaves the row one-sided.
            low, high = Intervals(self.survey.ranges)(body)
            wish = 1 if low >= pyo.value(lower) else -1 if high <= pyo.value(upper) else None
            lower, upper = (None if wish == 1 else lower), (None if wish == -1 else upper)
        wishes = [wish, *(self._relaxations(row, number) if row.equality else ())]
        smooth = self._smoothed(row, body, wishes, owner, number)
        if smooth is not None:
            if (row.equality or lower is None or upper is None) and self.read.has_kink(
                limit := lower if upper is None else upper
            ):  # A limit has a kink only in a parameter that is to vary.
                smooth -= self._epigraphs.smoothed(limit, self._viewpoint_of(owner, number))
                lower, upper = (None if end is None else 0.0 for end in (lower, upper))
            relation = smooth == upper if row.equality else pyo.inequality(lower, smooth, upper)
            self.survey.restated[id(row)] = relation
        elif id(row) in self.survey.piecewise_of and owner == SHARED and row.equality:
            self.survey.obstacles[id(row)] = (
                "is a Piecewise outside every agent. Declare it on the agent whose variable it sets"
            )
        elif (block := self.survey.piecewise_of.get(id(row))) is not None:
            self.survey.obstacles[id(row)] = f"is a Piecewise that is not convex for it. {WAY_OUT}"
            if not len(self.game.leaders) and not has_special_sets(block):
                self.as_written.add(id(block))

    def market(self, market: Any, index: Any, number: int) -> None:
        """Nobody chooses a clearing condition, but whoever anticipates it needs its slope."""
        movers = set(self.game.markets.slopes[:, [number]].tocoo().row.tolist())
        view = self._viewpoint(SHARED, movers, set())
        for _, side in market._sides:
            if self._epigraphs.obstacle(side[index], None, view) is None:
                self.survey.restated[id(side[index])] = self._epigraphs.smoothed(side[index], view)

    def _smoothed(
        self, source: Any, body: Any, wishes: list[int | None], owner: int, row: int = -1
    ) -> Any:
        """The body without kinks under the first wish that allows it, or None."""
        if owner in self._finite:
            return None
        views = [self._viewpoint_of(owner, row)]
        if self._may_assume:
            views.append(replace(views[0], intervals=Intervals(self.survey.ranges, True)))
        for view in views:
            for wish in wishes:
                if self._epigraphs.obstacle(body, wish, view) is None:
                    if view is not views[0]:
                        self._assume(f"the prices in '{source.name}' are not negative")
                    if wish != wishes[0]:
                        self._relax(source, row, wish)
                    return self._epigraphs.smoothed(body, view)
        kink = shortened(self._epigraphs.obstacle(body, wishes[0], views[0]), 100)
        self.survey.obstacles[id(source)] = (
            f"uses {kink}, which is not smooth, and not convex there as far as the bounds show. An "
            "agent may minimise abs or eq.maximum, or limit them from above, and the reverse for "
            "eq.minimum; a factor before them needs bounds that fix its sign. Otherwise choose "
            "between the pieces with a binary variable"
        )
        return None

    def _relaxations(self, row: Any, number: int) -> list[int]:
        block = self.survey.piecewise_of.get(id(row))
        exact_otherwise = block is not None and not has_special_sets(block)
        assumes = self._may_assume and (len(self.game.markets) or not exact_otherwise)
        least = Exactness.ASSUMED if assumes else Exactness.PROVED
        return [wish for wish in (1, -1) if self._defined(row, number, wish)[0] >= least]

    def _defined(self, row: Any, number: int, wish: int) -> tuple[Exactness, int]:
        def reach(column: int) -> tuple[float, float]:
            for side, other in (row.expr.args, row.expr.args[::-1]):
                if side is self.variables[column]:
                    return Intervals(self.survey.ranges)(other)
            return -math.inf, math.inf

        return defined_column(self.game, number, wish, reach)

    def _relax(self, row: Any, number: int, wish: Any) -> None:
        exactness, column = self._defined(row, number, wish)
        self.survey.defined[id(row)] = variable = self.variables[column]
        if exactness is Exactness.ASSUMED:
            self._assume(f"nobody gains by moving '{variable.name}' off the curve of '{row.name}'")

    def _assume(self, assumption: str) -> None:
        self.survey.assumptions.append(assumption)

    def _viewpoint_of(self, owner: int, row: int) -> Viewpoint:
        game = self.game
        if owner >= 0 and game.agents.is_leader[owner]:
            return Viewpoint(owner, lambda _: owner, Intervals(self.survey.ranges))
        agents = {owner}
        if owner == SHARED:
            holders = game.variables.owner[game.constraints.bodies.pattern[[row]].indices]
            agents = set(holders[holders >= 0].tolist())
            agents = agents - set(game.leaders.tolist()) or agents
        return self._viewpoint(owner, agents, agents)

    def _viewpoint(self, owner: int, choosers: set[int], anticipators: set[int]) -> Viewpoint:
        markets, slopes = self.game.markets, self.game.markets.slopes.tocoo()
        pairs = zip(markets.price_column[slopes.col].tolist(), slopes.row.tolist(), strict=True)
        anticipated = {column: agent for column, agent in pairs if agent in anticipators}

        def mover(variable: Any) -> int | None:
            column = self._columns.get(id(variable), -1)
            chooser = int(self.game.variables.owner[column]) if column >= 0 else SHARED
            return chooser if chooser in choosers else anticipated.get(column)

        return Viewpoint(owner, mover, Intervals(self.survey.ranges))
