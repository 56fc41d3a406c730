"""A planner's Pyomo model as a market gives what the planner's own solver gives."""

import io

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest

import eqlib as eq

COST, SIZE = {"big": 2, "mid": 10, "peak": 30}, {"big": 6, "mid": 5, "peak": 10}
approx = pytest.approx


def dispatch(weight=1, balance=lambda made, wanted: made == wanted, sense=pyo.minimize):
    """mid sets a price of 10. As a leader, big leaves 5 MW to mid, and sells 3 and 4 at 30."""
    m = pyo.ConcreteModel()
    m.demand = pyo.Param([0, 1], initialize={0: 8, 1: 9}, mutable=True)
    m.size = pyo.Param(list(SIZE), initialize=SIZE, mutable=True)
    m.p = pyo.Var(list(COST), [0, 1], bounds=lambda m, g, _: (0, m.size[g]))
    m.balance = pyo.Constraint([0, 1], rule=lambda m, t: balance(sum(m.p[:, t]), m.demand[t]))
    m.fuel = pyo.Constraint(expr=sum(m.p["mid", :]) + sum(m.p["peak", :]) <= 100)
    m.spent = pyo.Expression(expr=sum(COST[g] * m.p[g, t] for g, t in m.p))
    m.cost = pyo.Objective(expr=sense * weight * m.spent, sense=sense)
    return m


def plant(variable):
    return variable.index()[0]


def printed(model):
    model.pprint(text := io.StringIO())
    return text.getvalue()


def highs(model):
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(model))
    return model


@pytest.mark.parametrize(
    "balance",
    [
        lambda made, wanted: made == wanted,
        lambda made, wanted: wanted - made == 0,
        lambda made, wanted: made >= wanted,
        lambda made, wanted: wanted - made <= 0,
    ],
)
@pytest.mark.parametrize(("weight", "sense"), [(1, pyo.minimize), (730, pyo.maximize)])
def test_prices_profits_and_duals_however_it_is_written(balance, weight, sense):
    m = dispatch(weight, balance, sense)
    before, expected = printed(m), highs(dispatch(weight, balance, sense))
    game = eq.decentralize(m, [m.balance], plant, weights=weight)
    result = eq.solve(game)
    assert result[game.balance.price].tolist() == approx([10, 10])
    assert result.objective(game.agent["big"]) == approx(96 * weight)
    assert result[game.spent] == approx(74)
    assert printed(m) == before
    eq.write_back(result, m)
    assert pyo.value(m.cost) == approx(pyo.value(expected.cost))
    assert [m.dual[m.balance[t]] for t in (0, 1)] == approx(
        [expected.dual[expected.balance[t]] for t in (0, 1)]
    )


def test_a_leader_withholds():
    game = eq.decentralize(dispatch(3), "balance", plant, "big", weights={"balance": [3, 3]})
    result = eq.solve(game)
    assert result[game.leader["big"].p].tolist() == approx([3, 4])
    assert result[game.balance.price].tolist() == approx([30, 30])
    assert result.objective(game.leader["big"]) == approx(3 * 196)
    assert str(game).splitlines() == [
        "Markets: balance (2)",
        "leader[big] owns p (2)",
        "agent[mid] owns p (2)",
        "agent[peak] owns p (2)",
        "Shared constraints: fuel",
    ]


@pytest.mark.parametrize("written", [lambda used: used <= 12, lambda used: 12 - used >= 0])
def test_a_leader_pays_for_what_it_uses_of_a_shared_row(written):
    """Peak sets the price at 30, so a permit is worth 20 to mid, and big keeps 8 on 12 units."""
    m = dispatch()
    m.cap = pyo.Constraint(expr=written(sum(m.p["big", :]) + sum(m.p["mid", :])))
    m.least = pyo.Constraint([0, 1], rule=lambda m, t: m.p["big", t] == 5)
    game = eq.decentralize(m, m.balance, plant, ["big"])
    result = eq.solve(game)
    assert result.objective(game.leader["big"]) == approx((30 - 20 - 2) * 10)
    assert len(game.leader["big"].least) == 2


def test_the_game_has_its_own_params_and_takes_further_statements():
    m = dispatch()
    game = eq.decentralize(m, m.balance, {m.p: plant}).clone()
    game.demand[0], game.size["mid"] = 4, 1
    assert eq.solve(game)[game.balance.price].tolist() == approx([2, 30])
    assert m.demand[0].value == 8
    assert "balance" in str(eq.kkt(game))
    # At a slope of 10, big sells until 30 - 10 q = 2.
    game.balance.anticipate(game.agent["big"], 10)
    assert eq.solve(game)[game.agent["big"].p].tolist() == approx([2.8, 2.8])


def test_an_owner_may_be_made_risk_averse():
    """In the worse of two scenarios capacity earns nothing, so none is built."""
    m = pyo.ConcreteModel()
    m.built, m.made = pyo.Var(bounds=(0, 5)), pyo.Var([0, 1], bounds=(0, None))
    m.bought = pyo.Var([0, 1], bounds=(0, None))
    m.limit = pyo.Constraint([0, 1], rule=lambda m, s: m.made[s] <= m.built)
    m.balance = pyo.Constraint([0, 1], rule=lambda m, s: m.made[s] + m.bought[s] == 10)
    m.cost = pyo.Objective(expr=10 * m.built + 0.5 * (2 * m.bought[0] + 50 * m.bought[1]))
    owners = {"built": "firm", "made": "firm", "bought": "imports"}
    game = eq.decentralize(m, m.balance, owners, weights=0.5)
    firm, price = game.agent["firm"], game.balance.price
    assert eq.solve(game)[firm.built] == approx(5)
    firm.risk = pyo.Block()
    profits = [price[s] * firm.made[s] - firm.cost for s in (0, 1)]
    firm.profit.expr = eq.cvar(firm.risk, profits, tail=0.5)
    assert eq.solve(game)[firm.built] == approx(0, abs=1e-7)


def test_blocks_integers_and_pricing():
    """The peaker's mean cost at full output, 30, is the convex hull price."""
    m = pyo.ConcreteModel()
    m.unit = pyo.Block(["base", "peak"])
    for unit, start, cost in zip(m.unit.values(), (0, 500), (10, 20), strict=True):
        unit.on, unit.q = pyo.Var(domain=pyo.Binary), pyo.Var(domain=pyo.NonNegativeReals)
        unit.limit = pyo.Constraint(expr=unit.q <= 50 * unit.on)
        unit.cost = pyo.Expression(expr=start * unit.on + cost * unit.q)
    m.balance = pyo.Constraint(expr=sum(m.unit[:].q) == 70)
    m.cost = pyo.Objective(expr=sum(m.unit[:].cost))
    game = eq.decentralize(m, m.balance, lambda v: v.parent_block().index())
    with pytest.raises(eq.InputError, match=r"eq\.pricing"):
        eq.write_back(eq.solve(game), m)
    eq.write_back(priced := eq.pricing(game), m)
    assert priced.uplift[game.agent["peak"]] == approx(300)
    assert (m.unit["peak"].q.value, m.dual[m.balance]) == approx((20, 30))
    assert game.agent["peak"].unit["peak"].on.value == 1


def test_curved_terms_piecewise_costs_and_fixed_quantities():
    """The marginal utility 60 / q meets the second slope, 5, at 12. The wind makes 2 of that."""
    m = pyo.ConcreteModel()
    m.made, m.cost, m.used = pyo.Var(bounds=(0, 20)), pyo.Var(), pyo.Var(bounds=(0.1, 50))
    m.wind, m.spare = pyo.Var(), pyo.Var()
    m.wind.fix(2)
    points = {"pw_pts": [0, 4, 20], "f_rule": [0, 4, 84]}
    m.curve = pyo.Piecewise(m.cost, m.made, pw_constr_type="EQ", **points)
    m.balance = pyo.Constraint(expr=m.used == m.made + m.wind)
    m.welfare = pyo.Objective(expr=(120 * pyo.log(m.used) - 2 * m.cost) / 2, sense=pyo.maximize)
    owners = {"made": "firm", "cost": "firm", "used": "town", "wind": "farm"}
    game = eq.decentralize(m, m.balance, owners)
    eq.write_back(result := eq.solve(game), m)
    assert (result[game.balance.price], m.used.value) == approx((5, 12), rel=1e-5)
    assert result.objective(game.agent["farm"]) == approx(10, rel=1e-5)


def random_planner(seed):
    rng, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.hours, size = dict(enumerate(rng.uniform(0.5, 900, 3))), rng.uniform(2, 9, 5)
    m.x = pyo.Var(range(5), range(3), bounds=(0, 50))
    m.size = pyo.Constraint(range(4), range(3), rule=lambda m, g, t: m.x[g, t] <= size[g])
    m.ramp = pyo.Constraint(range(4), rule=lambda m, g: (-1, m.x[g, 0] - m.x[g, 1], 1.5))
    m.cap = pyo.Constraint(expr=rng.uniform(9, 20) >= sum(rng.uniform() * m.x[k] for k in m.size))
    m.balance = pyo.Constraint(range(3), rule=lambda m, t: sum(m.x[:, t]) == rng.uniform(8, 20))
    costs = (m.hours[t] * (10 * g + rng.uniform(1, 9)) * m.x[g, t] for g, t in m.x)
    m.cost = pyo.Objective(expr=sum(costs))
    return m


@pytest.mark.parametrize("seed", range(5))
def test_random_planners_get_their_solvers_values_and_duals(seed):
    m, expected = random_planner(seed), highs(random_planner(seed))
    owner = dict(enumerate(np.random.default_rng(seed).choice(list("abc"), 5)))
    game = eq.decentralize(m, m.balance, lambda v: owner[plant(v)], weights=m.hours)
    eq.write_back(eq.solve(game), m)
    assert m.x.extract_values() == approx(expected.x.extract_values(), abs=1e-6)
    for row in expected.component_data_objects(pyo.Constraint):
        assert m.dual[m.find_component(row)] == approx(expected.dual[row], abs=1e-4)
    assert game.balance.price[1].value * m.hours[1] == approx(expected.dual[expected.balance[1]])


def test_faults_are_named():
    def refused(words, m, markets="balance", owner=plant, *leaders, **options):
        with pytest.raises(eq.ModelError, match=words):
            eq.decentralize(m, markets, owner, leaders, **options)

    refused(
        r"'p\[peak,0\]' and|'p\[peak,0\]', .* have no owner",
        dispatch(),
        owner=lambda v: {"big": 1, "mid": 2}[plant(v)],
    )
    refused("'balanse' is no active constraint.*'balance', 'fuel'", dispatch(), "balanse")
    refused("'bog' owns no variable.*'big'", dispatch(), "balance", plant, "bog")
    refused("weight of market 'balance' at 1 is 0", dispatch(), weights=[1, 0])
    refused("give nothing at 1", dispatch(), weights={0: 1})
    refused("not a str", dispatch(), owner="big")
    refused("a Pyomo or a linopy model", "model.lp")
    refused("game already", eq.decentralize(dispatch(), "balance", plant))
    m = dispatch()
    m.cost.expr += m.p["big", 0] * m.p["mid", 1]
    refused(r"objective joins 'p\[big,0\]', 'p\[mid,1\]', of the owners 'big', 'mid'", m)
    m = dispatch()
    m.heat = pyo.Constraint(expr=m.p["big", 0] == 1)
    m.p["big", 0].fix(1)
    refused("Nobody trades in the market 'heat'", m, ["balance", "heat"])
    m.band = pyo.Constraint(expr=(1, m.p["big", 1], 2))
    refused("'band' must be an equation", m, "band")
    game = eq.decentralize(dispatch(), "balance", plant)
    with pytest.raises(eq.InputError, match="not made from this model"):
        eq.write_back(eq.solve(game), m)
    assert m.p["mid", 0].value is None


def oemof_system(solph):
    """Coal makes up to 60 MW at 20, and gas 30 MW at 50. Demand is 70 and 80, and wind 20 and 0."""
    hours = pd.date_range("2030-01-01", periods=3, freq="2h")
    system, power = solph.EnergySystem(timeindex=hours, infer_last_interval=False), solph.Bus("el")
    system.add(power)
    for name, size, cost in ("coal", 60, 20), ("gas", 30, 50), ("oil", 99, 90):
        flow = solph.Flow(nominal_capacity=size, variable_costs=cost)
        system.add(solph.components.Source(name, outputs={power: flow}))
    wind, town = (solph.Flow(nominal_capacity=10, fix=shape) for shape in ([2, 0], [7, 8]))
    system.add(solph.components.Source("wind", outputs={power: wind}))
    system.add(solph.components.Sink("town", inputs={power: town}))
    return system, power


def test_a_model_of_oemof():
    solph = pytest.importorskip("oemof.solph")

    def owner(variable):
        parts = variable.index() if type(variable.index()) is tuple else [variable.index()]
        return next(k.label for k in parts if not isinstance(k, solph.Bus))

    system, power = oemof_system(solph)
    m = solph.Model(system)
    game = eq.decentralize(m, m.BusBlock.balance, owner, ["coal"], weights=2)
    # Coal sells 50 at the cost of gas, and then 50 at that of oil.
    assert eq.solve(game).objective(game.leader["coal"]) == approx(2 * (30 * 50 + 70 * 50))

    flows = {
        k: {power: solph.Flow(nominal_capacity=solph.Investment())} for k in ("inputs", "outputs")
    }
    size = solph.Investment(ep_costs=8)
    system.add(
        solph.components.GenericStorage("battery", nominal_capacity=size, loss_rate=0.01, **flows)
    )
    m = solph.Model(system)
    game = eq.decentralize(m, m.BusBlock.balance, owner, weights=2)
    eq.write_back(result := eq.solve(game), m)
    cost = pyo.value(m.objective)
    assert result.objective(game.agent["battery"]) == approx(0, abs=1e-6)
    pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m))
    assert cost == approx(pyo.value(m.objective))
