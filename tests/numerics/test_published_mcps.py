"""Published complementarity problems, on every solver that takes them."""

import pytest

import eqlib as eq
from eqsolvers.backends import BACKENDS, Feature, Role, solvers_with
from published_mcps import PROBLEMS, build, clipped, is_solution

NAMED = {problem.functions.__name__: problem for problem in PROBLEMS}
# The optimality conditions of one convex program, which any optimisation solver can minimise.
SYMMETRIC = {"transmcp": Feature.LINEAR, "capacity_investment": Feature.QUADRATIC}


def runs():
    for name in NAMED:
        optimisers = solvers_with(SYMMETRIC[name]) if name in SYMMETRIC else []
        for solver in (*solvers_with(Role.MCP), *optimisers):
            missing = pytest.mark.skipif(not BACKENDS[solver].available(), reason="not installed")
            yield pytest.param(name, solver, marks=missing)


@pytest.mark.parametrize(("name", "solver"), list(runs()))
def test_it_is_solved_from_ones(name, solver):
    problem = NAMED[name]
    m = build(problem, [clipped(1.0, *ends) for ends in problem.bounds])
    result = eq.solve(m, "mcp", solver)
    assert result.solved, result.message
    assert is_solution(problem, [z.value for z in m.z.values()])
