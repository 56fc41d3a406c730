"""Switches that are left out, and plain branch and bound, against SciPy's MILP solver."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

import eqlib as eq
from eqmodels.devices.storage import Store, add_store
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import NEVER, Deadline, Program, Stop
from eqsolvers.backends.programs import solve_program
from eqsolvers.search import few_integers
from eqsolvers.search.switches import solve_lazily


def program_of(cost, rows, low, high, lower, upper, integer):
    functions = (Expressions.affine(sp.csr_array(np.atleast_2d(k) + 0.0)) for k in (cost, rows))
    ends = (np.array(k, dtype=float) for k in (low, high, lower, upper, np.zeros(len(cost))))
    return Program(*functions, *ends, np.array(integer))


def assert_optimal(program, found):
    best = milp(
        program.objective.linear.toarray().ravel(),
        integrality=np.isin(np.arange(program.width), program.integer),
        bounds=Bounds(program.lower, program.upper),
        constraints=LinearConstraint(
            program.constraints.linear.toarray(), program.row_lower, program.row_upper
        ),
        options={"mip_rel_gap": 0},
    )
    if best.status == 2:
        assert found.stop is Stop.INFEASIBLE
        return
    x, values = found.x, program.constraints(found.x)
    assert found.converged and program.cost(x) == pytest.approx(best.fun, abs=1e-5)
    assert x[program.integer] == pytest.approx(np.round(x[program.integer]), abs=1e-6)
    assert values == pytest.approx(values.clip(program.row_lower, program.row_upper), abs=1e-6)
    assert x == pytest.approx(x.clip(program.lower, program.upper), abs=1e-6)


def switched(seed, n=4):
    """Either a or b, and a has a minimum when it is on. Only the switches' rows bound them."""
    random, one, none = np.random.default_rng(seed), np.eye(n), np.zeros((n, n))
    most, least = random.uniform(1, 3, n), random.uniform(0, 1, n) * (seed % 2)
    rows = np.block(
        [
            [one, none, -np.diag(most)],
            [-one, none, np.diag(least)],
            [none, one, np.diag(most)],
            [random.normal(size=(2, 2 * n)), np.zeros((2, n))],
        ]
    )
    needs = random.normal(0, 3, 2)
    low, high = np.r_[[-np.inf] * 3 * n, needs], np.r_[np.zeros(2 * n), most, needs]
    cost, upper = np.r_[random.normal(0.3, 1, 2 * n), np.zeros(n)], [np.inf] * 2 * n + [1] * n
    return program_of(cost, rows, low, high, np.zeros(3 * n), upper, range(2 * n, 3 * n))


def test_leaving_switches_out_never_changes_the_optimum():
    solves = []
    for seed in range(30):
        program, seen = switched(seed), []
        found = solve_lazily(program, lambda p, seen=seen: seen.append(p) or solve_program(p))
        assert_optimal(program, found)
        assert not len(seen[0].integer)
        solves.append(len(seen))
    assert set(solves) == {1, 2, 3}


def test_a_binary_with_a_cost_is_no_switch():
    program, seen = switched(0), []
    costly = replace(program, objective=program_of(np.ones(12), [], [], [], [], [], []).objective)
    solve_lazily(costly, lambda p: seen.append(p) or solve_program(p))
    assert seen == [costly]


@pytest.mark.parametrize(("prices", "profit"), [([10, 100], 15), ([-10, -10], 7.5)])
def test_an_exclusive_store_needs_no_help_from_its_owner(prices, profit):
    # A quarter of what goes in comes out. At a negative price it would burn 1.5 without binaries.
    m = pyo.ConcreteModel()
    owner = m.owner = eq.Agent()
    add_store(owner, Store("s", "power", 9, 1, 1, 0.5, 0.5, exclusive=True), [0, 1])
    sales = sum(price * owner.net["power", t] for t, price in enumerate(prices))
    owner.profit = pyo.Objective(expr=sales, sense=pyo.maximize)
    assert eq.solve(m, "centralized").objective(owner) == pytest.approx(profit)
    assert sorted(z.value for z in owner.charging.values()) == [0, 1]


def facilities(seed, sites=8, towns=25):
    """Each site has up to two units, and ships within their capacity."""
    random = np.random.default_rng(seed)
    served = np.c_[np.tile(np.eye(towns), sites), np.zeros((towns, sites))]
    shipped = np.c_[np.kron(np.eye(sites), np.ones(towns)), -np.diag(random.uniform(2, 9, sites))]
    cost = np.r_[random.uniform(1, 9, sites * towns), random.uniform(5, 15, sites)]
    low, high = [1] * towns + [-np.inf] * sites, [1] * towns + [0] * sites
    upper, integer = [1] * sites * towns + [2] * sites, sites * towns + np.arange(sites)
    return program_of(cost, np.r_[served, shipped], low, high, 0 * cost, upper, integer)


@pytest.mark.parametrize("seed", range(4))
def test_plain_branching_finds_the_optimum(seed):
    program = facilities(seed)
    found = few_integers.branch_plainly(program, NEVER)
    assert few_integers.has_few_integers(program) and found.iterations > 1
    assert_optimal(program, found)


def test_plain_branching_claims_nothing_that_it_has_not_proved(monkeypatch):
    program = facilities(0)
    late = few_integers.branch_plainly(program, Deadline.after(0))
    assert late is None or late.stop is Stop.LIMIT
    closed = replace(program, upper=np.where(program.upper == 2, 0.0, 1.0))
    assert few_integers.branch_plainly(closed, NEVER) is None
    monkeypatch.setattr(few_integers, "_FIRST_REVIEW", 4)
    monkeypatch.setattr(few_integers, "_SHRINK", 1e-9)
    assert few_integers.branch_plainly(program, NEVER) is None
