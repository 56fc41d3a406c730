"""The market's outcome under each of the hub's ways of pricing."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqlib.study import Request
from eqmodels.studies.regional_trading.model import (
    BySide,
    build_model,
    build_plant,
    build_region,
    posted_prices,
)
from eqmodels.studies.regional_trading.tables import Pricing

_ADMM_OPTIONS = "adaptive", "penalty", "dual_step", "max_iterations"


class NotSolved(Exception):
    def __init__(self, stage: str, result: eq.Result) -> None:
        super().__init__(f"{stage}: {result.message}")
        self.result = result


@dataclass(frozen=True)
class ClearedRegion:
    """A solved `region` with its `result`, and the `hub` that honours its trades at `prices`."""

    region: Any
    result: eq.Result
    hub: Any
    prices: BySide
    hours: float

    @cached_property
    def nodal_prices(self) -> dict[tuple[str, int], float]:
        """The dual of each node's balance, in money per MW for the length of a period."""
        return {
            (bus, t): dual
            for bus, node in self.region.node.items()
            for t, dual in self.result.dual(node.balance).items()
        }

    @property
    def surpluses(self) -> dict[str, float]:
        """With flows settled at nodal prices.

        Under flow laws, agreement on the angles implies agreement on the flows. A line's price is
        then split in an arbitrary way between the two, and only their sum has a meaning.
        """
        surpluses, rent = {}, 0.0
        for bus, node in self.region.node.items():
            bill = sum(self.nodal_prices[bus, t] * f.value for (_, t), f in node.inflow.items())
            prices = self.region.flows.price
            paid = self.hours * sum(prices[bus, *key] * flow for key, flow in node.inflow.items())
            surpluses[f"node {bus}"] = pyo.value(node.profit + paid) - bill
            rent += bill
        return surpluses | {"system operator": rent}

    @property
    def welfare(self) -> float:
        """The region's, which has paid the hub and the upstream grid."""
        return sum(self.surpluses.values())

    @property
    def hub_profit(self) -> float:
        return pyo.value(self.hub.profit)


class Clearing:
    """Solves the study's models, all within the request's one time limit."""

    def __init__(self, case: Case, request: Request) -> None:
        self._case, self._request, self.budget = case, request, eq.TimeBudget(request.time_limit)

    def priced(self, pricing: Pricing) -> ClearedRegion:
        if pricing == "fixed":
            return self.distributed(posted_prices(self._case))
        m = build_model(self._case, pricing)
        if pricing == "leader":
            result = self._solve("The hub as a leader", m, "mpec")
        else:
            result = self._solve("Pricing inside the loop", m, "admm", price_setters=m.hub)
        prices = {key: pyo.value(price) for key, price in m.hub.price.items()}
        return ClearedRegion(m, result, m.hub, prices, self._case.settings.period_hours)

    def distributed(self, prices: BySide) -> ClearedRegion:
        """By ADMM, unless the request names another method, or a solver that ADMM refuses."""
        method, solver = self._request.method, self._request.solver
        if method == "mpec" and self._case.settings.hub_pricing == "leader":
            method, solver = "auto", None
        if method == "auto":
            with suppress(eq.SolverError):
                return self._at(prices, "admm", solver)
        return self._at(prices, method, solver)

    def centralised(self, prices: BySide) -> ClearedRegion:
        return self._at(prices, "centralized", None)

    def _at(self, prices: BySide, method: str, solver: str | None) -> ClearedRegion:
        region = build_region(self._case, prices)
        result = self._solve("The region", region, method, solver)
        orders = region.node[self._case.settings.hub_bus].hub_trade
        plant = build_plant(self._case, prices, result[orders].to_dict())
        self._solve("The hub's dispatch", plant, "centralized")
        return ClearedRegion(region, result, plant.hub, prices, self._case.settings.period_hours)

    def _solve(
        self, stage: str, m: Any, method: str, solver: str | None = None, **options: Any
    ) -> eq.Result:
        request = replace(self._request, method=method, solver=solver, time_limit=self.budget.left)
        if method == "admm":
            options |= {name: getattr(self._case.settings, name) for name in _ADMM_OPTIONS}
        result = request.solve(m, tolerance=self._case.settings.tolerance, **options)
        if not result.solved:
            raise NotSolved(stage, result)
        return result
