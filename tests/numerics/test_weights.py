"""Weights on objectives, periods and markets change neither the answer nor the effort."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import eqlib as eq

FIRMS, TOWNS, PERIODS = range(4), range(3), range(6)


def market(seed, weighted=(), cournot=True, curved=False, fault=None):
    """Firms build capacity, and ship to towns over roads that an operator lets.

    With `own`, each firm discounts at its own rate. It then builds nothing, so that its rate
    cannot change the equilibrium.
    """
    data, random = np.random.default_rng(seed), np.random.default_rng(seed + 1000)
    cost, freight = data.uniform(5, 30, 4), data.uniform(1, 9, (4, 3))
    choke, slope = data.uniform(60, 140, (3, 6)), data.uniform(0.5, 2, (3, 6))

    def weights(kind, *shape):
        return 10 ** random.uniform(-2, 2, shape) if kind in weighted else np.ones(shape)

    agent, row = weights("objectives", 5), weights("markets", 2, 3, 6)
    period = weights("periods", 6) * weights("own", 5, 6)
    m = pyo.ConcreteModel()
    m.gas, m.road = eq.Market(TOWNS, PERIODS), eq.Market(TOWNS, PERIODS, price_bounds=(0, None))
    m.firm, m.operator = eq.Agent(FIRMS), eq.Agent()
    for f, firm in m.firm.items():
        q = firm.sold = pyo.Var(TOWNS, PERIODS, bounds=(0, None))
        size = firm.size = pyo.Var(bounds=(0, None))
        if "own" in weighted or fault == "no building":
            size.fix(25)
        firm.limit = pyo.Constraint(PERIODS, rule=lambda a, t: sum(a.sold[:, t]) <= a.size)
        # The capacity is paid for in the first period, and earns in each what it would unweighted.
        profit = -20 * size
        for n, t in q:
            margin = m.gas.price[n, t] - m.road.price[n, t] - cost[f] - freight[f, n]
            rise = 0.01 * (1 + q[n, t]) ** 2.5 if curved else 0
            profit += period[f, t] * (margin * q[n, t] - rise)
        firm.profit = pyo.Objective(expr=agent[f] * profit, sense=pyo.maximize)
        if cournot and f < 2:
            m.gas.anticipate(firm, lambda n, t: slope[n, t] / row[0, n, t])
    let = m.operator.let = pyo.Var(TOWNS, PERIODS, bounds=(0, 40))
    rent = sum(period[4, t] * m.road.price[n, t] * let[n, t] for n, t in let)
    m.operator.rent = pyo.Objective(expr=agent[4] * rent, sense=pyo.maximize)

    def arriving(n, t):
        return sum(firm.sold[n, t] for firm in m.firm.values())

    def wanted(n, t):
        is_fixed = fault == "shortage" and (n, t) == (0, 0)
        return 50 if is_fixed else (choke[n, t] - m.gas.price[n, t]) / slope[n, t]

    m.gas.clears(
        supply=lambda n, t: row[0, n, t] * arriving(n, t),
        demand=lambda n, t: row[0, n, t] * wanted(n, t),
    )
    m.road.clears(
        supply=lambda n, t: row[1, n, t] * let[n, t],
        demand=lambda n, t: row[1, n, t] * arriving(n, t),
    )
    return m


KINDS = [("objectives",), ("periods",), ("markets",), ("objectives", "periods", "markets", "own")]
SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.thorough) for seed in range(2, 8))]


@pytest.mark.parametrize("seed", SEEDS)
def test_weights_keep_the_verdict_and_at_most_double_the_iterations(seed):
    shape = {"cournot": seed % 3 != 2, "curved": seed % 2 == 1}
    for weighted in KINDS:
        fault = "no building" if "own" in weighted else None
        plain = eq.solve(before := market(seed, fault=fault, **shape))
        result = eq.solve(m := market(seed, weighted, **shape))
        assert (
            (result.status, result.solver) == (plain.status, plain.solver) == ("solved", "builtin")
        )
        assert result.certificate.scope == plain.certificate.scope == "global"
        assert result.iterations <= 2 * plain.iterations
        if weighted != ("periods",):  # Those weigh the rents against the cost of building.
            assert list(result[m.gas]) == approx(list(plain[before.gas]), rel=1e-7)


@pytest.mark.parametrize("weighted", KINDS[1:])
def test_weights_keep_a_shortage_infeasible(weighted):
    assert eq.solve(market(0, weighted, fault="shortage")).status == "infeasible"


def cournot(costs, discount):
    m, years = pyo.ConcreteModel(), range(3)
    m.good, m.firm = eq.Market(years), eq.Agent(range(len(costs)))
    for firm, cost in zip(m.firm.values(), costs, strict=True):
        q = firm.q = pyo.Var(years, bounds=(0, None))
        profit = sum(discount**y * (m.good.price[y] - cost) * q[y] for y in years)
        firm.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
        m.good.anticipate(firm, 1.0)
    m.good.clears(supply=lambda y: sum(m.firm[:].q[y]), demand=lambda y: 100 - m.good.price[y])
    return m


@pytest.mark.parametrize("solver", ["highs", "piqp", "ipopt", "scip"])
def test_any_optimisation_solver_takes_a_discounted_cournot_game(solver):
    result = eq.solve(m := cournot([10, 20, 30], 0.5), solver=solver)
    assert (result.status, result.solver) == ("solved", solver)
    assert list(result[m.good]) == approx([(100 + 10 + 20 + 30) / 4] * 3)
    assert not eq.cross_check(m).agrees


def test_a_run_at_its_limit_names_another_route():
    result = eq.solve(cournot([10, 20], 0.9), time_limit=0)
    assert result.status == "limit" and "try solver='piqp'" in result.message


@pytest.mark.thorough
def test_a_solver_in_a_process_of_its_own_answers_stops_and_complains(monkeypatch):
    monkeypatch.setattr("eqsolvers.backends.programs.may_be_slow", lambda program: True)
    assert eq.solve(m := cournot([10, 20], 0.9), solver="piqp").solved
    assert m.good.price[2].value == approx(130 / 3)
    assert eq.solve(cournot([10, 20], 0.9), solver="piqp", time_limit=0).status == "limit"
    with pytest.raises(eq.SolverError, match="PIQP rejects the option speed"):
        eq.solve(cournot([10, 20], 0.9), solver="piqp", solver_options={"speed": 1})


def test_a_capacity_that_costs_nothing_is_just_large_enough():
    m = pyo.ConcreteModel()
    m.power, m.plant = eq.Market(PERIODS), eq.Agent()
    q, size = m.plant.q, m.plant.size = (
        pyo.Var(PERIODS, bounds=(0, None)),
        pyo.Var(bounds=(3, None)),
    )
    m.plant.limit = pyo.Constraint(PERIODS, rule=lambda _, t: q[t] <= 0.5 * size)
    profit = sum((m.power.price[t] - 10) * q[t] for t in PERIODS)
    m.plant.profit = pyo.Objective(expr=profit, sense=pyo.maximize)
    m.power.clears(supply=q, demand=lambda t: 20 + t - m.power.price[t])
    assert eq.solve(m).solved
    assert size.value == approx(2 * (20 + 5 - 10))
