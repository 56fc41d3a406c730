"""Models that need pivoting or a homotopy, through the public interface and on arrays."""

from dataclasses import replace

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx

import classic_mcps as classic
import eqlib as eq
import hard_models as hard
from eqsolvers.algebra.problems import NEVER, Deadline, Solution, Stop
from eqsolvers.mcp import solve_mcp
from eqsolvers.mcp.homotopy import follow_homotopy
from eqsolvers.mcp.pivoting import pivot
from eqsolvers.mcp.search import OutOfTimeError, Search
from risk_market import RiskMarket, capacities


@pytest.mark.parametrize("profit_variables", [False, True])
@pytest.mark.parametrize("contracts", ["none", "forward"])
def test_risk_averse_market(contracts, profit_variables):
    m = RiskMarket(12, seed=1).build(contracts, profit_variables)
    result = eq.solve(m, solver_options={"restarts": 0})
    assert result.solved
    assert result.certificate.scope == "global"


def test_complete_markets_build_what_the_planner_does():
    market = RiskMarket(12, seed=2, weight=0.8, tail=0.1)
    m = market.build("complete")
    assert eq.solve(m, solver_options={"restarts": 0}).solved
    assert capacities(m) == approx(market.planner_capacities(), abs=1e-6)


@pytest.mark.parametrize("ties", [pytest.param(False, marks=pytest.mark.thorough), True])
@pytest.mark.parametrize("form", [hard.bimatrix_agents, hard.bimatrix_lcp])
def test_bimatrix_game(form, ties):
    first, second = hard.payoffs(50, seed=0)[:, :40]
    if ties:
        first, second = np.round(3 * first), np.round(3 * second)
    m = form(first, second)
    assert eq.solve(m, solver_options={"restarts": 0}).solved
    assert hard.bimatrix_regret(m, first, second) < 1e-8


def alone(method, problem, deadline=NEVER):
    search = Search(problem, 1e-9, deadline, np.inf)
    with np.errstate(all="ignore"):
        method(search, problem.start)
    return search.best if search.solved else None


def mixed_bounds(seed, size=20):
    """Strongly monotone, so it has one solution whatever the bounds."""
    random = np.random.default_rng(seed)
    turn = random.normal(size=(size, size))
    lower, upper = (random.choice([side * np.inf, side], size) for side in (-1.0, 1.0))
    return classic.lcp(np.eye(size) + turn - turn.T, 5 * random.normal(size=size), lower, upper)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("make", [classic.bimatrix, classic.indefinite_box, mixed_bounds])
def test_pivoting_alone(make, seed):
    assert classic.is_solution(make(seed), alone(pivot, make(seed)))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("make", [classic.indefinite_box, mixed_bounds])
def test_homotopy_alone(make, seed):
    assert classic.is_solution(make(seed), alone(follow_homotopy, make(seed)))


@pytest.mark.parametrize("method", [pivot, follow_homotopy])
def test_methods_end_by_themselves_and_at_the_deadline(method):
    no_solution = classic.lcp(np.array([[-1.0, -2], [1, -3]]), np.array([-1.0, -1]))
    assert alone(method, no_solution) is None
    with pytest.raises(OutOfTimeError):
        alone(method, classic.bimatrix(0), Deadline.after(0))


@pytest.mark.parametrize(
    "seed",
    [0, pytest.param(1, marks=pytest.mark.thorough), pytest.param(2, marks=pytest.mark.thorough)],
)
@pytest.mark.parametrize("outside", [0.0, 1.0])
def test_logit_prices_from_where_the_shares_underflow(outside, seed):
    sizes = {"firms": 5, "consumers": 8, "seed": seed, "outside": outside}
    m = hard.logit_pricing(**sizes)
    m.price.set_values(dict(enumerate(np.random.default_rng(seed).uniform(0, 300, 5))))
    assert eq.solve(m).solved
    assert abs(hard.logit_markup_errors(m, **sizes)).max() < 1e-8


def test_a_point_where_a_slope_underflows_is_better_than_none():
    problem = classic.from_formula(lambda x: [-ca.exp(-x)], 1, upper=2000.0)
    solution = solve_mcp(replace(problem, start=np.array([1500.0])), options={"restarts": 0})
    assert solution.converged
    assert solution.x[0] > 700


def market():
    m = pyo.ConcreteModel()
    m.power, m.plant = eq.Market(), eq.Agent()
    q = m.plant.output = pyo.Var(bounds=(0, 80))
    m.plant.profit = pyo.Objective(expr=(m.power.price - 10) * q - q**2 / 2, sense=pyo.maximize)
    m.power.clears(supply=q, demand=30)
    return m


@pytest.fixture
def failing_solver(monkeypatch):
    failure = Solution(Stop.FAILED, "builtin", message="no method reached a solution")
    monkeypatch.setattr("eqlib.methods.mcp.solve_complementarity", lambda *_: failure)


@pytest.mark.usefixtures("failing_solver")
def test_after_a_stall_auto_minimises_the_potential_and_says_so():
    result = eq.solve(m := market())
    assert (result.status, result.solver) == ("solved", "piqp")
    assert "stalled" in result.message
    assert m.power.price.value == approx(40)


@pytest.mark.usefixtures("failing_solver")
@pytest.mark.parametrize("named", [{"method": "mcp"}, {"solver": "builtin"}])
def test_a_named_route_is_never_swapped(named):
    assert eq.solve(market(), **named).status == "failed"


@pytest.mark.usefixtures("failing_solver")
def test_the_potential_keeps_market_power():
    m = market()
    m.power.anticipate(m.plant, 1.0)
    assert eq.solve(m).solved
    assert m.power.price.value == approx(10 + 30 + 30)


def test_a_restart_from_a_better_move_fits_its_multipliers():
    m = pyo.ConcreteModel()
    m.a = eq.Agent()
    x = m.a.x = pyo.Var(initialize=1)
    m.a.limit = pyo.Constraint(expr=x**4 <= 16)
    m.a.gain = pyo.Objective(expr=x**2 + x, sense=pyo.maximize)
    assert eq.solve(m).solved
    assert x.value == approx(2)
