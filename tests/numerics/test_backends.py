"""What every back end must get right, on small programs with closed forms."""

from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import eqlib as eq
from eqlib.forms.planner import derive_planner
from eqlib.game.reader import read_model
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import NEVER, Deadline, Program, Stop
from eqsolvers.backends import BACKENDS, Controls, Feature, Role, solvers_with
from eqsolvers.backends.programs import ColdSession, open_session, solve_program, solver_with
from eqsolvers.search.relaxation import Relaxation

INF = np.inf


def each(features):
    missing = pytest.mark.skip(reason="not installed")
    solvers = [
        pytest.param(name, marks=() if BACKENDS[name].available() else missing)
        for name in solvers_with(features)
    ]
    return pytest.mark.parametrize("solver", solvers)


def linear(cost, rows, low, high, lower, upper, integer=()):
    ends = (np.array(k, float) for k in (low, high, lower, upper, np.zeros(len(cost))))
    functions = Expressions.affine([cost], 7.0), Expressions.affine(rows)
    return Program(*functions, *ends, np.array(integer, int))


def times(program, left, right, weight):
    return (
        Expressions.variables(np.array([left]), program.width)
        .times_variables(np.array([right]))
        .scaled(weight)
    )


def dispatch():
    """Plants at 10 and 30 serve 8. A range holds the first to 5, and a cap is slack."""
    return linear([10, 30], [[1, 0], [1, 1], [0, 1]], [1, 8, -INF], [5, 8, 9], [0, 0], [INF, INF])


def knapsack():
    return linear([-5, -4, -3], [[4, 3, 2]], [-INF], [6], [0] * 3, [1] * 3, range(3))


@each(Feature.LINEAR)
def test_an_lp_and_the_sign_of_its_duals(solver):
    found = solve_program(dispatch(), solver)
    assert found.converged and found.x == pytest.approx([5, 3], abs=1e-5)
    assert found.bound == -INF or found.bound == pytest.approx(147)
    if solver != "scip":
        assert found.duals == pytest.approx([-20, 30, 0], abs=1e-5)


@each(Feature.QUADRATIC)
def test_a_convex_qp(solver):
    program = dispatch()
    found = solve_program(
        replace(program, objective=program.objective + times(program, 0, 0, 5)), solver
    )
    assert found.converged and found.x == pytest.approx([2, 6], abs=1e-3)
    assert found.duals is None or found.duals == pytest.approx([0, 30, 0], abs=1e-4)


@each(Role.MIP)
def test_infeasible_and_unbounded_are_told_apart(solver):
    assert solve_program(replace(dispatch(), upper=np.ones(2)), solver).stop is Stop.INFEASIBLE
    endless = linear([-1, 0], [[1, -1]], [0], [1], [0, 0], [INF, INF])
    assert solve_program(endless, solver).stop is Stop.UNBOUNDED


@each(Role.MIP)
def test_a_milp_with_a_start_and_under_a_cutoff(solver):
    found = solve_program(knapsack(), solver, controls=Controls(warm_start=True))
    assert (
        found.converged and found.x == pytest.approx([1, 0, 1]) and found.bound == pytest.approx(-1)
    )
    cut = solve_program(knapsack(), solver, controls=Controls(cutoff=-1.5))
    assert cut.bound >= -1.5 and (cut.x is None or knapsack().cost(cut.x) > -1.5)


@each(Role.MIP)
@pytest.mark.parametrize("limit", ["time", "nodes", "progress"])
def test_a_stopped_search_keeps_a_true_bound(solver, limit):
    """A market split problem (Cornuejols and Dawande, 1999), with a planted solution of cost 7."""
    random = np.random.default_rng(0)
    rows = random.integers(0, 100, (4, 34))
    need, misses = rows @ random.integers(0, 2, 34), np.c_[np.eye(4), -np.eye(4)]
    program = linear(
        [0] * 34 + [1] * 8,
        np.c_[rows, misses],
        need,
        need,
        [0] * 42,
        [1] * 34 + [INF] * 8,
        range(34),
    )
    controls = {
        "nodes": Controls(nodes=3),
        "progress": Controls(progress=lambda *state: state[2] > 2),
    }
    deadline = Deadline.after(0.05 if limit == "time" else 60)
    found = solve_program(program, solver, deadline, controls.get(limit, Controls()))
    assert found.stop is Stop.LIMIT and found.bound <= 7 + 1e-6
    assert limit == "time" or not deadline.passed


@each(Role.MINLP)
def test_sets_and_indicators(solver):
    program = linear([-1, -2, -3, -1], [[1, 1, 1, 1]], [-INF], [20], [0] * 4, [4, 3, 1, 2], [2])
    found = solve_program(replace(program, sos1=(np.array([0, 1]), np.array([2, 3]))), solver)
    assert found.converged and found.x == pytest.approx([0, 3, 1, 0], abs=1e-6)


@each(Role.MINLP)
def test_products_that_are_not_convex(solver):
    program = linear([0, 0], [[1, 2]], [-INF], [4], [0, 0], [4, 4])
    found = solve_program(replace(program, objective=times(program, 0, 1, -1)), solver)
    assert found.x == pytest.approx([2, 1], abs=1e-2) and found.bound == pytest.approx(-2, abs=1e-4)
    hyperbola = linear([1, 4], [[1, 1]], [0], [20], [0, 0], [9, 9])
    found = solve_program(hyperbola.subject_to(times(program, 0, 1, 1).shifted(-4), 0, 0), solver)
    assert found.x == pytest.approx([4, 1], abs=1e-2)


@each(Feature.NONLINEAR)
def test_nonlinear_functions(solver):
    m = pyo.ConcreteModel()
    m.a = eq.Agent()
    x, y = m.a.x, m.a.y = pyo.Var(bounds=(0.1, 5)), pyo.Var(bounds=(0.1, 5))
    m.a.floor = pyo.Constraint(expr=pyo.log(y) >= 1)
    m.a.cost = pyo.Objective(expr=pyo.exp(x) - 3 * x + y**1.5)
    found = solve_program(derive_planner(read_model(m).game).program, solver)
    assert sorted(found.x) == pytest.approx([np.log(3), np.e], abs=1e-2)


@each(Role.LP)
@pytest.mark.parametrize("opener", [open_session, ColdSession])
def test_a_session_follows_costs_bounds_limits_and_columns(solver, opener):
    program = dispatch()
    session, slope = opener(program, solver), np.array([10.0, 30.0])
    assert session.solve(slope, program.lower, program.upper, NEVER).x == pytest.approx([5, 3])
    assert session.solve(-slope, program.lower, np.array([9, 6.0]), NEVER).x == pytest.approx(
        [2, 6]
    )
    session.set_equations(np.array([1]), np.array([9.0]))
    session.add_columns(sp.csr_array([[0.0], [1.0], [0.0]]))
    found = session.solve(np.r_[slope, 20], np.zeros(3), np.full(3, INF), NEVER)
    assert found.x == pytest.approx([5, 0, 4]) and found.duals == pytest.approx([-10, 20, 0])


@each(Role.LP)
def test_a_session_s_rays_are_proofs(solver):
    """A relaxation believes neither verdict without one."""
    relaxation = Relaxation(dispatch(), solver)
    assert relaxation.solve(np.zeros(2), np.array([9.0, 2.0]), NEVER).bound == INF
    assert relaxation.solve(np.array([6.0, 0.0]), np.full(2, 9.0), NEVER).bound == INF
    endless = linear([-1, 0], [[1, -1]], [0], [1], [0, 0], [INF, INF])
    ray = (
        open_session(endless, solver)
        .solve(np.array([-1.0, 0]), endless.lower, endless.upper, NEVER)
        .x
    )
    assert ray[0] == pytest.approx(ray[1]) and ray[0] > 0


@each(Role.MIP)
def test_an_unknown_option_is_an_error(solver):
    with pytest.raises(eq.SolverError):
        solve_program(knapsack(), solver, controls=Controls(options={"no_such_option": 1}))


def test_no_default_needs_a_licence():
    roles = Role.LP, Role.QP, Role.NLP, Role.MIP, Role.MINLP, Role.MCP
    assert not any(BACKENDS[solver_with(role)].licence for role in roles)


@each(Role.LP | Role.MINLP)
def test_a_licence_s_size_limit_is_named(solver):
    wide = linear([1] * 6000, [[1] * 6000], [1], [INF], [0] * 6000, [1] * 6000)
    try:
        assert solve_program(wide, solver).bound == pytest.approx(8)  # A full licence.
    except eq.SolverError as error:
        assert "size limit" in str(error)
