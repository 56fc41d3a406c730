"""What the hubs draw from the markets: their converters' schedule, less wind and sun."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pyomo.environ as pyo

import eqlib as eq
from eqlib import scenarios
from eqlib.cases import Case, at
from eqmodels.agents import Contract, add_energy_hub
from eqmodels.studies.hub_rivalry.tables import CARRIERS, Hub, shown_period

# The scenario number of whatever is settled before the weather is known.
CERTAIN = 0


@dataclass(frozen=True)
class Day:
    """`draws[carrier, scenario, hub][t]` is in MW. Only power depends on the weather.

    `bought[carrier, hub][t]` is what the schedule takes, before wind and sun.
    `wind_speed` and `irradiance` have a row for each scenario and a column for each of the case's
    periods. `periods` are the ones to be solved.
    """

    periods: tuple[int, ...]
    probabilities: dict[int, float]
    wind_speed: Any
    irradiance: Any
    draws: dict[tuple[str, int, str], dict[int, float]]
    bought: dict[tuple[str, str], dict[int, float]]

    @property
    def markets(self) -> dict[tuple[str, int], float]:
        """The probability of each (carrier, scenario) that is cleared."""
        return {("power", s): p for s, p in self.probabilities.items()} | {("gas", CERTAIN): 1.0}


def plan_day(case: Case) -> Day:
    schedule, (probabilities, speed, sun) = _schedule(case), _weather(case)
    wind, draws = _wind_output(case, speed), {}
    bought = {
        (carrier, name): {t: hub.traded[carrier, t].value for t in case.periods}
        for name, hub in schedule.hub.items()
        for carrier in CARRIERS
    }
    for hub in case["hubs"]:
        draws["gas", CERTAIN, hub.id] = dict(bought["gas", hub.id])
        planned = np.array(list(bought["power", hub.id].values()))
        # Wind and sun are behind the meter, and what the hub cannot use is spilled.
        for s, net in enumerate(np.maximum(planned - hub.wind * wind - hub.solar * sun, 0.0), 1):
            draws["power", s, hub.id] = dict(zip(case.periods, net.tolist(), strict=True))
    for known in case["known_draws"]:
        for (carrier, _, name), draw in draws.items():
            if name == known.hub and known.period in draw:
                draw[known.period] = getattr(known, carrier)
    periods = (shown_period(case),) if case.settings.only_shown_period else case.periods
    return Day(periods, dict(enumerate(probabilities.tolist(), 1)), speed, sun, draws, bought)


def _schedule(case: Case) -> Any:
    """Each hub meets its demands at least cost, at the planning prices: the paper's (5)."""
    m = pyo.ConcreteModel()
    m.hub = eq.Agent(case.ids("hubs"))
    for hub in case["hubs"]:
        add_converters(m.hub[hub.id], hub, case, case.periods)
    result = eq.solve(m, method="centralized")
    if not result.solved:
        raise eq.InputError(
            f"The hubs' converters cannot be scheduled to meet their demands. {result.message}"
        )
    return m


def planning_price(case: Case, carrier: str, t: int) -> float:
    return getattr(case.settings, f"planning_{carrier}_price")[t]


def add_converters(block: Any, hub: Hub, case: Case, periods: Sequence[int]) -> None:
    """The hub's converters meet its demands from what it buys, `traded[carrier, t]`."""
    demands = {"power": hub.power_demand, "heat": hub.heat_demand, "cooling": hub.cooling_demand}
    devices = [row.device() for row in case["converters"] if row.hub == hub.id]
    loads = {k: {t: hub.share * at(demand, t) for t in periods} for k, demand in demands.items()}
    tariffs = [Contract(k, k, "buy", partial(planning_price, case, k)) for k in CARRIERS]
    hours = case.settings.period_hours
    add_energy_hub(block, {}, periods, devices=devices, loads=loads, contracts=tariffs, hours=hours)


def _weather(case: Case) -> tuple[Any, Any, Any]:
    """Probabilities, wind speeds and irradiance, reduced by the MW that they stand for."""
    settings, random = case.settings, np.random.default_rng(case.settings.seed)

    def daily(series: dict[int, float]) -> list[float]:
        return [series[t] for t in case.periods]

    count, clouds = settings.samples, daily(settings.irradiance_deviation)
    speed = scenarios.weibull(settings.wind_shape, daily(settings.wind_scale), count, seed=random)
    sun = scenarios.beta(daily(settings.irradiance), clouds, count, seed=random)
    wind, solar = (sum(getattr(hub, kind) for hub in case["hubs"]) for kind in ("wind", "solar"))
    output = np.hstack([wind * _wind_output(case, speed), solar * sun])
    reduced = scenarios.fast_forward(output, settings.scenarios)
    return reduced.probabilities, speed[reduced.kept], sun[reduced.kept]


def _wind_output(case: Case, speed: Any) -> Any:
    """As a share of capacity: rising in a line from the cut-in speed to the rated one."""
    settings = case.settings
    rising = np.interp(speed, [settings.cut_in_speed, settings.rated_speed], [0.0, 1.0])
    return np.where(speed > settings.cut_out_speed, 0.0, rising)
