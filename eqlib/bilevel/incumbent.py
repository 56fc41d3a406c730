"""The best point and the best bound so far, which all of a leader's stages share."""

import math
import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from eqlib import progress
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.problem import decided_columns, derive_mpec
from eqlib.bilevel.reformulations.path_pricing import path_pricing
from eqlib.bilevel.route import Route, plan_route
from eqlib.caveats import Caveat
from eqlib.forms.allowance import most_allowed
from eqlib.forms.kkt import KKT
from eqlib.settings import Settings
from eqlib.workers.pool import Workers
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.polish import is_feasible, polished
from eqsolvers.analysis.propagation import propagated
from eqsolvers.analysis.rays import endless_descent
from eqsolvers.backends.programs import solver_with
from eqsolvers.mcp import solve_mcp
from eqsolvers.search.branch_and_price import BranchAndPrice
from eqsolvers.tolerances import (
    LARGE_COLUMNS,
    ZERO,
)

# A cost whose slopes all vanish is known to this much, in fitted units and in the user's.
_FITTED_RESOLUTION, _RESOLUTION = 1e-7, 1e-6
_QUIET_SECONDS = 10.0


class Incumbent:
    """`best` is a point of the KKT system. From there the cost falls for ever along a `ray`.

    No point costs less than `bound`. `caveat` says why no more could be proved, and `local` how
    `best` was proved to be the best of its neighbours, if it was. `is_checked` says that
    our own trees have met the bound, and `solver` or `by_own_trees` who worked on it last.
    """

    def __init__(
        self, kkt: KKT, leader: int, x: Floats, settings: Settings, options: LeaderOptions
    ) -> None:
        self.kkt, self.leader, self.settings, self.options = kkt, leader, settings, options
        self.mpec, self.name = derive_mpec(kkt, leader, x), kkt.game.agents.names[leader]
        # Part of the time is kept back for the last point's proofs.
        self.deadline = settings.deadline.earlier(2e-5 * len(kkt.mcp), at_most=0.25)
        self.route = plan_route(kkt, self.mpec, options, settings.solver, self.deadline)
        self.best: Floats | None = None
        self.ray: Floats | None = None
        self.cost, self.bound, self.grid_cost = math.inf, -math.inf, math.nan
        self.solver = solver_with(self.route.reformulation.needs, settings.solver)
        self.stage_solver: str | None = None
        self.caveat: Caveat | None = None
        self.local = ""
        self.is_checked = self.by_own_trees = self.was_cut_short = False
        self.resolution = min(_FITTED_RESOLUTION / self.route.units.cost, _RESOLUTION)
        self.allowed = self.resolution
        self.task, self.workers = progress.Task(""), Workers("serial")
        self._began = self._shown = time.monotonic()

    @property
    def is_settled(self) -> bool:
        """Whether there is nothing more to prove."""
        return self.ray is not None or self.bound >= self.cost - self.allowed

    @property
    def is_small(self) -> bool:
        return self.route.pairs.program.width < LARGE_COLUMNS

    @property
    def has_large_tree(self) -> bool:
        return max(tree.size for _, tree in self.route.compact.trees) >= LARGE_COLUMNS

    @property
    def has_priced_tree(self) -> bool:
        return any(isinstance(tree, BranchAndPrice) for _, tree in self.route.compact.trees)

    @cached_property
    def path_pricing(self) -> Program | None:
        return path_pricing(self.mpec, decided_columns(self.kkt))

    def share_of_cost(self, share: float) -> float:
        return share * abs(self.cost) if math.isfinite(self.cost) else 0.0

    def keep(self, z: Floats) -> None:
        """A point at which the followers are at their best."""
        cost = self.mpec.program.cost(z)
        if not cost < self.cost:
            return
        if cost < self.cost - self.allowed:
            self.local = ""
        program, tolerance = self.mpec.program, self.settings.tolerance
        allowed = most_allowed(program.objective, z, self._box, program.integer, tolerance)
        self.best, self.cost = z, cost
        self.allowed = max(allowed + self.resolution, self.share_of_cost(self.options.gap))
        if cost < self.bound - self.allowed:
            self.bound, self.caveat = -math.inf, Caveat.REFUTED_BOUND
        self.show(self.cost, self.bound)

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return propagated(self.mpec.program)

    def raise_bound(self, bound: float) -> None:
        if self.cost < bound - self.allowed:
            self.caveat = Caveat.REFUTED_BOUND
        elif bound > self.bound:
            self.bound = bound
            self.show(self.cost, self.bound)

    def doubt_bound(self, bound: float, caveat: Caveat) -> None:
        """Of points that the bound did not cover, only this much is known."""
        if bound < self.cost - self.allowed:
            self.caveat = caveat if self.is_settled else self.caveat
            self.bound = min(self.bound, bound)

    def accept(self, route: Route, y: Floats) -> None:
        """A point of the route's compact form that a search holds to be exact."""
        y = route.compact.whole(y)
        piece = route.pairs.piece(y)
        if abs(y - piece.start).max(initial=0.0) <= ZERO and is_feasible(piece, piece.start):
            self.keep(route.restore(piece.start))
        else:
            self.offer(route, y)

    def offer(self, route: Route, y: Floats | None) -> None:
        """Make y exact on its own active set, and keep it if it is the best so far."""
        if y is None or not np.isfinite(y).all():
            return
        deadline = self.settings.deadline.with_grace(0.4)
        piece = route.pairs.piece(y[: route.pairs.program.width])
        exact = polished(piece, deadline)
        if exact is None:
            return
        z = route.restore(exact)
        # Some multiple of a ray is whole in every integer, so those may move along it too.
        program, whole = route.pairs.program, route.pairs.program.integer
        lower, upper = piece.lower.copy(), piece.upper.copy()
        lower[whole], upper[whole] = program.lower[whole], program.upper[whole]
        if (
            ray := endless_descent(replace(piece, lower=lower, upper=upper), exact, deadline)
        ) is not None:
            self.best, self.ray = z, self.kkt.point(route.restore(exact + ray) - z)
        else:
            self.keep(z)

    @property
    def has_start(self) -> bool:
        variables = self.kkt.game.variables
        return bool(np.isfinite(variables.values[variables.owner == self.leader]).all())

    def follow(self, z: Floats, improve: bool = True, deadline: Deadline | None = None) -> None:
        """The followers' answer to the leader's decisions in z is a point, if it keeps the rows."""
        z, whole = z.copy(), self.mpec.program.integer
        z[whole] = np.round(z[whole])
        if len(self.mpec.paired):
            options = {"restarts": 0, "max_iterations": 150}
            answer = solve_mcp(self.mpec.followers(z), deadline or self.deadline, options)
            if not answer.converged:
                return
            z[self.mpec.paired] = answer.x
        if improve or not is_feasible(self.mpec.program, z):
            self.offer(self.route, self.route.reduce(z))
        else:
            self.keep(z)

    def show(self, cost: float, bound: float, place: str = "") -> None:
        """On a terminal all the time, and elsewhere on stderr once a solve has taken a while."""
        sense, now = self.kkt.game.agents.sense[self.leader], time.monotonic()
        best = f"best {sense * cost:.7g}" if math.isfinite(cost) else "no point yet"
        self.task.detail = f"{place}{best}, bound {sense * bound:.7g}"
        if self.options.progress and now - self._shown >= _QUIET_SECONDS:
            self._shown = now
            progress.note(f"{self.name}: {now - self._began:.0f} s, {self.task.detail}")
