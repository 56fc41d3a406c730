"""Prices and side payments for price takers with integer variables."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from eqlib.errors import InputError, ModelError, SolverError
from eqlib.forms.competitive import Competitive, derive_competitive
from eqlib.game.game import Game
from eqlib.game.names import ByName
from eqlib.game.reader import Binding, read_model
from eqlib.game.remote_limits import without_remote_limits
from eqlib.methods.lumpy import hull_prices, lagrangian_at
from eqlib.methods.planning import NEARLY_BEST, solve_planner
from eqlib.report.summary import Summary, Table, number, summary_html, summary_text, value_table
from eqlib.settings import TOLERANCE, Settings, TimeLimit
from eqsolvers.algebra.arrays import Floats
from eqsolvers.algebra.problems import Solution, Stop
from eqsolvers.search.lagrangian import Lagrangian

if TYPE_CHECKING:
    import pandas as pd

RULES = ("convex-hull", "marginal")
OTHERS = "(others)"
_MOST_ROWS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Pricing:
    """What `pricing` returns. Mappings have names as keys, and accept the component too.

    Attributes:
        rule: "convex-hull" or "marginal".
        dispatch: The value of each agent's variables.
        prices: Each market's price, and the multiplier of each shared constraint or `eq.dual`.
        profit: Each agent's objective at these prices, with a cost counted as negative, and with
            its terms in each shared constraint paid at that constraint's multiplier.
        uplift: Each agent's lost opportunity: its best profit at these prices, less its profit.
            An entry "(others)" is that of no agent, such as a price on reserve that is to spare.
        make_whole: The payment that covers each agent's loss: max(0, -profit).
        welfare: That of the dispatch, as in `cross_check`. With fixed demand it is minus the cost.
        duality_gap: The least total uplift that any prices allow. It is NaN under "marginal".
        dispatch_gap: How much more welfare the best dispatch may have.
        converged: False if the time limit ended a search.
    """

    rule: str
    dispatch: Mapping[Any, float]
    prices: Mapping[Any, float]
    profit: Mapping[Any, float]
    uplift: Mapping[Any, float]
    make_whole: Mapping[Any, float]
    welfare: float
    duality_gap: float
    dispatch_gap: float
    converged: bool
    _binding: Binding = field(kw_only=True)
    _x: Floats = field(kw_only=True)

    def load(self) -> None:
        """Write the dispatch and the prices into the model."""
        self._binding.write(self._x)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each agent: its profit, uplift and make-whole payment."""
        import pandas as pd

        columns = {"profit": self.profit, "uplift": self.uplift, "make_whole": self.make_whole}
        return pd.DataFrame({name: dict(values) for name, values in columns.items()})

    def _summary(self) -> Summary:
        uplift, losses = (number(sum(k.values())) for k in (self.uplift, self.make_whole))
        headline = (
            f"{self.rule.capitalize()} prices: welfare {number(self.welfare)}, total uplift "
            f"{uplift}, make-whole payments {losses}."
        )
        notes = [] if self.converged else ["The time limit ended the search."]
        if self.dispatch_gap > TOLERANCE * abs(self.welfare):
            notes.append(f"The best dispatch may have up to {self.dispatch_gap:.3g} more welfare.")
        owed = [name for name in self.uplift if self.uplift[name] or self.make_whole.get(name)]
        columns = self.profit, self.uplift, self.make_whole
        rows = [
            [name, *(number(column.get(name, 0.0)) for column in columns)]
            for name in sorted(owed, key=lambda name: -self.uplift[name])[:_MOST_ROWS]
        ]
        tables = [Table(["agent", "profit", "uplift", "make whole"], rows)] if rows else []
        tables.append(value_table(self._binding, self._x, prices_only=True))
        more = f"to_frame() has all {len(owed)} agents that are owed." if owed[_MOST_ROWS:] else ""
        return Summary(headline, " ".join(notes), tables, more)

    def __repr__(self) -> str:
        return summary_text(self._summary())

    def _repr_html_(self) -> str:
        return summary_html(self._summary())


def pricing(
    model: Any,
    rule: str = "convex-hull",
    *,
    solver: str | None = None,
    time_limit: TimeLimit = None,
    gap: float | None = None,
) -> Pricing:
    r"""The efficient dispatch of price takers with integer variables, its prices and uplifts.

    At prices $p$, agent $a$'s uplift is $\max_y \pi_a(y, p) - \pi_a(x_a, p)$, where $\pi_a$ is its
    profit and $x_a$ its dispatch. Convex hull prices make the total uplift least (Gribik, Hogan and
    Pope, 2007). Marginal prices are the multipliers with the integers fixed (O'Neill et al., 2005).

    Args:
        model: A game of price takers.
        rule: "convex-hull" or "marginal".
        solver: The optimisation solver for the dispatch. By default one that suits it.
        time_limit: In seconds. Under "convex-hull" the dispatch may take half of it.
        gap: A long search for the dispatch stops within this share of the best welfare. By
            default that is 0.01% after 100 nodes, and 1% after 1,000.

    Returns:
        The dispatch, prices and payments. Unless the time limit ended a search, the dispatch and
        the prices are also written into the model, though they need not be an equilibrium.

    Raises:
        ModelError: The agents are not all price takers, or no dispatch is feasible.
        SolverError: No dispatch or no prices were found.
    """
    if rule not in RULES:
        raise InputError(f"rule must be {' or '.join(map(repr, RULES))}, not {rule!r}.")
    if gap is not None and not (isinstance(gap, Real) and 0 <= gap < 1):
        raise InputError(f"gap must be a share from 0 to below 1, not {gap!r}.")
    settings, binding = Settings.checked(solver, time_limit, None, TOLERANCE), read_model(model)
    relaxed, deadline = without_remote_limits(binding.game), settings.deadline
    market = derive_competitive(relaxed.game if relaxed else binding.game)
    early = (
        deadline.earlier(math.inf, 0.1 if rule == "marginal" else 0.5)
        if deadline.seconds
        else deadline
    )
    gaps = NEARLY_BEST if gap is None else ((NEARLY_BEST[0][0], gap),)
    plan = solve_planner(market.program, Settings(solver, early), gaps)
    dual = lagrangian_at(market, _dispatch(market, plan))
    dispatch, converged, least = dual.program.start, plan.converged, math.nan
    if rule == "marginal":
        assert plan.duals is not None
        multipliers = dual.signed(plan.duals[market.priced])
        best = dual.minimiser(multipliers, dispatch, deadline.with_grace())
    else:
        hull = hull_prices(dual, deadline)
        multipliers, best, converged = hull.multipliers, hull.best, converged and hull.closed
        least = max(dual.program.cost(dispatch) - hull.upper, 0.0)
    uplift = _lost_opportunities(market, dual, multipliers, best)
    for block in dual.blocks if rule == "marginal" else ():
        uplift[market.owner[block.columns[0]]] += math.inf if block.endless else 0.0
    priced = _priced(binding, market, plan, multipliers, uplift, rule, least, converged)
    if converged:
        priced.load()
    return priced


def _dispatch(market: Competitive, plan: Solution) -> Floats:
    if plan.stop in (Stop.INFEASIBLE, Stop.UNBOUNDED):
        raise ModelError(
            f"{plan.solver} finds the planner's problem {plan.stop}. eq.solve names the cause."
        )
    if plan.x is None:
        raise SolverError(f"{plan.solver} found no dispatch: {plan.message or plan.stop}.")
    if plan.duals is None:
        raise SolverError(
            f"The dispatch of {plan.solver} has no prices once its integers are fixed. If the time "
            "limit was not the cause, make any big M smaller."
        )
    return plan.x


def _check_as_written(game: Game, x: Floats) -> None:
    """No certificate follows, so the answer must not rest on how the model was simplified."""
    relaxed = without_remote_limits(game)
    if relaxed and not relaxed.is_clear(x):
        raise ModelError(f"The dispatch comes near the huge limit of '{relaxed.name}'. Rescale it.")
    in_doubt = not np.allclose(game.tightened(x), x) or (x[game.markets.price_column] < 0).any()
    if game.assumptions and in_doubt:
        raise ModelError(
            f"To remove a kink, it was assumed that {game.assumptions[0]}, which may not hold "
            "here. Choose between the kink's pieces with a binary variable."
        )


def _lost_opportunities(
    market: Competitive, dual: Lagrangian, multipliers: Floats, best: Floats
) -> Floats:
    """By agent, and last what belongs to none."""
    count, dispatch = len(market.planner.game.agents) + 1, dual.program.start
    terms = dual.program.objective.summed() - dual.rows.scaled(multipliers).summed()
    costs = terms.regrouped(market.owner, count)
    lost = costs(dispatch) - costs(best)
    lost[-1] += dual.slack_value(multipliers, dispatch)
    sizes = np.maximum(
        *(
            dual.program.objective.regrouped(market.owner, count).magnitude(x)
            for x in (dispatch, best)
        )
    )
    sizes[-1] = dual.turnover
    return np.where(lost > 1e-9 * sizes, lost, 0.0)


def _priced(
    binding: Binding,
    market: Competitive,
    plan: Solution,
    multipliers: Floats,
    uplift: Floats,
    rule: str,
    least: float,
    converged: bool,
) -> Pricing:
    assert plan.x is not None
    game, variables, rows = binding.game, binding.game.variables, binding.game.constraints
    x, names = market.point(plan.x, multipliers), list(game.agents.names)
    _check_as_written(game, x)
    x = game.tightened(x)
    chosen = np.flatnonzero((variables.owner >= 0) & ~variables.auxiliary)
    prices = {variables.names[j]: x[j] for j in game.markets.price_column.tolist()}
    priced = np.flatnonzero(market.priced[: len(rows)])
    for row, multiplier in zip(priced.tolist(), multipliers, strict=False):
        prices[rows.names[row]] = rows.sense[row] * multiplier
    costs = game.agents.costs + market.shared_payments(multipliers)
    profit, cost = -costs(x), market.program.cost(plan.x)
    profit[abs(profit) <= 1e-12 * costs.magnitude(x)] = 0.0
    by_name = ByName(
        zip([*names, OTHERS][: len(names) + bool(uplift[-1])], uplift.tolist(), strict=False)
    )
    return Pricing(
        rule,
        ByName((variables.names[j], float(x[j]) + 0.0) for j in chosen.tolist()),
        ByName((name, float(price) + 0.0) for name, price in prices.items()),
        ByName(zip(names, profit.tolist(), strict=True)),
        by_name,
        ByName(zip(names, (np.maximum(-profit, 0.0) + 0.0).tolist(), strict=True)),
        -cost + 0.0,
        least,
        max(cost - plan.bound, 0.0),
        converged,
        _binding=binding,
        _x=x,
    )
