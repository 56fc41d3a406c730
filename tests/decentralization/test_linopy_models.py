"""A planner's linopy model as a market gives what linopy's own solver gives."""

import numpy as np
import pandas as pd
import pytest

import eqlib as eq

linopy, xr = pytest.importorskip("linopy"), pytest.importorskip("xarray")
PLANTS, HOURS = pd.Index(["big", "mid", "peak"], name="plant"), pd.RangeIndex(2, name="hour")
approx = pytest.approx


def dispatch(hours=(1, 1), curvature=0, sense="min", cap=100):
    """mid sets a price of 10. As a leader, big leaves 5 MW to mid, and sells 3 and 4 at 30."""
    m, cost = linopy.Model(), xr.DataArray([2, 10, 30], [PLANTS])
    p, hours = (
        m.add_variables(0, coords=[PLANTS, HOURS], name="p"),
        xr.DataArray(list(hours), [HOURS]),
    )
    m.add_constraints(-2 * p >= xr.DataArray([-12, -10, -20], [PLANTS]), name="size")
    m.add_constraints(-p.sum("plant") == xr.DataArray([-8, -9], [HOURS]), name="balance")
    m.add_constraints(p.loc[["big", "mid"]].sum() <= cap, name="fuel")
    total = (p * cost * hours).sum()
    if curvature:
        total = total + (p * p * (curvature * hours)).sum()
    m.add_objective(total if sense == "min" else -1 * total, sense=sense)
    return m


def plant(variable):
    return variable.coords["plant"]


@pytest.mark.parametrize(
    "options",
    [{"hours": (2, 5)}, {"sense": "max", "cap": 14.5, "hours": (1, 1.1)}, {"curvature": 0.3}],
)
def test_values_and_duals_are_those_of_linopys_solver(options):
    m, expected = dispatch(**options), dispatch(**options)
    expected.solve("highs", io_api="direct", log_to_console=False)
    hours = pd.Series(options.get("hours", (1, 1)), HOURS)
    game = eq.decentralize(m, "balance", plant, weights=hours)
    result = eq.solve(game)
    assert m.status == "initialized"
    eq.write_back(result, m)
    assert m.objective.value == approx(expected.objective.value)
    assert m.solution.p.values == approx(expected.solution.p.values, abs=1e-4)
    for name in m.constraints:
        assert m.dual[name].values == approx(expected.dual[name].values, abs=1e-4)
    paid = result[game.balance.price].to_numpy() * hours.to_numpy()
    assert paid == approx(abs(expected.dual.balance.values), abs=1e-4)


def test_a_leader_and_owners_from_a_table():
    owners = {"p": pd.Series(["Acme", "fringe", "fringe"], PLANTS)}
    game = eq.decentralize(m := dispatch(), [m.constraints["balance"]], owners, ["Acme"])
    result = eq.solve(game)
    assert result.objective(game.leader["Acme"]) == approx(196)
    assert game.leader["Acme"].p["big", 1].value == approx(4)
    assert str(game).endswith("Shared constraints: fuel")


def test_a_leader_pays_for_what_it_uses_of_a_shared_row():
    """Peak sets the price at 30, so a permit is worth 20 to mid, and big keeps 8 on 10 units."""
    m = dispatch(cap=12)
    m.add_constraints(m["p"].loc["big"] == 5, name="held")
    game = eq.decentralize(m, "balance", lambda v: v.index()[0], "big")
    assert eq.solve(game).objective(game.leader["big"]) == approx(80)


def test_masks_scalars_constants_and_integers():
    m = dispatch()
    unit = m.add_variables(0, 3, [HOURS], "unit", mask=xr.DataArray([False, True], [HOURS]))
    on, one = m.add_variables(binary=True, name="on"), m.add_variables(1, 1, name="one")
    m.add_constraints(unit.loc[[1]] - 2 * on <= 0, name="running")
    m.constraints["balance"].update(lhs=-m["p"].sum("plant") - unit.fillna(0) - one)
    m.objective += 3 * on + 7 * one
    game = eq.decentralize(m, "balance", {"p": plant, "unit": "new", "on": "new"})
    eq.write_back(eq.pricing(game), m)
    assert m.objective.value == approx(2 * 12 + 10 + 3 + 7)
    assert np.isnan(m.solution.unit[0]) and m.solution.unit[1] == approx(2)


def test_faults_are_named():
    with pytest.raises(eq.ModelError, match=r"'p\[big,0\]'.* have no owner.*KeyError"):
        eq.decentralize(dispatch(), "balance", lambda v: v.coords["firm"])
    with pytest.raises(eq.ModelError, match="'bus' is no active constraint"):
        eq.decentralize(dispatch(), "bus", plant)
    (m := dispatch()).add_constraints(0 * m["p"].sum() == 0, name="heat")
    with pytest.raises(eq.ModelError, match="Nobody trades in the market 'heat'"):
        eq.decentralize(m, ["balance", "heat"], plant)
    (endless := dispatch()).add_constraints(np.inf * endless["p"].sum("plant") <= 1, name="loss")
    with pytest.raises(eq.ModelError, match=r"'loss\[0\]' has a coefficient that is not finite"):
        eq.decentralize(endless, "balance", plant)
    with pytest.raises(eq.InputError, match="not made from this model"):
        eq.write_back(eq.solve(eq.decentralize(dispatch(), "balance", plant)), m)
    big, mid = (m["p"].sel(plant=name, drop=True) for name in ("big", "mid"))
    m.add_objective((big * mid).sum(), overwrite=True)
    with pytest.raises(eq.ModelError, match=r"joins 'p\[big,0\]', 'p\[mid,0\]'"):
        eq.decentralize(m, "balance", plant)
