"""`sell` and `buy`, and results on the user's own sets."""

import pickle

import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx

import eqlib as eq

COST, DEMAND, LENGTH = {"coal": 10, "gas": 20}, {1: 10, 2: 30}, {1: 2, 2: 5}


def two_plants():
    """Marginal costs are cost + q, so the price is 15 + demand / 2."""
    m = pyo.ConcreteModel()
    m.hours, m.tax = pyo.Set(initialize=list(DEMAND)), pyo.Param(initialize=0, mutable=True)
    m.power, m.firm = eq.Market(m.hours), eq.Agent(list(COST))
    for name, firm in m.firm.items():
        q = firm.output = pyo.Var(m.hours)
        firm.limit = pyo.Constraint(m.hours, rule=lambda f, t: f.output[t] <= 100)
        firm.cost = pyo.Expression(
            m.hours, rule=lambda f, t, c=COST[name]: (c + m.tax + f.output[t] / 2) * f.output[t]
        )
        cost = sum(LENGTH[t] * firm.cost[t] for t in m.hours)
        firm.profit = pyo.Objective(expr=m.power.sell(q, LENGTH) - cost, sense=pyo.maximize)
    m.bill = m.power.buy(DEMAND, LENGTH)
    return m


def test_trades_are_paid_by_weight_and_clear_without_clears():
    m = two_plants()
    result = eq.solve(m)
    assert result[m.power].to_dict() == approx({1: 20, 2: 30})
    assert result[m.bill] == approx(2 * 20 * 10 + 5 * 30 * 30)
    assert result.objective(m.firm["coal"]) == approx(2 * 10**2 / 2 + 5 * 20**2 / 2)
    assert eq.cross_check(m.clone()).agrees


def test_a_seller_with_market_power():
    m = two_plants()
    m.power.anticipate(m.firm, 1)  # price = cost + 2 q
    assert eq.solve(m)[m.power.price].to_dict() == approx({1: 25, 2: 45})


def test_a_trade_at_some_indices_joins_a_cleared_market():
    m = two_plants()
    m.power.clears(supply=0, demand=4)
    m.wind = eq.Agent()
    m.wind.output = pyo.Var([2], bounds=(0, 14))
    m.wind.profit = pyo.Objective(expr=m.power.sell(m.wind.output), sense=pyo.maximize)
    assert eq.solve(m)[m.power].to_dict() == approx({1: 22, 2: 25})


def test_a_trade_stated_twice_or_off_the_market_is_refused():
    m = two_plants()
    coal, gas = (firm.output for firm in m.firm.values())
    with pytest.raises(eq.ModelError, match="already counts"):
        m.power.sell(coal)
    with pytest.raises(eq.ModelError, match="already counts"):
        m.power.clears(supply=lambda t: coal[t] + gas[t], demand=0)
    with pytest.raises(eq.ModelError, match="entry at 3"):
        m.power.buy({3: 1.0})
    with pytest.raises(eq.ModelError, match="weight has no entry at 2"):
        m.power.buy(5, {1: 1.0})
    assert eq.solve(m)[m.power].to_dict() == approx({1: 20, 2: 30})


def test_a_result_keeps_its_values_and_its_parameters():
    m = two_plants()
    first, coal = eq.solve(m), m.firm["coal"]
    m.tax = 7
    coal.output[1].fix(0)
    second = eq.solve(m)
    expected = pd.Series([150.0, 400.0], pd.Index([1, 2], name="hours"), name="firm[coal].cost")
    pd.testing.assert_series_equal(first[coal.cost], expected)
    assert second[coal.cost].tolist() == approx([0, 540])
    assert first[{"share": coal.output[2] / 30, "none": 0}].to_dict() == approx(
        {"share": 2 / 3, "none": 0}
    )
    assert pd.isna(second[1 / coal.output[1]])


def test_slices_duals_and_tables_use_the_sets():
    m = two_plants()
    m.firm["coal"].limit[2].set_value(m.firm["coal"].output[2] <= 15)
    result = eq.solve(m)
    outputs = result[m.firm[:].output].unstack("hours")
    assert outputs.index.name == "firm" and outputs.loc["gas", 2] == approx(15)
    duals = result.dual(m.firm["coal"].limit)
    assert duals == approx({1: 0, 2: 5 * (35 - 25)}, abs=1e-6) and duals.idxmax() == 2
    assert pickle.loads(pickle.dumps(duals)) == duals == result[m.firm["coal"].limit].to_dict()
    assert pd.DataFrame({"dual": duals}).dual[2] == pd.Series(duals)[2] == approx(50)
    table = result.table()
    assert list(table) == ["kind", "name", "hours", "firm", "value"]
    assert table.query("kind == 'dual' and firm == 'coal' and hours == 2").value.item() == approx(
        50
    )
    assert table.query("kind == 'objective'").value.tolist() == approx([100 + 1312.5, 562.5])
    pytest.importorskip("xarray")
    data = result.to_xarray()
    assert data["firm.output"].dims == ("firm", "hours")
    assert (data["firm.output"] * data["power.price"]).sum().item() == approx(200 + 35 * 30)


def test_what_a_result_does_not_hold_is_named():
    m = two_plants()
    result = eq.solve(m)
    for stranger in (two_plants().power, m.firm["gas"], "power"):
        with pytest.raises(eq.ModelError, match=r"not a variable of|A result holds"):
            result[stranger]
