"""Fitting Params to observations."""

import numpy as np
import pyomo.environ as pyo
import pytest

import eqlib as eq

approx = pytest.approx


def regions(count=3, firms=2, seed=0):
    """Firm f sells in region r at a cost that includes the distance, against p = top - sales."""
    draw, m = np.random.default_rng(seed), pyo.ConcreteModel()
    m.costs = draw.uniform(5, 45, (firms, count))
    m.gas, m.firm = eq.Market(range(count)), eq.Agent(range(firms))
    m.conjecture = pyo.Param(range(firms), initialize=0.5, mutable=True)
    m.top = pyo.Param(range(count), initialize=100, mutable=True)
    for f, firm in m.firm.items():
        firm.q = pyo.Var(range(count), bounds=(0, None))
        cost = sum(m.costs[f, r] * q + q**2 / 2 for r, q in firm.q.items())
        firm.profit = pyo.Objective(expr=m.gas.sell(firm.q) - cost, sense=pyo.maximize)
        m.gas.anticipate(firm, m.conjecture[f])
    m.gas.buy(lambda r: m.top[r] - m.gas.price[r])
    return m


def prices_of(m, conjectures, top=100):
    """Each firm sells (p - cost) / (1 + its conjecture), if that is positive. By bisection."""
    low, high = np.zeros(len(m.top)), np.full(len(m.top), 500.0)
    for _ in range(60):
        p = (low + high) / 2
        excess = ((p - m.costs).clip(0) / (1 + np.c_[conjectures])).sum(axis=0) - (top - p)
        low, high = np.where(excess < 0, p, low), np.where(excess < 0, high, p)
    return dict(enumerate(p))


@pytest.mark.parametrize("size", [(4, 2), pytest.param((30, 8), marks=pytest.mark.thorough)])
def test_conjectures_are_recovered(size):
    m, true = regions(*size), [1, *np.random.default_rng(1).uniform(0, 1, size[1] - 2), 0]
    fit = eq.calibrate(m, m.conjecture, {m.gas: prices_of(m, true)}, bounds=(0, 1))
    assert list(fit.values.values()) == approx(true, abs=1e-4)
    assert fit.converged and not fit.undetermined and fit.error < 1e-4 < fit.initial_error
    assert m.conjecture[0].value == fit.values[m.conjecture[0]] and eq.certify(m).ok


def test_what_is_unexplained_and_undetermined():
    """The first intercept can explain its own region's price, and the last is never observed."""
    m = regions()
    seen = prices_of(m, [0.5, 0.5], np.array([120, 100, 100]))
    seen[1], seen[2] = seen[1] + 3, np.nan
    fit = eq.calibrate(m, [m.top[0], m.top[2]], {m.gas.price: seen}, weights={m.gas: {1: 3}})
    assert fit.values == approx({"top[0]": 120, "top[2]": 100})
    assert fit.residuals.unexplained.tolist() == approx([0, 3], abs=1e-5)
    assert fit.error == approx(3 * (3 / 4) ** 0.5) and "do not determine 'top[2]'" in str(fit)
    assert len(eq.calibrate(m, m.conjecture, [(m.gas.price[0], 50)]).undetermined) == 2


def test_faults_leave_the_model_as_it_was():
    m = regions()
    for error, words, parameters, observed, options in (
        (eq.InputError, "no index 7", m.top, {m.gas: {7: 1}}, {}),
        (eq.InputError, "cannot be observed", m.top, {"gas": 1}, {}),
        (eq.InputError, "at least one", m.top, {m.gas: {}}, {}),
        (eq.InputError, "below its highest", m.top, {m.gas: 1}, {"bounds": (1, 0)}),
        (eq.ModelError, "mutable=True", m.gas.price, {m.gas: 1}, {}),
        (eq.ModelError, "no equilibrium", m.top, {m.gas: 1}, {"bounds": (0, 9), "time_limit": 0}),
    ):
        with pytest.raises(error, match=words):
            eq.calibrate(m, parameters, observed, **options)
    assert [one.value for one in m.top.values()] == [100] * 3
