"""The best point and the best bound so far, which all of a leader's searches share."""

import math
import sys
import time
from dataclasses import replace
from functools import cached_property

import numpy as np

from eqlib import progress
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.problem import derive_mpec
from eqlib.bilevel.route import Route, plan_route
from eqlib.forms.allowance import NOISE, slopes_at
from eqlib.forms.kkt import KKT
from eqlib.settings import Settings
from eqsolvers.algebra.arrays import Floats, finite_or
from eqsolvers.algebra.problems import Deadline
from eqsolvers.analysis.polish import is_feasible, polished
from eqsolvers.analysis.propagation import propagated
from eqsolvers.analysis.rays import endless_descent
from eqsolvers.branching.lpcc import ZERO
from eqsolvers.mcp import solve_mcp

# A solver's point that is further out than this has run away.
FAR = 1e9
# A cost whose slopes all vanish is known to this much, in fitted units and in the user's.
_FITTED_RESOLUTION, _RESOLUTION = 1e-7, 1e-6
_QUIET_SECONDS = 10.0


class Incumbent:
    """`best` is a point of the KKT system. From there the cost falls for ever along a `ray`.

    No point costs less than `bound`. `caveat` says why no more could be proved, and `local` how
    `best` was proved to be the best of its neighbours, if it was.
    """

    def __init__(
        self, kkt: KKT, leader: int, x: Floats, settings: Settings, options: LeaderOptions
    ) -> None:
        self.kkt, self.leader, self.settings, self.options = kkt, leader, settings, options
        self.mpec, self.solver = derive_mpec(kkt, leader, x), settings.solver or ""
        # Part of the time is kept back for the last point's proofs.
        self.deadline = settings.deadline.earlier(2e-5 * len(kkt.mcp), at_most=0.25)
        self.route = plan_route(kkt, self.mpec, options, settings.solver, self.deadline)
        self.best: Floats | None = None
        self.ray: Floats | None = None
        self.cost, self.bound, self.grid_cost = math.inf, -math.inf, math.nan
        self.is_checked = False
        self.caveat = self.local = ""
        self.resolution = min(_FITTED_RESOLUTION / self.route.units.cost, _RESOLUTION)
        self.allowed = self.resolution
        self.task = progress.Task("")
        self._began = self._shown = time.monotonic()

    @property
    def is_settled(self) -> bool:
        """Whether there is nothing more to prove."""
        return self.ray is not None or self.bound >= self.cost - self.allowed

    def share_of_cost(self, share: float) -> float:
        return share * abs(self.cost) if math.isfinite(self.cost) else 0.0

    def keep(self, z: Floats) -> None:
        """A point at which the followers are at their best."""
        cost = self.mpec.program.cost(z)
        if not cost < self.cost:
            return
        if cost < self.cost - self.allowed:
            self.local = ""
        self.best, self.cost, self.allowed = z, cost, self._allowed(z, cost)
        if cost < self.bound - self.allowed:
            self.bound, self.caveat = -math.inf, "a feasible point refuted the solver's bound"
        self.show(self.cost, self.bound)

    def _allowed(self, z: Floats, cost: float) -> float:
        """The most that `Allowance` would excuse of any move: each value off by the tolerance."""
        program = self.mpec.program
        slopes = finite_or(slopes_at(program.objective, z))
        room = np.where(slopes > 0, z - self._box[0], self._box[1] - z).clip(min=0)
        errors = np.minimum(self.settings.tolerance * abs(z), room)
        errors[program.integer] = 0.0
        noise = 4 * NOISE * program.objective.magnitude(z).sum()
        return float(
            max(abs(slopes) @ errors + noise + self.resolution, self.options.gap * abs(cost))
        )

    @cached_property
    def _box(self) -> tuple[Floats, Floats]:
        return propagated(self.mpec.program)

    def raise_bound(self, bound: float) -> None:
        if self.cost < bound - self.allowed:
            self.caveat = "a feasible point refuted the solver's bound"
        elif bound > self.bound:
            self.bound = bound
            self.show(self.cost, self.bound)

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
        if improve:
            self.offer(self.route, self.route.reduce(z))
        elif is_feasible(self.mpec.program, z):
            self.keep(z)

    def show(self, cost: float, bound: float, place: str = "") -> None:
        """On a terminal all the time, and elsewhere on stderr once a solve has taken a while."""
        agents, now = self.kkt.game.agents, time.monotonic()
        sense = agents.sense[self.leader]
        best = f"best {sense * cost:.7g}" if math.isfinite(cost) else "no point yet"
        self.task.detail = f"{place}{best}, bound {sense * bound:.7g}"
        if self.options.progress and now - self._shown >= _QUIET_SECONDS:
            self._shown = now
            if not progress.on_terminal():
                line = f"{agents.names[self.leader]}: {now - self._began:.0f} s, {self.task.detail}"
                print(line, file=sys.stderr, flush=True)
