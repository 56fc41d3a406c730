"""Leaders whose markets are small LPs in which they set only prices, so that no MPEC is needed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from eqlib import progress, stats
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.parametric.regions.markets import linear_markets
from eqlib.bilevel.parametric.regions.table import CriticalRegions, as_regions
from eqlib.bilevel.parametric.regions.vertices import Vertices
from eqlib.bilevel.reformulations import strong_duality
from eqlib.bilevel.response import Response
from eqlib.forms.allowance import most_allowed
from eqlib.game.game import Game
from eqlib.methods.epec.history import Action
from eqlib.methods.epec.joint.cells import CellTree, all_cells
from eqlib.methods.epec.leaders import Leaders
from eqlib.methods.epec.nikaido_isoda import NikaidoIsodaSearch
from eqlib.methods.epec.players import Move, Players, State
from eqlib.settings import Settings
from eqsolvers.algebra.arrays import Floats, Ints, ints
from eqsolvers.algebra.problems import Proof, Stop
from eqsolvers.analysis.bases import UnlistedError
from eqsolvers.backends import Role
from eqsolvers.backends.programs import solver_with

_NOISE = 1e-12


def leaders_of(game: Game, settings: Settings, options: LeaderOptions) -> Leaders:
    """Price setters where the game allows it, and the user has named no other way."""
    leaders = Leaders(game, settings, options)
    is_ruled_out = (
        settings.solver_options or options.names_form or "critical_regions" in options.skip
    )
    if is_ruled_out or (markets := linear_markets(leaders.responses)) is None:
        return leaders
    try:
        with stats.stage("critical_regions"):
            return PriceSetters(as_regions(markets, settings.deadline), settings, options)
    except UnlistedError:
        if markets.count > len(markets.offers) and not settings.solver:
            # Where an offer meets many scenarios, it pays to branch on it and not on them.
            leaders.options = replace(options, reformulation=strong_duality.REFORMULATION.name)
        return leaders


def search_of(players: Players) -> NikaidoIsodaSearch:
    return players.search if isinstance(players, PriceSetters) else NikaidoIsodaSearch(players)


class PriceSetters(Leaders):
    """Every response is read off the regions of the offers, and is global."""

    def __init__(
        self, regions: CriticalRegions, settings: Settings, options: LeaderOptions
    ) -> None:
        kkt = regions.markets.kkt
        super().__init__(kkt.game, settings, options)
        self.regions, self.responses = regions, kkt
        self.movers = [Vertices(regions, regions.owner == k) for k in range(len(kkt.game.leaders))]
        self._solver = solver_with(Role.LP)

    def state_at(self, point: Floats, picks: Ints) -> State:
        z = self.regions.outcome(point, picks)
        return State(self.responses.point(z), self.responses.duals(z))

    @cached_property
    def search(self) -> "_RegionSearch":
        return _RegionSearch(self)

    def cycle_breakers(self, cycle: list[Move]) -> Iterator[tuple[int, Action, State]]:
        """One outcome for all, or a price war; but the proof that neither can help is cheaper."""
        if not self.search.rules_out_equilibria():
            yield from super().cycle_breakers(cycle)

    def leap(self, moves: list[Move]) -> None:
        """Costs that are linear on each active set have no stationary point within it."""

    def _respond(self, leader: int, x: Floats, thorough: bool, exact: bool = False) -> Response:
        regions, place = self.regions, int(np.searchsorted(self.game.leaders, leader))
        move = self.movers[place].best(place, regions.point(x), regions.point(self.anchor))
        if move is None:
            return super()._respond(leader, x, thorough, exact)
        state, cost = self.state_at(move.point, move.picks), self._costs[leader]
        box = self.game.variables.lower, self.game.variables.upper
        allowed = most_allowed(cost, state.x, box, ints(), self.settings.tolerance)
        allowed += _NOISE * (abs(regions.costs[place]) @ regions.sizes).max()
        value = float(cost(state.x)[0])
        return Response(
            Stop.CONVERGED,
            "regions",
            "The leaders set only prices in linear markets.",
            self.solver,
            state.x,
            state.duals,
            value,
            min(value, move.cost),
            float(allowed),
            Proof.GLOBAL,
        )

    def _followers_are_convex(self, x: Floats) -> bool:
        return True

    def _best_for_all(self, x: Floats) -> State:
        point = self.regions.point(x)
        return self.state_at(point, self.regions.favoured(point))


class _RegionSearch(NikaidoIsodaSearch):
    """If the cells are too many to list, those near play are searched, and nothing is proved."""

    players: PriceSetters

    def __init__(self, players: PriceSetters) -> None:
        super().__init__(players)
        self._cells = CellTree(players.regions, players.movers, self.deadline)
        self._sums = CellTree(players.regions, players.movers, self.deadline, summed=True)
        self._all, self._ran = all_cells(players.regions), False
        for picks in self._all or ():
            self._sums.add(picks)

    def rules_out_equilibria(self) -> bool:
        if self.can_prove:
            self._sums.run(grow=False)
            self.bound = self._sums.bound / len(self._sums.movers)
        return self.proves_none

    @property
    def can_prove(self) -> bool:
        return self._all is not None

    @property
    def is_cheap(self) -> bool:
        return self.can_prove

    @property
    def suits_stacking(self) -> bool:
        return False

    @property
    def _resolution(self) -> float:
        return self._cells.resolution

    def _learn(self, place: int, state: State) -> None:
        if self._all is None:
            regions = self.players.regions
            self._cells.add(regions.favoured(regions.point(state.x), place))

    @stats.stage("least_gain")
    def least_gain(self, task: progress.Task, most: int = 0) -> None:
        """One run is the whole search."""
        if self._ran or self.found:
            return
        cells, self._ran = self._cells, True
        self.rules_out_equilibria()
        for picks in self._all or ():
            cells.add(picks)
        cells.run(grow=self._all is None)
        if cells.point is not None:
            self.judge(self.players.state_at(cells.point, cells.picks))
