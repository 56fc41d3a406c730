"""A rolling horizon and unlinked hours, against SciPy's optimisers and closed forms."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, minimize

import eqlib as eq
from eqsolvers.mcp import batches

POWER, WEAR = 8, 0.05


def store_market(demand, size=20, period_first=False):
    """A plant whose marginal cost is its output, and a store that starts empty."""
    m = pyo.ConcreteModel()
    T = m.T = pyo.RangeSet(len(demand))
    m.power, m.plant, m.store = eq.Market(T), eq.Agent(), eq.Agent()
    price = m.power.price
    m.plant.q = pyo.Var(T, [1]) if period_first else pyo.Var([1], T)
    q = {t: m.plant.q[(t, 1) if period_first else (1, t)] for t in T}
    m.plant.profit = pyo.Objective(
        expr=sum(price[t] * q[t] - q[t] ** 2 / 2 for t in T), sense=pyo.maximize
    )
    sold = m.store.sold = pyo.Var(T, bounds=(-POWER, POWER))
    level = m.store.level = pyo.Var(T, bounds=(0, size))
    m.store.balance = pyo.Constraint(
        T, rule=lambda _, t: level[t] == (level[t - 1] if t > 1 else 0) - sold[t]
    )
    m.store.profit = pyo.Objective(
        expr=sum(price[t] * sold[t] - WEAR * sold[t] ** 2 for t in T), sense=pyo.maximize
    )
    m.power.clears(supply=lambda t: q[t] + sold[t], demand=lambda t: demand[t - 1])
    return m


def rolled_by_hand(demand, horizon, overlap, size):
    level, prices, first = 0.0, [], 0
    while first < len(demand):
        d = demand[first : first + horizon]
        sold = minimize(
            lambda s, d=d: ((d - s) ** 2).sum() / 2 + WEAR * s @ s,
            np.zeros(len(d)),
            jac=lambda s, d=d: s - d + 2 * WEAR * s,
            bounds=[(-POWER, POWER)] * len(d),
            constraints=LinearConstraint(np.tri(len(d)), level - size, level),
            tol=1e-12,
        ).x
        kept = len(d) if first + horizon >= len(demand) else horizon - overlap
        prices += list(d - sold)[:kept]
        level, first = level - sold[:kept].sum(), first + kept
    return prices


def daily(hours, seed=0):
    noise = np.random.default_rng(seed).uniform(-5, 5, hours)
    return 40 - 15 * np.cos(np.arange(hours) * np.pi / 3) + noise


@pytest.mark.parametrize(
    ("horizon", "overlap", "size", "executor"),
    [
        (5, 2, 20, "serial"),
        (3, 1, 12, "threads"),
        # This store is seldom empty or full, so few speculated windows start from the true past.
        pytest.param(6, 4, 500, "threads", marks=pytest.mark.thorough),
        pytest.param(4, 2, 20, 2, marks=pytest.mark.thorough),
    ],
)
def test_prices_are_those_of_a_planner_who_rolls(horizon, overlap, size, executor):
    demand = daily(41) + np.arange(41) * (size > 100) * 3
    m = store_market(demand, size, period_first=horizon == 5)
    with ThreadPoolExecutor(2) as threads:
        where = threads if executor == "threads" else executor
        result = eq.solve_rolling(m, m.T, horizon, overlap, executor=where)
    assert result.solved and result.certificate.scope == "local"
    expected = rolled_by_hand(demand, horizon, overlap, size)
    assert list(result[m.power]) == pytest.approx(expected, abs=1e-4)


def test_a_rolling_result_does_not_pass_for_the_whole_games_equilibrium():
    m = store_market(daily(12))
    result = eq.solve_rolling(m, range(1, 13), 2)
    assert "window by window" in str(result)
    assert eq.certify(m).gains[m.store] > 1
    assert eq.solve_rolling(m, m.T, 12).solved and eq.certify(m).ok


def test_what_no_window_can_decide_is_refused_by_name():
    m = store_market(daily(12))
    m.store.cycle = pyo.Constraint(expr=m.store.level[12] == m.store.level[1])
    with pytest.raises(eq.ModelError, match=r"'store.cycle' joins periods that are 11 apart"):
        eq.solve_rolling(m, m.T, 4)
    m.store.cycle.deactivate()
    m.store.size = pyo.Var(bounds=(0, 9), initialize=9)
    m.store.fits = pyo.Constraint(m.T, rule=lambda a, t: a.level[t] <= a.size)
    with pytest.raises(eq.ModelError, match=r"'store.size' belongs to no period"):
        eq.solve_rolling(m, m.T, 4)
    m.store.size.fix()
    with pytest.raises(eq.InputError, match="overlap"):
        eq.solve_rolling(m, m.T, 4, 4)
    m.store.profit.expr -= (m.store.sold[4] - m.store.sold[5]) ** 2
    with pytest.raises(eq.ModelError, match=r"joins 'store.sold\[4\]' with 'store.sold\[5\]'"):
        eq.solve_rolling(m, m.T, 4)


def test_a_window_that_the_past_has_made_infeasible_proves_nothing_of_the_game():
    m = store_market(daily(6))
    m.store.level[4].setlb(2 * POWER)
    result = eq.solve_rolling(m, m.T, 3)
    assert (result.status, result.exists) == ("failed", None)
    assert "from period 4 to 6" in result.message and m.power.price[1].value is None
    assert eq.solve_rolling(m, m.T, 3, 2).solved


def unlinked(demand, capacity=100):
    m, T = pyo.ConcreteModel(), range(len(demand))
    m.power, m.plant = eq.Market(T), eq.Agent()
    q = m.plant.q = pyo.Var(T, bounds=(0, capacity))
    profit = sum((m.power.price[t] - 10) * q[t] - q[t] ** 2 for t in T)
    m.plant.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.power.clears(supply=q, demand=dict(enumerate(demand)))
    return m


class Counting(ThreadPoolExecutor):
    calls = 0

    def submit(self, *arguments):
        self.calls += 1
        return super().submit(*arguments)


def test_unlinked_hours_are_solved_side_by_side(monkeypatch):
    monkeypatch.setattr(batches, "_BATCH_UNKNOWNS", 20)
    demand = daily(50)
    with Counting(2) as pool:
        for executor in (None, "serial", pool):
            result = eq.solve(m := unlinked(demand), executor=executor)
            assert list(result[m.power]) == pytest.approx(10 + 2 * demand, rel=1e-12)
    assert pool.calls == 5
    demand[37] = 101
    result = eq.solve(unlinked(demand))
    assert result.status == "infeasible" and "power[37]" in result.message


@pytest.mark.thorough
def test_a_pypsa_network_rolls_as_pypsa_rolls_it(tmp_path):
    pypsa = pytest.importorskip("pypsa")
    from eqlib.study import Request
    from eqmodels.studies.nodal_market import STUDY

    network = pypsa.Network(snapshots=range(10))
    network.add("Bus", "town")
    network.add("Generator", "plant", bus="town", p_nom=99, marginal_cost_quadratic=0.5)
    network.add("Load", "homes", bus="town", p_set=daily(10))
    store = {"p_nom": POWER, "max_hours": 2, "efficiency_store": 0.9}
    network.add("StorageUnit", "battery", bus="town", **store)
    network.export_to_netcdf(path := tmp_path / "town.nc")
    found = STUDY.run(Request(path, settings={"horizon": 6, "overlap": 2}))
    network.optimize.optimize_with_rolling_horizon(horizon=6, overlap=2, log_to_console=False)
    assert found.certified and "planner_total_cost" not in found.figures
    expected = network.buses_t.marginal_price.town.tolist()
    assert found.tables["prices"].price.tolist() == pytest.approx(expected, abs=1e-3)
    with pytest.raises(eq.InputError, match="needs a longer horizon"):
        STUDY.run(Request(path, settings={"overlap": 2}))
