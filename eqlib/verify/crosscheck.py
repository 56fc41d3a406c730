"""Compares an equilibrium with the planner's optimum: welfare, and prices as its duals."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from eqlib.forms.planner import Planner
from eqlib.forms.responses import split
from eqlib.game.game import Game
from eqlib.game.names import ByName, listing, subject
from eqlib.game.sizes import small_amounts
from eqlib.verify.gains import find_gains
from eqsolvers.algebra.arrays import Floats, Mask, entry_rows, sparse
from eqsolvers.algebra.cones import with_convex_cones
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Deadline, Proof, Solution
from eqsolvers.backends.programs import solve_rescaled


@dataclass(frozen=True, eq=False)
class CrossCheck:
    """An equilibrium beside the planner's optimum. A figure that could not be computed is NaN.

    Attributes:
        agrees: Whether welfare is the same, and the prices are optimal duals of the planner.
        welfare: At the equilibrium, the sum of the agents' objectives with market payments
            cancelled. A cost counts as negative.
        planner_welfare: The greatest welfare that the constraints allow.
        reason: In words, why the two differ or were not compared.
        result: The game's own `Result`.
        gap_by_agent: What each agent would gain at the planner's allocation and prices. The entry
            "(others)" is the rest: fixed demand's bills, rents on shared constraints, rationing.
        same_welfare: Whether welfare is the same, whatever the prices.
    """

    agrees: bool
    welfare: float
    planner_welfare: float
    reason: str
    result: Any = field(default=None, repr=False)
    gap_by_agent: Mapping[Any, float] = field(default_factory=dict)
    same_welfare: bool = False

    @property
    def price_of_anarchy(self) -> float:
        """How many times worse this equilibrium is than the optimum, in welfare or else in cost.

        It is NaN unless the two have the same sign.
        """
        if not self.welfare * self.planner_welfare > 0:
            return math.nan
        ratio = self.planner_welfare / self.welfare
        return ratio if self.welfare > 0 else 1 / ratio

    @property
    def welfare_gap(self) -> float:
        """What the planner achieves beyond the equilibrium."""
        return self.planner_welfare - self.welfare

    def __bool__(self) -> bool:
        return self.agrees

    def __str__(self) -> str:
        if self.agrees:
            return f"Agrees with the planner: welfare {self.welfare:.10g}. {self.reason}"
        if math.isnan(self.welfare_gap):
            return f"Not compared with the planner. {self.reason}"
        if self.same_welfare:
            return (
                f"Reaches the planner's welfare, {self.welfare:.10g}, but at other prices. "
                f"{self.reason}{self._who_gains()}"
            )
        return (
            f"Differs from the planner: welfare {self.welfare:.10g} against "
            f"{self.planner_welfare:.10g}, a gap of {self.welfare_gap:.6g}. "
            f"{self.reason}{self._who_gains()}"
        )

    def _who_gains(self) -> str:
        largest = sorted(self.gap_by_agent.items(), key=lambda entry: -abs(entry[1]))[:5]
        noise = 1e-6 * max((abs(gap) for _, gap in largest), default=0.0)
        noise = max(noise, 1e-6 * abs(self.welfare))
        shares = ", ".join(f"{name} {gap:+.6g}" for name, gap in largest if abs(gap) > noise)
        text = f"\nUnder the planner: {shares}." if shares else ""
        if not (self.same_welfare or math.isnan(self.price_of_anarchy)):
            text += f" Price of anarchy {self.price_of_anarchy:.4g}."
        return text


def compare(
    planner: Planner, best: Solution, x: Floats, tolerance: float, deadline: Deadline
) -> CrossCheck:
    """Compare the equilibrium x with the planner's solution."""
    assert best.x is not None
    game, program = planner.game, planner.program
    short, surplus = _imbalances(game, x, tolerance)
    welfare = _rationed_welfare(planner, x, short, deadline)
    optimum = -program.cost(best.x) + 0.0
    varying = program.objective.shifted(-program.objective.constant)
    turnover = float(varying.magnitude(best.x, small_amounts(game, x)[planner.columns]).sum())
    # Relative to welfare, unless that is itself the small difference of large terms.
    allowed = tolerance * float(np.clip(abs(optimum), turnover / 10, turnover))
    same_welfare = abs(optimum - welfare) <= allowed
    if (
        same_welfare
        and not (short | surplus).any()
        and _prices_are_duals(planner, x, tolerance, deadline)
    ):
        reason = "The prices are optimal duals of the planner." if len(game.markets) else ""
        local = (
            ""
            if with_convex_cones(program).is_convex() or best.bound > -math.inf
            else " Its optimum is a local one."
        )
        return CrossCheck(
            True,
            welfare,
            optimum,
            (reason + local).strip(),
            None,
            ByName.fromkeys(game.agents.names, 0.0),
            True,
        )
    lead = "The prices are not optimal duals of the planner. " if same_welfare else ""
    gaps = game.agents.costs(x) - game.agents.costs(planner.point(best))
    shares = ByName(zip(game.agents.names, gaps.tolist(), strict=True))
    if abs(rest := optimum - welfare - float(gaps.sum())) > allowed:
        shares["(others)"] = rest
    return CrossCheck(
        False,
        welfare,
        optimum,
        lead + name_causes(planner, x, tolerance),
        None,
        shares,
        same_welfare,
    )


def causes_of_gap(planner: Planner, x: Floats, tolerance: float) -> list[str]:
    """What in the game can set an equilibrium apart from the planner's optimum."""
    return list(_causes(planner, x, np.logical_or(*_imbalances(planner.game, x, tolerance))))


def name_causes(planner: Planner, x: Floats, tolerance: float) -> str:
    causes = causes_of_gap(planner, x, tolerance)
    if not causes and not with_convex_cones(planner.program).is_convex():
        causes = ["the planner's problem is not convex, so either optimum may be a local one"]
    return f"Cause: {'; '.join(causes) or 'not found'}."


def _imbalances(game: Game, x: Floats, tolerance: float) -> tuple[Mask, Mask]:
    """The markets with a shortage, and those with a surplus that somebody is paid for."""
    rows = game.markets.excess_supply
    excess, room = rows(x), tolerance * rows.magnitude(x, 10 * small_amounts(game, x))
    priced = x[game.markets.price_column] != 0
    return (excess < -room) & priced, (excess > room) & priced


def _rationed_welfare(planner: Planner, x: Floats, short: Mask, deadline: Deadline) -> float:
    """Under a shortage buyers cannot all be served. What is sold goes where it is worth most."""
    if not short.any():
        return planner.welfare(x)
    game, sales = planner.game, planner.game.markets.excess_supply.linear[np.flatnonzero(short)]
    owner = game.variables.owner[sales.indices]
    keys = entry_rows(sales)[owner >= 0] * len(game.agents) + owner[owner >= 0]
    pairs, rows = np.unique(keys, return_inverse=True)
    shape = (len(pairs), game.width)
    by_agent = Expressions.affine(
        sparse(rows, sales.indices[owner >= 0], sales.data[owner >= 0], shape)
    )
    sold = by_agent(x)
    limits = np.full(len(sold), -np.inf), np.maximum(sold, 0.0)
    program = planner.program.subject_to(by_agent.restricted(planner.columns, x), *limits)
    rationed = solve_rescaled(program, None, deadline)
    return -program.cost(rationed.x) if rationed.converged and rationed.x is not None else math.nan


def _prices_are_duals(planner: Planner, x: Floats, tolerance: float, deadline: Deadline) -> bool:
    """Whether, free to trade at the equilibrium's prices, the planner could add no welfare."""
    game, own = planner.game, x[planner.columns]
    program, exposed = replace(planner.program, start=own), game.constraints.dual_column >= 0
    duals = game.constraints.sense * np.append(x, 0.0)[game.constraints.dual_column]
    prices = np.r_[duals, planner.weights * x[game.markets.price_column]]
    priced = np.r_[exposed, np.ones(len(game.markets), dtype=bool)]
    if not priced.any() or not program.is_continuous:
        return True
    payments = program.constraints.take(priced).scaled(-prices[priced])
    terms = Expressions.stack([program.objective, payments])
    free = replace(program.with_rows(~priced), objective=terms)
    weights = np.r_[np.ones(len(duals)), planner.weights][priced]
    exposure = program.constraints.take(priced).scaled(weights)
    given = np.r_[game.constraints.dual_column, game.markets.price_column][priced]
    parts = split(free, planner.columns, np.flatnonzero(~priced), exposure, given)
    parts = parts if parts.program.is_convex() else parts.to_first_order()
    found = find_gains(game, x, parts, tolerance, deadline)
    return not (found.gaining | (found.proof == Proof.NONE)).any()


def _causes(planner: Planner, x: Floats, rationed: Mask) -> Iterator[str]:
    game = planner.game
    agents, markets, owner = game.agents, game.markets, game.variables.owner
    if len(game.leaders):
        who = subject(agents.names, game.leaders, "leader {} anticipates", "leaders {} anticipate")
        yield f"the {who} the others"
    if markets.slopes.nnz:
        yield f"market power of {listing(agents.names, np.unique(markets.slopes.tocoo().row))}"
    rationed = rationed & ~game.variables.auxiliary[markets.price_column]
    at_cap = x[markets.price_column] >= game.variables.upper[markets.price_column]
    for bound, binding in (("cap", rationed & at_cap), ("floor", rationed & ~at_cap)):
        if binding.any():
            yield f"a price {bound} binds in {listing(markets.names, np.flatnonzero(binding))}"
    for rows, holders, words in (
        (agents.costs, np.arange(len(agents)), "an externality or market power: the objective"),
        (game.constraints.bodies, game.constraints.owner, "an unpriced externality: a constraint"),
    ):
        pairs = rows.pattern.tocoo()
        holder, other = holders[pairs.row], owner[pairs.col]
        foreign = (holder >= 0) & (other >= 0) & (holder != other)
        if foreign.any():
            who, whom = (listing(agents.names, np.unique(k[foreign])) for k in (holder, other))
            yield f"{words} of {who} depends on the choices of {whom}"
    if not planner.balanced.all():
        other = ~planner.balanced & _settles_other_quantities(game)
        if other.any():
            yield (
                f"{subject(markets.names, np.flatnonzero(other), '{} pays', '{} pay')} for other "
                "quantities than those cleared, as when a redispatch settles only the changes"
            )
        if (taxed := ~planner.balanced & ~other).any():
            where = listing(markets.names, np.flatnonzero(taxed))
            yield f"payments in {where} do not match the quantities cleared, as with a tax"


def _settles_other_quantities(game: Game) -> Mask:
    """The markets whose price multiplies other decisions than those in the clearing condition."""
    _, columns, slopes = game.agents.costs.summed().derivatives
    bills = slopes.summed(columns, game.width).take(game.markets.price_column).simplified()
    chosen = np.flatnonzero(game.variables.owner >= 0)
    paid, cleared = (rows.pattern[:, chosen] != 0 for rows in (bills, game.markets.excess_supply))
    return (paid != cleared).sum(axis=1) > 0
