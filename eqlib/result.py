"""What `solve` returns."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo

from eqlib.caveats import Caveat
from eqlib.declare.curve import Curve
from eqlib.declare.market import Market
from eqlib.errors import ModelError
from eqlib.explain.ranges import SupportingPrices
from eqlib.game.game import DUAL, PRICE
from eqlib.game.names import listing
from eqlib.game.reader import Binding
from eqlib.methods.discrete.mixed import Lottery
from eqlib.methods.outcome import Outcome, Status
from eqlib.report.general import agent_frame, general_plots, value_frame
from eqlib.report.labelled import ByIndex, Values, given_values
from eqlib.report.mixtures import mixture_tables
from eqlib.report.page import Page, versions, write_page
from eqlib.report.summary import Summary, price_warning, summary_html, summary_text, tables_of
from eqlib.report.verdict import mixed_opening, opening
from eqlib.settings import Settings
from eqlib.stats import StageStats
from eqlib.verify.certificate import Certificate, certify_followers
from eqlib.verify.slips import find_slips, without_general_advice
from eqsolvers.algebra.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


class Result:
    """The answer to one solve. It keeps its own values, whatever happens to the model later.

    An attribute that does not apply to the method that ran is None.

    Attributes:
        method: The method that ran.
        seconds: The wall time of the solve, from reading the model to the certificate.
        stats: One `StageStats` for each stage that ran, in order.
        tolerance: The relative error that the certificate allowed in each value.
        iterations: Those of the solver or of ADMM, or the rounds of best responses.
        conflict: If infeasible, the constraints and bounds that cannot hold together.
        bound: With one leader, no decision does better than this, in the leader's own sense.
        gap: The distance from the leader's objective to `bound`, divided by the objective.
        caveat: Why the leader's optimum is not proved globally.
        reformulation: How the followers' conditions were stated to the search.
        curves: Each block's residual demand `Curve`, by its price or dual.
        grid_objective: With `bits`, the best objective on the grid.
        history: Each turn of play, or for ADMM a table of its iterations.
        rounds: How many rounds of best responses were played.
        cycle: The turns that repeat, if play cycled.
        parts: How each independent part of the game ended.
        least_gain: At every point, somebody can gain at least this much.
        gain_shares: By agent, its gain as a share of its objective.
        candidates: Under "stacked", the stationary points that were tried.
        trials: Under "stages", the first stage's decisions that were tried.
    """

    def __init__(
        self,
        binding: Binding,
        outcome: Outcome,
        settings: Settings,
        method: str,
        why: str,
        seconds: float,
    ) -> None:
        self._binding, self._outcome, self._settings, self._why = binding, outcome, settings, why
        self._slips = find_slips(binding)
        self._given = given_values(binding)
        self.method, self.seconds = method, seconds
        self.stats: tuple[StageStats, ...] = outcome.stats
        known = outcome.details.get
        self.tolerance: float = known("tolerance", settings.tolerance)
        self.iterations: int | None = known("iterations")
        self.conflict: Sequence[str] | None = known("conflict")
        self.bound: float | None = known("bound")
        self.gap: float | None = known("gap")
        self.caveat: Caveat | None = known("caveat")
        self.reformulation: str | None = known("reformulation")
        self.curves: Mapping[Any, Curve] | None = known("curves")
        self.grid_objective: float | None = known("grid_objective")
        self.history: Any = known("history")
        self.rounds: int | None = known("rounds")
        self.cycle: Sequence[Any] | None = known("cycle")
        self.parts: Sequence[Any] | None = known("parts")
        self.least_gain: float | None = known("least_gain")
        self.gain_shares: Mapping[Any, float] | None = known("gain_shares")
        self.candidates: Sequence[Any] | None = known("candidates")
        self.trials: Sequence[Any] | None = known("trials")
        self._lottery: Lottery | None = known("lottery")

    @property
    def model(self) -> Any:
        """The model that was solved."""
        return self._binding.model

    @property
    def status(self) -> Status:
        """solved, stationary, infeasible, unbounded, cycled, limit or failed."""
        return self._outcome.status

    @property
    def solved(self) -> bool:
        """True only with a certificate."""
        return self.status == "solved"

    @property
    def verdict(self) -> str:
        """The status in one plain sentence. `message` has the numerics."""
        if self._lottery and self.certificate:
            return mixed_opening(self.certificate, self.gap or 0.0)
        if self.exists is False and self.status not in ("infeasible", "unbounded"):
            return f"Not solved ({self.status}): this game has no pure equilibrium."
        return opening(self.status, self.certificate, self.gap)

    @property
    def exists(self) -> bool | None:
        """True if solved, False if it is proved that no pure equilibrium exists, else None."""
        proved = {"solved": True, "infeasible": False, "unbounded": False}.get(self.status)
        return self._outcome.details.get("exists", proved)

    @property
    def message(self) -> str:
        """What the method and the certificate found, and why this method was picked."""
        parts = [*self._slips, self._finding, self._route, *self._binding.game.notes]
        return " ".join(filter(None, parts))

    @property
    def _finding(self) -> str:
        message = self._outcome.message
        return without_general_advice(message) if self._slips else message

    @property
    def _route(self) -> str:
        return f"Picked method '{self.method}': {self._why}." if self._why else ""

    @property
    def _explanation(self) -> str:
        """What follows the verdict: why it is not solved, and any notes on the model."""
        reason = "" if self.solved else self._finding
        return " ".join(filter(None, [*self._slips, reason, *self._binding.game.notes]))

    def _numerics(self) -> dict[str, str]:
        numerics = {"Method": f"{self.method}, with the solver {self.solver}"}
        if self.certificate is not None and str(self.certificate) not in self.message:
            numerics["Certificate"] = str(self.certificate)
        return numerics | {"Details": self.message}

    @cached_property
    def followers_certified(self) -> bool:
        """Whether the point is feasible, and the followers' best answer to the leaders' decisions.

        A leader's search that ends at its limit may still give such a point.
        """
        game, x = self._binding.game, self._outcome.shown_point
        if self.solved or x is None or not len(game.leaders):
            return self.solved
        return certify_followers(game, x, tolerance=self._settings.tolerance, finder=self.solver).ok

    @property
    def solver(self) -> str:
        """The solver that found the point."""
        return self._outcome.solver

    @property
    def certificate(self) -> Certificate | None:
        """None if the method reached no point worth checking."""
        return self._outcome.certificate

    @property
    def is_mixed(self) -> bool:
        """Whether some agent draws its move at random, so that there is no single point."""
        return self._lottery is not None

    def strategy(self, agent: Any) -> "pd.DataFrame":
        """A row for each move that an agent plays, with its variables and its `probability`.

        Args:
            agent: One agent or its name.
        """
        import pandas as pd

        game, name = self._binding.game, str(getattr(agent, "name", agent))
        if name not in (names := list(game.agents.names)):
            raise ModelError(f"'{name}' is not one agent of the model. It has {listing(names)}.")
        columns = np.flatnonzero(game.variables.owner == names.index(name))
        if self._lottery is None:
            moves, probabilities = self._point()[None, columns], np.ones(1)
        elif (own := self._lottery.strategies.get(names.index(name))) is None:
            raise ModelError(f"'{name}' only responds to the others' moves, and draws none.")
        else:
            columns, moves, probabilities = own
        shown = ~game.variables.auxiliary[columns]
        labels = [game.variables.names[k].removeprefix(f"{name}.") for k in columns[shown]]
        frame = pd.DataFrame(moves[:, shown] + 0.0, columns=labels)
        frame.insert(len(labels), "probability", probabilities, allow_duplicates=True)
        return frame

    def _point(self) -> Floats:
        if self._lottery:
            raise ValueError("A mixed equilibrium is no single point. See result.strategy(agent).")
        if self._outcome.x is None:
            raise ValueError(f"The result is {self.status}, and holds no point. {self.message}")
        return self._outcome.x

    def __getitem__(self, component: Any) -> Any:
        """Values at this point: a pandas Series on the user's index, or a number if there is none.

        Args:
            component: A Var, an Expression, an Objective, a Param, a Market for its price, or a
                Constraint for its dual. Also any Pyomo expression, a dict of them, or a slice over
                agents such as `m.firm[:].output`.
        """
        return self._values[component]

    __iter__ = None  # Python would otherwise iterate by result[0], result[1], ...

    @cached_property
    def _values(self) -> Values:
        return Values(self._binding, self._point(), self._outcome.duals, self._given)

    def objective(self, agent: Any) -> Any:
        """An agent's objective at this point, in its declared sense; if mixed, its expectation.

        Args:
            agent: An agent or its name. An indexed one gives a dict by index, as in `dual`.
        """
        if isinstance(agent, str):
            names = list(self._binding.game.agents.names)
            agent = self._binding.agents[names.index(agent)] if agent in names else agent
        return self._pick(agent, self._binding.agents, self._objectives, "an agent")

    @cached_property
    def _objectives(self) -> Floats:
        lottery = self._lottery
        return lottery.objectives if lottery else self._binding.game.objectives(self._point())

    def dual(self, constraint: Any) -> Any:
        """A constraint's multiplier, signed as by `eq.dual`.

        Args:
            constraint: Any active Constraint. An indexed one gives a dict by index, which also has
                the methods of the Series `result[constraint]`.
        """
        self._point()
        duals = self._outcome.duals
        duals = np.full(len(self._binding.constraints), math.nan) if duals is None else duals
        return self._pick(constraint, self._binding.constraints, duals, "an active constraint")

    def risk_weights(self, block: Any) -> dict[Any, float]:
        """An agent's risk-adjusted probabilities, by scenario.

        A risk-neutral agent that believed in these probabilities would make the same decisions,
        if the `eq.cvar` is its whole objective. Other terms, such as a mean added by hand, are not
        in the weights: give the mix as `weight` instead.

        Args:
            block: The block that was given to `eq.cvar`.
        """
        for tail in self._binding.tails:
            if tail.block is block:
                weights = tail.risk_weights(self._binding.game, self._point(), self._outcome.duals)
                return dict(zip(tail.scenarios, weights.tolist(), strict=True))
        raise ModelError(
            f"'{block}' holds no eq.cvar of the model that was solved, with all its rows active "
            "and its variables free. Pass the block that was given to eq.cvar."
        )

    def _pick(self, component: Any, members: Any, values: Floats, kind: str) -> Any:
        if hasattr(component, "is_indexed") and component.is_indexed():
            active = ((index, one) for index, one in component.items() if one.active)
            picked = {index: self._pick(one, members, values, kind) for index, one in active}
            return ByIndex(picked, lambda values: self._values.series(component, values))
        position = self._binding.position(component)
        if position is None or position >= len(members) or members[position] is not component:
            raise ModelError(f"'{component}' is not {kind} of the model that was solved.")
        return float(values[position]) + 0.0

    def price_range(self, price: Any) -> tuple[float, float]:
        """The lowest and highest value of one price that supports this same dispatch.

        Other prices may move with it.

        Args:
            price: One member of a market's price, of an `eq.dual`, or of a Constraint.
        """
        if not self.solved:
            raise ValueError(f"Only a solved result has price ranges; this one is {self.status}.")
        binding, position = self._binding, self._binding.position(price)
        if hasattr(price, "is_indexed") and price.is_indexed():
            raise ModelError(f"price_range takes one price. Give '{price.name}' an index.")
        if position is None and isinstance(price.parent_block(), Market):
            # A fixed price is what it is, and one that nothing trades at can be anything.
            low, high = (price.value, price.value) if price.fixed else price.bounds
            return -math.inf if low is None else low, math.inf if high is None else high
        if position is not None and price.ctype is pyo.Constraint:
            position = int(self._supports.form.multiplier[position])
        elif (
            position is None
            or price.ctype is not pyo.Var
            or binding.game.variables.owner[position] >= 0
        ):
            position = -1
        if position < 0:
            raise ModelError(
                f"'{price}' is not a price, or a follower's dual, in the model solved."
            )
        return self._supports.range_of(position)

    def non_unique(self, prices: Any) -> list[Any]:
        """The prices that can take other values at this same dispatch.

        Args:
            prices: A market's `price` or an `eq.dual`, whose members are tested.
        """
        if not self.solved:
            raise ValueError(f"Only a solved result has price ranges; this one is {self.status}.")
        members = list(prices.values()) if prices.is_indexed() else [prices]
        owner = self._binding.game.variables.owner
        columns = {k: one for one in members if (k := self._binding.position(one)) is not None}
        if prices.ctype is not pyo.Var or any(owner[k] >= 0 for k in columns):
            raise ModelError(f"'{prices}' is not a price or a dual.")
        loose: Any = self._supports.not_unique(np.array(list(columns))) if columns else []
        return [one for one, is_loose in zip(columns.values(), loose, strict=True) if is_loose]

    @cached_property
    def _supports(self) -> SupportingPrices:
        return SupportingPrices(self._binding.game, self._point(), self._outcome.duals)

    def report(self, path: str | os.PathLike[str]) -> Path:
        """Write one self-contained HTML page about this result to `path`, and return the path."""
        name = self._binding.model.name.strip("'")
        title = "Equilibrium" if name == "unknown" else name
        remarks = list(filter(None, [self._explanation, self._price_warning()]))
        page = Page(
            title, self.status, self.solved, self.verdict, {"versions": versions()}, remarks
        )
        return write_page(self._added_to(page), path)

    def _added_to(self, page: Page) -> Page:
        """With the numerics, and with the agents and values if the page has nothing else."""
        page = replace(page, numerics=self._numerics() | dict(page.numerics))
        if (x := self._outcome.shown_point) is None or page.tables or page.plots:
            return page
        agents, values = agent_frame(self._binding.game, x, self.certificate), self.to_frame()
        tables = {"Each agent's objective": agents} if len(agents) else {}
        tables["Prices and variables"] = value_frame(values)
        return replace(page, plots=general_plots(values, agents), tables=tables)

    def load(self) -> None:
        """Write this result's point into the model, whatever its status."""
        self._binding.write(self._point())

    def table(self, *components: Any) -> "pd.DataFrame":
        """A long table with the columns kind, name, one for each of the user's sets, and value.

        Args:
            *components: What to include, as in `result[...]`. By default every variable, price,
                expression, objective and dual.
        """
        return self._values.frame(components)

    def to_xarray(self, *components: Any) -> Any:
        """The same as an xarray Dataset, whose dimensions are the user's sets.

        An indexed agent adds a dimension: `m.firm[f].output[t]` is the array "firm.output".

        Args:
            *components: As in `table`.
        """
        return self._values.dataset(components)

    def to_frame(self) -> "pd.DataFrame":
        """One row for each variable and price, with its index in one column. See also `table`."""
        import pandas as pd

        game, rows = self._binding.game, []
        agents, families = list(game.agents.names), {}
        columns = zip(
            self._binding.variables, game.variables.owner.tolist(), self._point(), strict=True
        )
        for variable, owner, value in compress(columns, ~game.variables.auxiliary):
            family = variable.parent_component()
            if id(family) not in families:
                families[id(family)] = family.name.strip("'") if owner == DUAL else family.name
            kind = {PRICE: "price", DUAL: "dual"}.get(owner, "variable")
            agent = agents[owner] if owner >= 0 else None
            rows.append((agent, kind, families[id(family)], variable.index(), value + 0.0))
        return pd.DataFrame(rows, columns=["agent", "kind", "name", "index", "value"])

    def _price_warning(self) -> str:
        is_point = self.solved and not self.is_mixed
        return price_warning(self._binding.game, lambda: self._supports) if is_point else ""

    def _summary(self) -> Summary:
        tables = tables_of(self._binding, self._outcome)
        if self._lottery:
            names = self._binding.game.agents.names
            frames = {names[k]: self.strategy(names[k]) for k in self._lottery.strategies}
            tables = mixture_tables(self._binding.game, self._lottery.objectives, frames)
        return Summary(self.verdict, self._explanation, tables, self._price_warning())

    def __str__(self) -> str:
        return summary_text(self._summary())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return summary_html(self._summary())
