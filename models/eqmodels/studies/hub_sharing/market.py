"""The real-time power market: an AC optimal power flow on the feeder, one period at a time."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqmodels.agents import Contract, add_power_operator
from eqmodels.devices.load import FeederLoad
from eqmodels.networks.radial import relaxation_gap
from eqmodels.studies.hub_sharing.tables import feeder_of

# MVA on any branch that its flow does not explain: 10 VA.
_EXACT = 1e-5


def build_market(case: Case, period: int) -> Any:
    """The operator meets the feeder's loads and the cluster's `purchase` at least cost: (14)."""
    m = pyo.ConcreteModel()
    m.purchase = pyo.Param(initialize=0.0, mutable=True)
    m.operator = eq.Agent()
    add_power_operator(
        m.operator,
        {},
        [period],
        feeder=feeder_of(case),
        feeder_flow="cone",
        generators=case["generators"],
        loads=[
            FeederLoad(id=b.id, node=b.id, demand=b.active_load, reactive_demand=b.reactive_load)
            for b in case["buses"]
        ],
        contracts=[Contract("hubs", "power", "sell", 0, m.purchase, case.settings.hub_bus, True)],
    )
    return m


def relaxation_fault(gap: float) -> str:
    """Why prices with this relaxation gap are not those of a true power flow, if they are not."""
    if gap <= _EXACT:
        return ""
    return (
        f"The cone relaxation is not exact: a branch loses {gap:.3g} MVA more than its flow "
        "explains. Let a generator take the surplus, or raise min_purchase."
    )


class RealTimeMarket:
    """The nodal price at the hubs' bus. `largest_gap` is the worst relaxation gap met so far."""

    def __init__(self, case: Case) -> None:
        self.case, self.largest_gap = case, 0.0
        self._feeder = feeder_of(case)
        first: dict[tuple[float, ...], int] = {}
        # Periods with the same loads and offers share one market.
        self._like = {t: first.setdefault(self._data(t), t) for t in case.periods}

    @property
    def fault(self) -> str:
        return relaxation_fault(self.largest_gap)

    def _data(self, t: int) -> tuple[float, ...]:
        rows = (*self.case["buses"], *self.case["generators"])
        return tuple(cell[t] for row in rows for _, cell in row if isinstance(cell, dict))

    def curves(self, intervals: int = 1) -> dict[int, eq.Curve]:
        """By period, the curve through the ends of every segment, in at least so many intervals."""
        given = self.case.settings
        pieces = given.segments * math.ceil(intervals / given.segments)
        purchases = np.linspace(given.min_purchase, given.max_purchase, pieces + 1).tolist()
        curves = {t: self._sample(t, purchases) for t in set(self._like.values())}
        return {t: curves[like] for t, like in self._like.items()}

    def prices(self, purchases: Iterable[tuple[int, float]]) -> list[float]:
        """The price at each (period, net purchase). One solve of them all is much faster."""
        keys = [(self._like[t], round(purchase, 7)) for t, purchase in purchases]
        whole, markets = pyo.ConcreteModel(), {}
        for number, key in enumerate(dict.fromkeys(keys)):
            markets[key] = m = build_market(self.case, key[0])
            m.purchase = key[1]
            whole.add_component(f"market_{number}", m)
        result = eq.solve(whole, "centralized")
        if result.solved:
            found = {key: self._price(m, key[0], result) for key, m in markets.items()}
        elif len(markets) > 1:  # Alone, each is solved more exactly, or is named as the cause.
            found = {key: self.prices([key])[0] for key in markets}
        else:
            period, purchase = keys[0]
            raise eq.SolverError(
                f"There is no price at {purchase:g} MW in period {period}. {result.message}"
            )
        return [found[key] for key in keys]

    def nodal_prices(self, period: int, purchase: float) -> dict[str, float]:
        """The price at every bus, at this net purchase by the cluster."""
        m = build_market(self.case, period)
        m.purchase = purchase
        duals = eq.solve(m, "centralized").dual(m.operator.network.active_balance)
        return {bus: price for (bus, _), price in duals.items()}

    def _price(self, m: Any, period: int, result: eq.Result) -> float:
        self.largest_gap = max(self.largest_gap, relaxation_gap(m.operator.network, self._feeder))
        return result.dual(m.operator.network.active_balance[self.case.settings.hub_bus, period])

    def _sample(self, period: int, purchases: list[float]) -> eq.Curve:
        try:
            prices = self.prices((period, purchase) for purchase in purchases)
        except eq.SolverError as error:
            raise eq.InputError(
                f"The feeder must clear from min_purchase to max_purchase. {error}"
            ) from error
        # The least cost is convex in the purchase, so a fall in its slope is only rounding.
        return eq.Curve(purchases, np.maximum.accumulate(prices))
