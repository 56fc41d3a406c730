"""The hub leads, and two market operators follow. Equation numbers are the paper's."""

from dataclasses import replace
from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqlib.cases import Case
from eqmodels.agents import Contract, add_energy_hub, add_heat_operator, add_power_operator
from eqmodels.studies.hub_bidding.tables import feeder_of

TRADES = ("power_sale", "power_purchase", "heat_sale")


def build_model(case: Case) -> Any:
    m = pyo.ConcreteModel(name=case.title)
    m.hub, m.power_market, m.heat_market = eq.Leader(), eq.Agent(), eq.Agent()
    _add_bids(m.hub, case)
    _add_power_market(m.power_market, m.hub, case)
    _add_heat_market(m.heat_market, m.hub, case)
    _add_plant(m, case)
    return m


def _add_bids(hub: Any, case: Case) -> None:
    """A `price` and a largest `quantity` for each trade and period: (14f) to (14h).

    Power is bid for at no less than the grid's price, and offered within the range of that price.
    """
    s, periods = case.settings, case.periods
    lowest, highest = min(s.grid_price.values()), max(s.grid_price.values())
    cap = max(lowest, s.power_offer_cap * highest)

    def price_limits(_: Any, trade: str, t: int) -> tuple[float, float]:
        if trade == "heat_sale":
            return s.heat_offer_min, s.heat_offer_max
        return (lowest, cap) if trade == "power_sale" else (s.grid_price[t], highest)

    hub.price = pyo.Var(TRADES, periods, bounds=price_limits)
    hub.quantity = pyo.Var(TRADES, periods, bounds=lambda _, k, t: (0, getattr(s, f"max_{k}")))
    if s.heat_offer_mean_max is not None:
        total = sum(hub.price["heat_sale", t] for t in periods)
        hub.mean_heat_offer = pyo.Constraint(expr=total <= len(periods) * s.heat_offer_mean_max)
    hub.selling = pyo.Var(periods, domain=pyo.Binary)

    @hub.Constraint(TRADES[:2], periods)
    def never_both(b: Any, trade: str, t: int) -> Any:
        allowed = b.selling[t] if trade == "power_sale" else 1 - b.selling[t]
        return b.quantity[trade, t] <= getattr(s, f"max_{trade}") * allowed


def _bid(hub: Any, trade: str, node: str, case: Case) -> Contract:
    """As the operator sees it: it may take any part of the hub's quantity."""
    price, quantity = ({t: k[trade, t] for t in case.periods} for k in (hub.price, hub.quantity))
    carrier, kind = trade.split("_")
    return Contract(trade, carrier, "buy" if kind == "sale" else "sell", price, quantity, node)


def _add_power_market(market: Any, hub: Any, case: Case) -> None:
    """Least cost of grid, turbines and the hub's bids, on the linearised feeder: (9) to (13)."""
    s = case.settings
    grid = Contract("grid", "power", "buy", s.grid_price, s.max_import, s.root_bus)
    feeder = replace(feeder_of(case), compensators={s.root_bus: (0.0, s.max_reactive_import)})
    add_power_operator(
        market,
        {},
        case.periods,
        feeder=feeder.with_sources(case["compensators"]),
        feeder_flow="linear" if s.reverse_flow else "outward",
        generators=case["turbines"],
        loads=case["power_loads"],
        contracts=[*(_bid(hub, trade, s.hub_bus, case) for trade in TRADES[:2]), grid],
        hours=s.period_hours,
    )


def _add_heat_market(market: Any, hub: Any, case: Case) -> None:
    """Least cost of boilers and the hub's offers, at constant mass flows: (1) to (8)."""
    s = case.settings
    factors = {"mass_flow": s.mass_flow_scale, "heat_transfer": s.heat_transfer_scale}
    add_heat_operator(
        market,
        {},
        case.periods,
        nodes=[_scaled(node, mass_flow=s.mass_flow_scale) for node in case["heat_nodes"]],
        pipes=[_scaled(pipe, **factors) for pipe in case["heat_pipes"]],
        ambient=s.ambient_temperature,
        specific_heat=s.specific_heat,
        generators=case["boilers"],
        loads=case["heat_loads"],
        contracts=[_bid(hub, "heat_sale", s.hub_heat_node, case)],
        hours=s.period_hours,
    )


def _scaled(row: Any, **factors: float) -> Any:
    return row.model_copy(update={name: getattr(row, name) * k for name, k in factors.items()})


def _add_plant(m: Any, case: Case) -> None:
    """The devices deliver what the markets clear, and each trade is paid as bid: (14), (15a)."""
    s, periods, hub = case.settings, case.periods, m.hub
    markets = m.power_market, m.heat_market
    cleared = {key: k for market in markets for key, k in market.traded.items() if key[0] in TRADES}
    hub.cleared = pyo.Expression(TRADES, periods, initialize=cleared)
    contracts = [Contract("gas", "gas", "buy", s.gas_price, s.max_gas)]
    for trade in TRADES:
        bid, taken = _bid(hub, trade, "", case), {t: cleared[trade, t] for t in periods}
        side: Any = "sell" if bid.side == "buy" else "buy"
        contracts.append(replace(bid, side=side, quantity=taken, firm=True))
    devices = [row.device() for row in case["converters"]]
    devices += [row.device(row.carrier, s.period_hours, exclusive=True) for row in case["stores"]]
    add_energy_hub(hub, {}, periods, devices=devices, contracts=contracts, hours=s.period_hours)
    hub.gas = pyo.Reference(hub.traded["gas", :])

    pumps = [hub.device[row.id] for row in case["converters"] if row.device().source == "power"]
    for pump in pumps if s.reversible_heat_pump else ():
        pump.intake.setlb(None)

    # In the paper's layout the heat pump stands at the inlet, so it runs on bought power only.
    @hub.Constraint(periods if pumps and not s.reversible_heat_pump else [])
    def inlet(b: Any, t: int) -> Any:
        return sum(pump.intake[t] for pump in pumps) <= b.cleared["power_purchase", t]
