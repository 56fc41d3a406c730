"""Markets on PyPSA networks: their model, settings, integers, and screening."""

import json

import pandas as pd
import pyomo.environ as pyo
import pytest

import eqlib as eq
from case_helpers import eqlib, write_case

pypsa = pytest.importorskip("pypsa")
from eqmodels import from_pypsa, to_pypsa  # noqa: E402
from pypsa_networks import optimised, small  # noqa: E402

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
approx, thorough = pytest.approx, pytest.mark.thorough
LIMIT = """def extra_functionality(n, snapshots):
    p = n.model["Generator-p"].sel(name=["coal 1", "lignite"])
    n.model.add_constraints(p.sum("name") <= {}, name="dust")
"""


def test_the_model_has_the_names_of_the_manual_and_takes_a_further_agent():
    """The line lets 20 MW of wind in. A store of 10 MWh buys at 20, and sells at 70."""
    n = small()
    n.add("Bus", "coast")
    n.add("Generator", "wind", bus="coast", p_nom=50)
    n.add("Line", "cable", bus0="coast", bus1="town", x=1, s_nom=20)
    n.add("StorageUnit", "pump", bus="town", p_nom=4, owner="Acme")
    m = from_pypsa(n).clone()
    new = m.new = eq.Agent()
    new.stored = pyo.Var(bounds=(0, 5))
    sales = {1: -new.stored, 2: new.stored}
    revenue = sum(m.market.price["town", t] * sales[t] for t in m.case.periods)
    new.profit = pyo.Objective(expr=revenue, sense=pyo.maximize)
    m.market.include(supply=lambda bus, t: sales[t] if bus == "town" else 0)
    result, acme = eq.solve(m), m.firm["Acme"]
    assert result.objective(new) == approx(5 * 50)
    stored = acme.charge["pump", 1], acme.level["pump", 1], acme.discharge["pump", 2]
    assert [one.value for one in stored] == approx([4, 4, 4])
    assert m.firm["peaker"].output["peaker", 2].value == approx(130 - 20 - 100 - 4 - 5)
    assert m.grid.network.flow["cable", 1].value == approx(20)
    to_pypsa(result, n, assign_all_duals=True)
    assert n.lines_t.mu_upper["cable"].tolist() == approx([-20, -70])
    to_pypsa(result, n)
    assert n.lines_t.mu_upper.empty


@thorough
@pytest.mark.parametrize(
    "settings",
    [
        {"periods": 1, "cost_weight": 3},
        {"period_hours": 2, "emissions_cap": 250},
        {"emissions_floor": 185, "energy_weight": 1.5},
        {"emissions_cap": 120, "strategic": "coal 1", "price_cap": 200},
    ],
)
def test_settings_mean_what_they_do_for_tables(settings):
    n = small()
    n.add("Carrier", ["coal", "gas"], co2_emissions=[1, 0.1])
    n.generators["carrier"] = ["coal", "gas"]
    n.generators.loc["coal 1", "ramp_limit_up"] = 0.15
    n.add("GlobalConstraint", "cap", sense="<=", constant=1000)
    models = from_pypsa(n, **settings), from_pypsa(n, **settings, **{"power_loads.*.share": 1})
    ours, theirs = map(eq.solve, models)
    costs = [sum(pyo.value(k.cost) for k in (*m.firm.values(), *m.leader.values())) for m in models]
    assert ours.solved and costs[0] == approx(costs[1])
    assert ours.objective(models[0].leader) == approx(theirs.objective(models[1].leader))


def lumpy(start_up_cost):
    n = small()
    columns = ["committable", "p_min_pu", "start_up_cost", "up_time_before"]
    n.generators.loc["peaker", columns] = True, 0.1, start_up_cost, 0
    return n


@thorough
def test_a_commitment_with_an_equilibrium_is_solved():
    assert eq.solve(from_pypsa(lumpy(0))).solved
    assert eq.solve(from_pypsa(lumpy(500), linearized_unit_commitment=True)).solved


def test_a_commitment_without_an_equilibrium_is_priced(tmp_path):
    """The start adds 5 to the price of the peaker's 100 MW, of which 70 go unsold."""
    lumpy(500).export_to_netcdf(tmp_path / "n.nc")
    run = eqlib("run", tmp_path / "n.nc", "--json", "--out", tmp_path / "out")
    found = json.loads(run.out)
    assert (run.code, found["certified"]) == (1, False)
    expected = {"total_cost": 20 * 160 + 70 * 30 + 500, "highest_price": 75, "uplift": 350}
    assert {name: found["figures"][name] for name in expected} == approx(expected)
    assert pd.read_csv(tmp_path / "out/uplift.csv", index_col=0).uplift["peaker"] == approx(350)


@thorough
@pytest.mark.parametrize("kind", ["modular", "maintenance", "concave"])
def test_integers_give_pypsas_dispatch(kind):
    n = small()
    stated = {
        "modular": {"p_nom_extendable": True, "p_nom_mod": 25, "capital_cost": 30},
        "maintenance": {"p_nom": 50, "maintainable": True, "maintenance_duration": 1},
        "concave": {"p_nom": 80, "marginal_cost": {0: 90, 0.25: 90, 1: 10}},
    }
    n.add("Generator", "new", bus="town", **stated[kind])
    expected, result = optimised(n), eq.solve(m := from_pypsa(n))
    to_pypsa(result if result.solved else eq.pricing(m), n)
    assert n.objective == approx(expected.objective)
    assert n.generators.p_nom_opt.tolist() == approx(expected.generators.p_nom_opt.tolist())


@thorough
def test_screening_with_investment_periods_and_a_constraint_of_ones_own(tmp_path):
    """Coal and lignite share 50 MW, so the peaker's 70 less lignite's 30 is the price of a permit.

    Coal keeps 10 on each MW. By making 30 it leaves lignite at its capacity and the permit free,
    and keeps 50 on each. In the second hour it is pivotal for 10 MW, at the cap of 1000.
    """
    n = small()
    n.add("Generator", "lignite", bus="town", p_nom=20, marginal_cost=30)
    n.investment_periods = [2030, 2040]
    n.investment_period_weightings["objective"] = [3.0, 2.0]
    n.export_to_netcdf(network := tmp_path / "n.nc")
    (script := tmp_path / "limits.py").write_text(LIMIT.format(50))
    options = "--set", f"extra_functionality={script}", "--owner", "coal 1", "--workers", 1
    run = eqlib("screen", network, *options, "--json", "--out", tmp_path / "out")
    (row,) = json.loads(run.out)["rows"]
    assert row["strategic_profit"] == approx((3 + 2) * (30 * 50 + 10 * 980))
    assert row["proof"] == "proved"
    script.write_text(LIMIT.format(60))
    assert "limits.py" in eqlib("screen", network, *options, "--out", tmp_path / "out").err


@thorough
def test_a_script_runs_only_when_it_is_asked_for_and_its_faults_are_told(tmp_path):
    case = write_case(tmp_path / "case", "nodal-market", '[settings]\ngrid = "n.nc"')
    small().export_to_netcdf(case / "n.nc")
    (case / "limits.py").write_text(LIMIT.format(50))
    for name, words in {
        "limits.py": "limits.py, line 2: KeyError",
        "limits.py:other": "defines no other(n, snapshots)",
        "absent.py": "there is no file absent.py",
        "limits": "must be FILE.py",
    }.items():
        assert words in eqlib("run", case, "--set", f"extra_functionality={name}").err
    asked = "--set", "extra_functionality=limits.py"
    assert (
        "needs a PyPSA network as it is" in eqlib("copy", case / "n.nc", tmp_path / "c", *asked).err
    )
    with (case / "case.toml").open("a") as manifest:
        manifest.write('extra_functionality = "limits.py"\n')
    assert "never runs code by itself" in eqlib("run", case).err


@thorough
def test_a_cases_own_rows_join_a_network(tmp_path):
    tables = {"generators": "id,node,p_max,cost wind,town,30,0"}
    case = write_case(tmp_path / "case", "nodal-market", '[settings]\ngrid = "n.nc"', **tables)
    small().export_to_netcdf(case / "n.nc")
    assert eqlib("run", case, "--json").figures["total_cost"] == approx(20 * 130)
    run = eqlib("run", case / "n.nc", "--set", "generators.peaker.cost=80", "--json")
    assert run.figures["total_cost"] == approx(20 * 160 + 80 * 30)


@thorough
def test_a_result_with_edited_cells_is_written_as_that_of_the_edited_network():
    n = small()
    n.add("Carrier", "coal", co2_emissions=1)
    n.add("Bus", "well", carrier="gas")
    n.add("Generator", "gas", bus="well", p_nom_extendable=True, capital_cost=1, marginal_cost=15)
    n.add("Link", "turbine", bus0="well", bus1="town", p_nom=40, efficiency=0.4)
    n.add("GlobalConstraint", "cap", sense="<=", constant=200)
    n.generators.loc["coal 1", "carrier"] = "coal"
    edited, before = n.copy(), n.copy()
    edited.links.loc["turbine", "efficiency"] = 0.5
    edited.generators.loc["peaker", "marginal_cost"] = 80
    edited.loads_t.p_set *= 1.5
    edited.snapshot_weightings[:] = 2.0
    edits = {"links.turbine.efficiency": 0.5, "generators.peaker.cost": 80, "period_hours": 2}
    to_pypsa(eq.solve(from_pypsa(n, **edits, **{"power_loads.*.share": 1.5})), n)
    expected = optimised(edited)
    for read in (
        lambda k: k.objective,
        lambda k: k.buses_t.marginal_price.town.values,
        lambda k: k.links_t.p1.values,
        lambda k: k.loads_t.p.values,
        lambda k: k.generators_t.p.sum().values,
        lambda k: k.generators.p_nom_opt.values,
        lambda k: k.global_constraints.mu.values,
    ):
        assert read(n) == approx(read(expected))
    assert n.loads_t.p_set.equals(before.loads_t.p_set) and n.links.efficiency["turbine"] == 0.4
