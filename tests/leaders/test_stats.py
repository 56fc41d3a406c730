"""Every solve can be watched, and a leader's stages can be switched off or given a solver."""

import logging

import pyomo.environ as pyo
import pytest

import eqlib as eq
from eqlib.bilevel.pipeline import NAMES
from eqsolvers.backends import BACKENDS
from literature_leaders import investor, solve_milp
from market_models import plant_and_town
from textbook_games import allaz_vila, stackelberg


def names(result):
    return [stage.name for stage in result.stats]


@pytest.mark.parametrize(
    ("method", "stage"),
    [
        ("mcp", "complementarity"),
        ("centralized", "planner"),
        ("admm", "admm"),
        ("mpec", "short_tree"),
        ("diagonalization", "best_responses"),
        ("stacked", "stacked_conditions"),
    ],
)
def test_every_method_is_logged_and_recorded(method, stage, caplog):
    m = {"mpec": stackelberg(2), "diagonalization": allaz_vila(2), "stacked": allaz_vila(2)}.get(
        method
    )
    m = plant_and_town() if m is None else m
    eq.solve(m.clone(), method)
    assert not caplog.records
    result = eq.solve(m, method, verbose=True, progress=False)
    assert result.solved and names(result)[0] == "read" and stage in names(result)
    assert sum(one.seconds for one in result.stats) <= result.seconds
    assert {str(one) for one in result.stats} <= set(caplog.messages)
    assert logging.getLogger("eqlib").level == logging.NOTSET


def test_verbose_prints_where_logging_is_not_set_up(monkeypatch, capsys):
    monkeypatch.setattr(logging.getLogger("eqlib"), "propagate", False)
    eq.solve(stackelberg(2), verbose=True)
    assert "best 6.75, bound 6.75" in capsys.readouterr().err
    assert not logging.getLogger("eqlib").handlers


def test_attributes_that_do_not_apply_are_none():
    result = eq.solve(plant_and_town())
    assert (result.bound, result.gap, result.history, result.caveat) == (None,) * 4
    assert not hasattr(result, "no_such_thing")


def test_the_route_says_who_searched():
    own, named = eq.solve(stackelberg(2)), eq.solve(stackelberg(2), solver="scip")
    assert "built-in branch and bound" in own.message and "short_tree" in names(own)
    assert "built-in" not in named.message and "scip" in {one.solver for one in named.stats}


@pytest.mark.parametrize("stage", NAMES)
def test_no_stage_is_needed_for_a_true_answer(stage):
    m = stackelberg(2)
    result = eq.solve(m, skip=stage)
    assert stage not in names(result)
    assert result.objective(m.leader) == pytest.approx(6.75, rel=1e-5) and result.bound > 6.7499


def test_an_unknown_stage_is_an_error():
    with pytest.raises(eq.InputError, match=r"no stage 'trees'.*short_tree"):
        eq.solve(stackelberg(2), skip=["trees"])


def test_without_a_bounding_stage_there_is_no_global_verdict():
    result = eq.solve(investor(6)[0], skip=["solver", "short_tree", "tree"])
    assert result.certificate.scope == "local" and result.caveat is eq.Caveat.NO_BOUND


def test_a_named_solver_leaves_the_other_stages_on():
    m, milp = investor(3)
    result = eq.solve(m, solver="scip", skip=["curves", "short_solver"])
    assert {"alternating", "local_search"} <= set(names(result)) and result.solver == "scip"
    assert result.objective(m.leader) == pytest.approx(solve_milp(milp))


@pytest.mark.parametrize("solver", ["gurobi", "xpress"])
def test_a_commercial_solver_runs_our_trees_and_a_game(solver):
    if not BACKENDS[solver].available():
        pytest.skip("not installed")
    m, milp = investor(2)
    result = eq.solve(m, solver=solver, skip=["curves", "short_solver", "solver"])
    assert result.certificate.scope == "global"
    assert result.objective(m.leader) == pytest.approx(solve_milp(milp))
    assert {one.solver for one in result.stats if one.name == "tree"} == {solver}
    game, free = allaz_vila(2), allaz_vila(2)
    assert eq.solve(game, "stacked", solver).solved and eq.solve(free, "stacked").solved
    values = ([v.value for v in one.component_data_objects(pyo.Var)] for one in (game, free))
    assert next(values) == pytest.approx(next(values), abs=1e-4)
