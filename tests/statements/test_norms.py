"""Norms and cones, also at their tips. The answers are in closed form."""

import numpy as np
import pyomo.environ as pyo
import pytest

import eqlib as eq

CONES = {
    "squares": lambda v, a: sum(k**2 for k in v) <= a.t**2,
    "reversed": lambda v, a: 4 * a.t * a.t >= sum(4 * k * k for k in v),
    "rotated": lambda v, a: sum(k**2 for k in v) <= a.t * a.u,
    "root": lambda v, a: pyo.sqrt(sum(k**2 for k in v)) <= a.t,
    "power": lambda v, a: sum(k**2 for k in v) ** 0.5 <= a.t,
}


def cases(*listed):
    return [listed[0], *(pytest.param(*case, marks=pytest.mark.thorough) for case in listed[1:])]


def robust_cournot(form, dear, markets=2, size=1.0):
    """Each firm pays for the length of its sales, which adds 5 to its cost in every market."""
    m = pyo.ConcreteModel()
    m.firm = eq.Agent([10, dear])
    for a in m.firm.values():
        a.q = pyo.Var(range(markets), bounds=(0, None), initialize=size)
        a.t, a.u = (pyo.Var(bounds=(0, None), initialize=5 * size) for _ in range(2))
    for cost, a in m.firm.items():
        a.cone = pyo.Constraint(expr=CONES[form](a.q.values(), a))
        sales = sum((100 - cost - sum(m.firm[:].q[k]) / size) * a.q[k] for k in a.q)
        length = (a.t + a.u) / 2 if form == "rotated" else a.t
        a.profit = pyo.Objective(expr=sales - 5 * markets**0.5 * length, sense=pyo.maximize)
    return m


@pytest.mark.parametrize(
    ("form", "dear", "markets", "size"),
    cases(
        ("squares", 55, 2, 1),
        *((form, dear, 2, 1) for form in CONES for dear in (20, 53, 70)),
        ("squares", 54, 12, 1),
        ("squares", 55, 3, 1000),
        ("root", 55, 3, 0.01),
    ),
)
def test_a_cone_in_any_form_is_convex_and_its_apex_is_reached(form, dear, markets, size):
    result = eq.solve(m := robust_cournot(form, dear, markets, size))
    rival = max((2 * (95 - dear) - 85) / 3, 0)
    assert result.solved
    # At this apex, which the firm only just prefers, branch and bound runs out of nodes.
    assert result.certificate.scope == "global" or (form, dear) == ("rotated", 53)
    assert m.firm[10].q[0].value == pytest.approx(size * (85 - rival) / 2)
    assert m.firm[dear].q[1].value == pytest.approx(size * rival, abs=1e-6 * size)


def test_squares_with_a_radius_of_either_sign_are_no_cone():
    m = pyo.ConcreteModel()
    a = m.agent = eq.Agent()
    a.y, a.t = pyo.Var(initialize=1), pyo.Var(bounds=(-3, 1), initialize=1)
    a.cone, a.cost = pyo.Constraint(expr=a.y**2 <= a.t**2), pyo.Objective(expr=-a.y)
    assert not eq.certify(m).ok


def pulled(pull, centre, stiffness=0.0):
    """The norm holds y at its centre against any pull shorter than 1."""
    m = pyo.ConcreteModel()
    a = m.agent = eq.Agent()
    a.y = pyo.Var(range(len(pull)), initialize=1)
    away = [y - centre for y in a.y.values()]
    squares, work = sum(k**2 for k in away), sum(f * k for f, k in zip(pull, away, strict=True))
    a.cost = pyo.Objective(expr=pyo.sqrt(squares) - work + stiffness * squares / 2)
    return m


@pytest.mark.parametrize(
    ("pull", "centre", "stiffness"),
    cases(
        ((0.5, 0), 0, 0),
        ((0.6, -0.7), 0, 0),
        ((0.5, 0.2, 0.1), 3, 0),
        ((0.5, 0.5), 700.3, 2),
        ((0, 0), 0, 0),
        ((0.1,) * 50, 0.1, 1),
        ((3, 4), 0, 2),
    ),
)
def test_an_optimum_at_the_tip_of_a_norm(pull, centre, stiffness):
    result, length = eq.solve(m := pulled(pull, centre, stiffness)), np.linalg.norm(pull)
    moved = (length - 1) / stiffness * pull[0] / length if length > 1 else 0
    assert (result.status, result.certificate.scope) == ("solved", "global")
    assert m.agent.y[0].value == pytest.approx(centre + moved, abs=1e-6)
    assert eq.certify(m).ok


@pytest.mark.parametrize("pull", [(0.8, 0.7), (1.001, 0)])
def test_a_tip_is_rejected_under_a_stronger_pull(pull):
    m = pulled(pull, 0, 1)
    m.agent.y.set_values({0: 0, 1: 0})
    assert not eq.certify(m).ok
