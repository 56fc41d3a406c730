"""Each of the papers' agents, as a price taker, a Cournot player and a leader."""

import pyomo.environ as pyo
import pytest
from pytest import approx

import eqlib as eq
from eqmodels import agents
from eqmodels.agents import Contract
from eqmodels.devices.converters import Converter, heat_pump
from eqmodels.devices.generator import Generator
from eqmodels.devices.load import Load
from eqmodels.networks.gas import GasNode, Pipe
from eqmodels.networks.heat import HeatNode
from eqmodels.networks.power import Line

PERIODS, THOROUGH = [1, 2], pytest.mark.thorough


def plant(node):
    return [Generator(id="plant", node=node, p_max=200, cost=10)]


# Each can deliver its carrier at the node "town" for 10.
SELLERS = {
    "power": lambda *given, **more: agents.add_power_operator(
        *given,
        buses=["mine", "town"],
        lines=[Line(id="line", from_bus="mine", to_bus="town", reactance=0.1)],
        generators=plant("mine"),
        **more,
    ),
    "gas": lambda *given, **more: agents.add_gas_operator(
        *given,
        nodes=[GasNode(id="well"), GasNode(id="town")],
        pipes=[Pipe(id="pipe", from_node="well", to_node="town", weymouth=10)],
        gas_flow="linear",
        generators=plant("well"),
        **more,
    ),
    "heat": lambda *given, **more: agents.add_heat_operator(
        *given, nodes=[HeatNode(id="town")], generators=plant("town"), **more
    ),
    "steam": lambda *given, **more: agents.add_energy_hub(
        *given,
        devices=[Converter("boiler", "oil", {"steam": 0.5}, capacity=200)],
        nodes={"steam": "town"},
        contracts=[Contract("fuel", "oil", "buy", price=5)],
        **more,
    ),
    "cooling": lambda *given, **more: agents.add_nodal_agent(
        *given, node="town", generators=plant("town"), carrier="cooling", **more
    ),
}


@pytest.mark.parametrize("carrier", SELLERS)
@pytest.mark.parametrize(
    ("conduct", "price"),
    [("taker", 10), ("cournot", 55), pytest.param("leader", 55, marks=THOROUGH)],
)
def test_a_lone_seller_asks_its_cost_or_the_monopoly_price(carrier, conduct, price):
    m = pyo.ConcreteModel()
    m.market = eq.Market(["town"], PERIODS)
    m.seller = eq.Leader() if conduct == "leader" else eq.Agent()
    SELLERS[carrier](m.seller, {carrier: m.market}, PERIODS, hours=3)
    m.market.buy(lambda *index: 100 - m.market.price[index])
    if conduct == "cournot":
        m.market.anticipate(m.seller, 1)
    result = eq.solve(m)
    assert result.solved and list(result[m.market]) == approx([price] * 2, rel=1e-5)
    assert result.objective(m.seller) == approx(6 * (price - 10) * (100 - price), abs=1e-2)


def test_an_operator_without_a_market_clears_a_leaders_offer():
    """The hub's heat costs 12 / 3, and it undercuts the boiler's 10 for the whole load of 5."""
    m = pyo.ConcreteModel()
    m.hub, m.operator = eq.Leader(), eq.Agent()
    m.hub.offer = pyo.Var(bounds=(0, 30))
    agents.add_heat_operator(
        m.operator,
        {},
        [1],
        nodes=[HeatNode(id="town")],
        generators=plant("town"),
        loads=[Load(id="homes", node="town", demand=5)],
        contracts=[Contract("hub", "heat", "buy", m.hub.offer, 8, "town")],
    )
    order = Contract("heat", "heat", "sell", m.hub.offer, m.operator.traded["hub", 1], firm=True)
    tariff = Contract("power", "power", "buy", 12)
    agents.add_energy_hub(m.hub, {}, [1], devices=[heat_pump("pump", 3)], contracts=[order, tariff])
    assert eq.solve(m).objective(m.hub) == approx((10 - 4) * 5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"nodes": {"power": "nowhere", "heat": "town"}}, "at node 'nowhere'"),
        ({"nodes": {"heat": "town"}}, "Name its node"),
        ({"devices": ["pump"]}, "cannot hold a str"),
        ({"devices": [Converter("still", "power", {"water": 1})]}, "no market, load or contract"),
        ({"loads": {"heat": {1: 5}}}, "no value in period 2"),
    ],
)
def test_a_faulty_hub_is_named_and_trades_nothing(arguments, cause):
    m = pyo.ConcreteModel()
    m.power, m.heat, m.hub = eq.Market(["town"], PERIODS), eq.Market(["town"], PERIODS), eq.Agent()
    usual = {"devices": [heat_pump("pump", 3)], "nodes": {"power": "town", "heat": "town"}}
    with pytest.raises(eq.InputError, match=cause):
        agents.add_energy_hub(
            m.hub, {"power": m.power, "heat": m.heat}, PERIODS, **usual | arguments
        )
    assert not m.power._sides and not m.heat._sides
