"""Small bilevel models for the kinds of fault that other tools have shown."""

import math

import pyomo.environ as pyo
import pytest

import eqlib as eq

EXACT = ["auto", "sos1", "strong-duality"]
EVERY = [*EXACT, "big-m", "scholtes"]


def bilevel(x=(0, None), y=(0, None)):
    m = pyo.ConcreteModel()
    m.leader, m.follower = eq.Leader(), eq.Agent()
    m.leader.x, m.follower.y = pyo.Var(bounds=x), pyo.Var(bounds=y)
    return m, m.leader.x, m.follower.y


def maximise(agent, profit, written_as_max=True):
    sense = pyo.maximize if written_as_max else pyo.minimize
    agent.aim = pyo.Objective(expr=profit if written_as_max else -profit, sense=sense)


def solved(m, reformulation="auto", **options):
    result = eq.solve(m, reformulation=reformulation, **options)
    assert result.solved, result.message
    if reformulation in EXACT and not options:
        assert result.certificate.scope == "global"
        assert result.gap <= 1e-5
    return result


def stackelberg(leader_max=True, follower_max=True):
    m, x, y = bilevel()
    maximise(m.leader, (10 - x - y - 2) * x, leader_max)
    maximise(m.follower, (10 - x - y - 2) * y, follower_max)
    return m, x, y


@pytest.mark.parametrize("reformulation", EVERY)
@pytest.mark.parametrize("leader_max", [True, False])
@pytest.mark.parametrize("follower_max", [True, False])
def test_the_sense_of_an_objective_changes_nothing(reformulation, leader_max, follower_max):
    m, x, y = stackelberg(leader_max, follower_max)
    result = solved(m, reformulation)
    assert (x.value, y.value) == pytest.approx((4, 2), abs=1e-6)
    assert "optimistic" in result.message
    if reformulation in EXACT:
        assert result.bound == pytest.approx(8 if leader_max else -8, abs=1e-4)


@pytest.mark.parametrize("reformulation", EVERY)
def test_a_followers_bounds_count(reformulation):
    m, _, y = bilevel()
    m.follower.cap = pyo.Constraint(expr=y <= 5)
    maximise(m.follower, -y)
    maximise(m.leader, y)
    solved(m, reformulation)
    assert y.value == pytest.approx(0, abs=1e-9)


def test_a_large_m_does_not_let_the_leader_overrule_the_follower():
    m, _, y = bilevel(y=(0, 10))
    maximise(m.follower, y)
    maximise(m.leader, -y)
    solved(m, "big-m", big_m=1e7)
    assert y.value == pytest.approx(10)


def small_multiplier():
    m, x, y = bilevel(x=(0, 3))
    m.follower.row = pyo.Constraint(expr=0.001 * y >= 0.001 * (x - 1))
    maximise(m.follower, -y)
    maximise(m.leader, x + y)
    return m, x, y


@pytest.mark.parametrize("reformulation", EVERY)
def test_a_large_multiplier_is_found(reformulation):
    m, x, y = small_multiplier()
    result = solved(m, reformulation)
    assert (x.value, y.value) == pytest.approx((3, 2))
    assert abs(result.dual(m.follower.row)) == pytest.approx(1000)


def test_a_small_m_does_not_cut_off_the_optimum():
    m, x, y = small_multiplier()
    solved(m, "big-m", big_m=100)
    assert (x.value, y.value) == pytest.approx((3, 2))


@pytest.mark.parametrize("big_m", [None, 1e4])
def test_an_m_that_is_not_proved_never_earns_global(big_m):
    m, x, y = bilevel(x=(0, 3), y=(0, 5))
    m.follower.row = pyo.Constraint(expr=y >= x - 1)
    maximise(m.follower, -y)
    maximise(m.leader, x + y)
    result = solved(m, "big-m", big_m=big_m)
    assert (result.certificate.scope, result.bound) == ("local", math.inf)
    assert "not proved" in result.message


def test_a_derived_m_earns_global():
    m, x, y = bilevel(x=(0, 10), y=(1, 4))
    maximise(m.follower, -((y - x) ** 2))
    maximise(m.leader, 3 * y - x)
    result = solved(m, "big-m")
    assert (result.solver, result.certificate.scope) == ("highs", "global")
    assert result.objective(m.leader) == pytest.approx(8)


def toll(cap=10, bypass=None):
    m, t, y = bilevel(x=(0, cap))
    z = m.follower.z = pyo.Var(bounds=(0, bypass))
    m.follower.trips = pyo.Constraint(expr=y + z == 5)
    maximise(m.follower, -(1 + t) * y - 4 * z)
    maximise(m.leader, t * y)
    return m, t


@pytest.mark.parametrize("reformulation", EVERY)
def test_price_times_quantity(reformulation):
    m, t = toll()
    result = solved(m, reformulation)
    assert (t.value, result.objective(m.leader)) == pytest.approx((3, 15))


def test_strong_duality_leaves_highs_a_linear_problem():
    m, t = toll()
    assert eq.solve(m, solver="highs").solver == "highs"
    assert t.value == pytest.approx(3)


@pytest.mark.parametrize("reformulation", [*EXACT, "big-m"])
def test_a_pivotal_leader_needs_a_price_cap(reformulation):
    m, _ = toll(cap=None, bypass=4)
    result = eq.solve(m, reformulation=reformulation)
    assert result.status == "unbounded"
    assert "price cap" in result.message
    assert "leader.x" in result.message


@pytest.mark.parametrize("reformulation", EVERY)
def test_an_integer_follower_has_no_conditions_to_reformulate(reformulation):
    m, x, y = bilevel(x=(0, 1))
    y.domain = pyo.NonNegativeIntegers
    m.follower.row = pyo.Constraint(expr=2 * y <= 3)
    maximise(m.follower, y)
    maximise(m.leader, x + y)
    method = "mpec" if reformulation == "auto" else "auto"
    with pytest.raises(eq.ModelError, match=r"'follower\.y' of agent 'follower' is an integer"):
        eq.solve(m, method=method, reformulation=reformulation)
    assert solved(m).objective(m.leader) == pytest.approx(2)


@pytest.mark.parametrize("reformulation", EVERY)
@pytest.mark.parametrize(("owner", "expected"), [("leader", (2, 2)), ("follower", (5, 2))])
def test_it_matters_who_owns_a_row(reformulation, owner, expected):
    m, x, y = bilevel(x=(0, 5), y=(None, None))
    m.component(owner).row = pyo.Constraint(expr=y <= 2)
    maximise(m.follower, -((y - x) ** 2))
    maximise(m.leader, x)
    solved(m, reformulation)
    assert (x.value, y.value) == pytest.approx(expected)


@pytest.mark.parametrize("reformulation", EVERY)
def test_a_nonconvex_follower_is_not_held_at_a_stationary_point(reformulation):
    m, x, y = bilevel(x=(0, 1), y=(-1, 2))
    maximise(m.follower, y**2)
    maximise(m.leader, x - y**2)
    result = eq.solve(m, reformulation=reformulation)
    assert result.status == "stationary"
    assert "'follower' is not convex" in result.message


@pytest.mark.parametrize("reformulation", EVERY)
def test_a_leader_alone_is_not_held_at_a_stationary_point(reformulation):
    m = pyo.ConcreteModel()
    m.leader = eq.Leader()
    m.leader.x = pyo.Var(bounds=(-1, 2), initialize=0)
    maximise(m.leader, m.leader.x**2)
    solved(m, reformulation)
    assert m.leader.x.value == pytest.approx(2)


@pytest.mark.parametrize("reformulation", [*EXACT, "big-m"])
def test_a_leader_may_have_integer_variables(reformulation):
    m, x, y = bilevel(x=(0, 8))
    x.domain = pyo.NonNegativeIntegers
    maximise(m.leader, (8.6 - x - y) * x)
    maximise(m.follower, (8.6 - x - y) * y)
    solved(m, reformulation)
    assert (x.value, y.value) == pytest.approx((4, 2.3))


@pytest.mark.parametrize("reformulation", EXACT)
def test_a_row_that_no_answer_keeps_is_infeasible(reformulation):
    m, x, y = bilevel(x=(0, 1), y=(0, 10))
    m.leader.row = pyo.Constraint(expr=y >= 5)
    maximise(m.follower, -((y - x) ** 2))
    maximise(m.leader, x)
    result = eq.solve(m, reformulation=reformulation)
    assert result.status == "infeasible"
    assert y.value is None


def test_certify_shows_the_leaders_better_move():
    m, x, y = stackelberg()
    x.value = y.value = 8 / 3
    certificate = eq.certify(m)
    assert not certificate.ok
    assert certificate.gains[m.leader] == pytest.approx(8 - 64 / 9)
    assert certificate.better_moves[m.leader][x] == pytest.approx(4)
    x.value, y.value = 4, 2
    assert eq.certify(m).ok
    y.value = 1
    assert eq.certify(m).gains[m.follower] == pytest.approx(1)


def test_a_leaders_own_row_has_no_dual():
    m, x, y = stackelberg()
    m.leader.cap = pyo.Constraint(expr=x <= 3)
    m.follower.aim.expr += eq.dual(m.leader.cap) * y
    with pytest.raises(eq.ModelError, match=r"leader\.cap.*no multipliers"):
        eq.solve(m)


@pytest.mark.parametrize(
    "options",
    [
        {"reformulation": "kkt"},
        {"big_m": -1},
        {"big_m": 10, "reformulation": "sos1"},
        {"bits": 0},
        {"bits": 2.5},
        {"gap": math.nan},
    ],
)
def test_a_bad_option_is_named(options):
    with pytest.raises(eq.InputError, match=next(iter(options))):
        eq.solve(stackelberg()[0], **options)


def test_an_unsuitable_solver_is_named():
    with pytest.raises(eq.SolverError, match="not by 'highs'"):
        eq.solve(stackelberg()[0], solver="highs", reformulation="sos1")


@pytest.mark.parametrize("cause", ["no interior", "infinite slope"])
def test_an_optimum_without_multipliers_is_found(cause):
    # At x = 0 the follower's only choice is y = 0, where no multiplier balances its slope.
    curved = cause == "no interior"
    m, x, y = bilevel(x=(0, 1), y=(-2, 2) if curved else (0, None))
    x.domain = pyo.Binary
    x.value = 1
    m.follower.row = pyo.Constraint(expr=y**2 <= x if curved else y <= 4 * x)
    maximise(m.follower, y if curved else pyo.sqrt(y) - 0.1 * y)
    maximise(m.leader, -2 * x - y)
    result = eq.solve(m)
    assert result.solved or not curved
    assert result.objective(m.leader) == pytest.approx(0, abs=1e-6)


@pytest.mark.thorough
def test_a_missing_multiplier_does_not_prove_infeasibility():
    m, x, y = bilevel(x=(0, 1))
    m.leader.row, m.follower.row = pyo.Constraint(expr=y <= 0), pyo.Constraint(expr=y <= 4 * x)
    maximise(m.follower, pyo.sqrt(y))
    maximise(m.leader, x)
    result = eq.solve(m)
    assert result.status != "infeasible"
    assert result.objective(m.leader) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("reformulation", EXACT)
def test_a_large_constant_hides_no_gain(reformulation):
    m, x, y = bilevel(x=(0, 10), y=(2, 8))
    x.value = 1
    maximise(m.follower, -((y - x) ** 2))
    maximise(m.leader, 1e9 + 3 * y - 2 * x)
    solved(m, reformulation)
    assert (x.value, y.value) == pytest.approx((8, 8))
    x.value, y.value = 0, 2
    assert eq.certify(m).gains[m.leader] == pytest.approx(2, abs=1e-5)
    assert not eq.certify(m).ok
