"""Published bilevel problems, under every reformulation and solver that applies."""

import pytest

import eqlib as eq
from eqlib.bilevel.reformulations import REFORMULATIONS
from eqsolvers.backends import BACKENDS, Feature, has, solvers_with
from published_bilevel import PROBLEMS

CURVED_ROWS = {"dempe_1992", "outrata_1994"}


def routes():
    named = [(one.name, k) for one in REFORMULATIONS.values() for k in solvers_with(one.needs)]
    automatic = [
        ("auto", solver) for solver in dict.fromkeys(BACKENDS[k].engine or k for _, k in named)
    ]
    yield from (pytest.param(name, None, id=name) for name in ("auto", "big-m"))
    for name, solver in named + automatic:
        missing = pytest.mark.skipif(not BACKENDS[solver].available(), reason="not installed")
        yield pytest.param(name, solver, marks=[pytest.mark.thorough, missing])


@pytest.mark.parametrize(("reformulation", "solver"), list(routes()))
@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.thorough
def test_the_global_optimum_is_reached(name, reformulation, solver):
    problem = PROBLEMS[name]
    m, variables = problem.build()
    try:
        result = eq.solve(m, reformulation=reformulation, solver=solver)
    except eq.ModelError as error:
        assert reformulation == "strong-duality" and name in CURVED_ROWS, error
        return
    except eq.SolverError as error:
        assert solver == "highs" and "needs a linear problem" in str(error)
        assert any(one.polynomial_degree() != 1 for one in (m.leader.cost, m.follower.cost))
        return
    assert result.solved, result.message
    assert result.objective(m.leader) == pytest.approx(problem.optimum, rel=1e-6)
    if problem.point:
        assert [v.value for v in variables] == pytest.approx(problem.point, rel=1e-3, abs=1e-3)
    if reformulation == "scholtes":
        assert (result.certificate.scope, result.caveat) == ("local", eq.Caveat.LOCAL_METHOD)
    elif reformulation != "big-m" and not has(solver, Feature.INTERIOR):
        assert result.certificate.scope == "global", result.message
