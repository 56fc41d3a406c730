"""Published problems and closed forms."""

import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements
from pytest import approx

import eqlib as eq
from markets import cournot, first_example, lone, merit_order
from shared_problems import build, cases, matches


@pytest.mark.parametrize("problem", cases("nash", "gnep"))
def test_shared_problem(problem):
    m, variables = build(problem)
    result = eq.solve(m)
    assert result.solved, result.message
    assert matches(problem, variables) or not problem["expected"]["unique"]


def test_first_example_is_exact():
    m = first_example()
    result = eq.solve(m)
    assert (m.plant.output.value, m.power.price.value) == (30, 40)
    assert (result.objective(m.plant), result.objective("town")) == (450, 900)
    assert result.certificate.scope == "global"
    check = eq.cross_check(m)
    assert check.agrees
    assert (check.welfare, check.planner_welfare) == approx((1350, 1350))


def test_anticipation_gives_the_deadweight_loss():
    m = first_example()
    m.power.anticipate(m.plant, 2)
    check = eq.cross_check(m)
    # 100 - 4q = 10 + q gives q = 18; the lost triangle is (30 - 18) * (64 - 28) / 2.
    assert not check.agrees
    assert check.welfare_gap == approx(216)
    assert "market power" in check.reason
    assert m.plant.output.value is None
    assert eq.solve(m, "centralized").status == "stationary"


def test_forward_contract_tempers_market_power():
    m = first_example()
    q, price = m.plant.output, m.power.price
    m.plant.profit.expr = price * (q - 10) - 10 * q - 0.5 * q**2
    m.power.anticipate(m.plant, 2)
    assert eq.solve(m).solved
    assert q.value == approx((90 + 2 * 10) / 5)


@pytest.mark.parametrize("firms", [1, 2, 7])
def test_cournot_both_ways(firms):
    written = cournot([1] * firms)
    declared = merit_order([(1, None)] * firms, demand=0)
    declared.power.include(demand=10 - declared.power.price)
    declared.power.anticipate(declared.unit, 1)
    assert eq.solve(written).solved
    assert eq.solve(declared).solved
    assert (written.firm[0].q.value, declared.unit[0].q.value) == approx([9 / (firms + 1)] * 2)
    check = eq.cross_check(declared)
    assert check.planner_welfare == approx(81 / 2)
    assert check.welfare_gap == approx((9 / (firms + 1)) ** 2 / 2)


def test_price_cap_allows_a_shortage():
    m = first_example(price_bounds=(None, 30))
    assert eq.solve(m).solved
    assert (m.power.price.value, m.plant.output.value, m.town.demand.value) == approx((30, 20, 35))
    check = eq.cross_check(m)
    assert check.welfare == approx(90 * 20 - 1.5 * 20**2)
    assert not check.agrees
    assert "price cap" in check.reason


def test_price_floor_allows_a_surplus():
    m = first_example(price_bounds=(50, None))
    assert eq.solve(m).solved
    assert (m.plant.output.value, m.town.demand.value) == approx((40, 25))
    assert "price floor" in eq.cross_check(m).reason


def test_free_disposal_agrees_with_the_planner():
    m = merit_order([(10, 5)], demand=3)
    m.power.price.setlb(0)
    m.power.include(supply=4)
    assert eq.cross_check(m).agrees


def test_weighted_periods_keep_their_prices():
    m = first_example()
    for objective in (m.plant.profit, m.town.surplus):
        objective.expr = 8760 * objective.expr
    assert eq.solve(m, "centralized").solved
    assert m.power.price.value == approx(40)
    assert eq.cross_check(m).agrees


def test_tax_is_named_as_the_cause():
    m = first_example()
    m.town.surplus.expr -= 0.5 * m.power.price * m.town.demand
    assert "do not match" in eq.cross_check(m).reason


def two_polluters():
    m = pyo.ConcreteModel()
    m.p = eq.Agent([1, 2])
    for block, wish in zip(m.p.values(), (1, 0.5), strict=True):
        block.x = pyo.Var()
        block.cost = pyo.Objective(expr=(block.x - wish) ** 2)
    return m, m.p[1].x, m.p[2].x


def test_shared_row_has_one_multiplier():
    m, x, y = two_polluters()
    m.cap = pyo.Constraint(expr=x + y <= 1)
    result = eq.solve(m)
    assert (x.value, y.value, result.dual(m.cap)) == approx((0.75, 0.25, -0.5))
    assert eq.cross_check(m).agrees
    x.value, y.value = 0.5, 0.5
    certificate = eq.certify(m)
    assert max(certificate.gains.values()) == approx(0, abs=1e-8)
    assert "no common multiplier" in str(certificate)


def test_row_inside_each_agent_has_separate_multipliers():
    m, x, y = two_polluters()
    for block in m.p.values():
        block.cap = pyo.Constraint(expr=x + y <= 1)
    x.value, y.value = 0.6, 0.4
    assert eq.certify(m).ok


@pytest.mark.parametrize("method", ["mcp", "centralized"])
def test_dual_as_another_agents_price(method):
    m = pyo.ConcreteModel()
    m.operator, m.mill = eq.Agent(), eq.Agent()
    g, d = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    m.operator.g, m.mill.d = g, d
    m.operator.balance = pyo.Constraint(expr=g - d == 4)
    m.operator.cost = pyo.Objective(expr=g**2 / 2)
    price = m.nodal_price = eq.dual(m.operator.balance)
    m.mill.gain = pyo.Objective(expr=10 * d - d**2 / 2 - price * d, sense=pyo.maximize)
    assert eq.solve(m, method).solved
    assert (price.value, d.value) == approx((7, 3))
    assert eq.cross_check(m).agrees
    assert eq.solve(m.clone()).solved
    # Both agents are at their best here, but 8 is not the operator's marginal cost.
    price.value, d.value, g.value = 8, 2, 6
    assert "not multipliers" in str(eq.certify(m))


def test_kojima_shindo():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), initialize=0)
    a, b, c, d = m.x.values()
    functions = [
        3 * a**2 + 2 * a * b + 2 * b**2 + c + 3 * d - 6,
        2 * a**2 + a + b**2 + 10 * c + 2 * d - 2,
        3 * a**2 + a * b + 2 * b**2 + 2 * c + 9 * d - 9,
        a**2 + 3 * b**2 + 2 * c + 3 * d - 3,
    ]
    m.pair = Complementarity(
        range(4), rule=lambda _, k: complements(functions[k] >= 0, m.x[k] >= 0)
    )
    assert eq.solve(m).solved
    found = [x.value for x in m.x.values()]
    assert found in (approx([6**0.5 / 2, 0, 0, 0.5], abs=1e-7), approx([1, 0, 3, 0], abs=1e-7))


@pytest.mark.parametrize(
    ("condition", "answer"),
    [
        (lambda x: complements(x >= 0, (x - 1) ** 2 >= 1.01), 1 + 1.01**0.5),
        (lambda x: complements(pyo.inequality(0, x, 3), x - 5), 3),
        (lambda x: complements(x - 5, pyo.inequality(0, x, 3)), 3),
        (lambda x: complements(x <= 3, x - 5 <= 0), 3),
        (lambda x: complements(x <= 7, 5 >= x), 5),  # noqa: SIM300
        (lambda x: complements(x**3 == 8, x), 2),
        (lambda x: complements(2 * x - 2 >= 0, 3 * x - 12 >= 0), 4),
        (lambda x: complements(pyo.inequality(0, 2 * x, 6), x - 5), 3),
    ],
)
def test_ways_to_write_a_condition(condition, answer):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 10))
    m.pair = Complementarity(expr=condition(m.x))
    assert eq.solve(m).solved
    assert m.x.value == approx(answer)


def test_written_condition_is_checked_as_written():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.pair = Complementarity(expr=complements(m.x >= 0, m.x - 5 >= 0))
    assert not eq.solve(m).solved


def test_conditions_mix_with_agents_and_equations():
    m = pyo.ConcreteModel()
    m.price, m.demand = pyo.Var(), pyo.Var()
    m.plant = eq.Agent()
    q = m.plant.q = pyo.Var(bounds=(0, None))
    m.plant.cost = pyo.Objective(expr=q**2 / 2 - m.price * q)
    m.curve = pyo.Constraint(expr=m.demand == 10 - m.price)
    m.clearing = Complementarity(expr=complements(m.price >= 0, q >= m.demand))
    assert eq.solve(m).solved
    assert (m.price.value, q.value) == approx((5, 5))
    assert "by hand" in eq.cross_check(m).reason


def test_exchange_economy_with_budgets_and_a_numeraire():
    m = pyo.ConcreteModel()
    m.goods = eq.Market([0, 1], price_bounds=(0, None))
    price = m.goods.price
    price[0].fix(1)

    def consumer(block, k):
        x = block.x = pyo.Var([0, 1], bounds=(0, None))
        share = (0.3, 0.6)[k]
        block.budget = pyo.Constraint(expr=price[0] * x[0] + price[1] * x[1] <= price[k])
        utility = share * pyo.log(x[0]) + (1 - share) * pyo.log(x[1])
        block.utility = pyo.Objective(expr=utility, sense=pyo.maximize)

    m.consumer = eq.Agent([0, 1], rule=consumer)
    m.goods.clears(supply=1, demand=lambda g: sum(c.x[g] for c in m.consumer.values()))
    result = eq.solve(m)
    assert result.solved, result.message
    assert price[1].value == approx(0.7 / 0.6)
    assert result.certificate.scope == "global"


def test_flow_times_its_size_is_smooth():
    m = lone(lambda x: (x + 5) ** 2)
    m.a.weymouth = pyo.Constraint(expr=2 * m.a.x * abs(m.a.x) >= -18)
    assert eq.solve(m).solved
    assert m.a.x.value == approx(-3)


def test_adopted_model_and_nested_blocks():
    old = pyo.ConcreteModel()
    old.inner = pyo.Block()
    old.inner.x = pyo.Var()
    old.cost = pyo.Objective(expr=(old.inner.x - 3) ** 2)
    m = pyo.ConcreteModel()
    m.region = pyo.Block()
    m.region.plant = eq.Agent()
    m.region.plant.problem = old
    assert eq.solve(m).solved
    assert old.inner.x.value == approx(3)


@pytest.mark.parametrize("solver", ["builtin", "ipopt"])
def test_rotated_cone_is_proved_convex(solver):
    m = lone(lambda x: -x)
    u, v = m.a.u, m.a.v = pyo.Var(bounds=(0, 8)), pyo.Var(bounds=(1, 2))
    m.a.cone = pyo.Constraint(expr=m.a.x**2 <= u * v)
    certificate = eq.solve(m, solver=solver).certificate
    assert m.a.x.value == approx(4)
    assert certificate.scope == "global"
    assert "scip" not in certificate.solvers
