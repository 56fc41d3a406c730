"""Textbook games with several leaders, the stacked conditions, and proofs that there is none."""

import numpy as np
import pyomo.environ as pyo
import pytest

import eqlib as eq
from eqlib.game.reader import read_model
from eqlib.methods.epec.shares import gain_shares
from textbook_games import allaz_vila, matrix_game, supply_functions


@pytest.mark.parametrize(
    ("firms", "method"),
    [(2, "auto"), pytest.param(5, "auto", marks=pytest.mark.thorough), (3, "stacked")],
)
def test_forward_markets_lower_the_price(firms, method):
    m = allaz_vila(firms)
    result = eq.solve(m, method=method)
    assert result.solved and result.exists is True
    assert pyo.value(m.price) == pytest.approx(10 + 90 / (firms**2 + 1), rel=1e-5)


@pytest.mark.parametrize(
    "options", [{}, {"method": "stacked"}, {"method": "stacked", "select": "profit"}]
)
def test_supply_functions(options):
    """Each firm's mark-up is its sales over the slope of the demand that its rival leaves it."""
    m, costs, slopes = supply_functions(), np.array([10, 15]), np.array([0.1, 0.2])
    steepness = slopes + 1 / (4 + 1 / slopes[::-1])
    price = (4 * 65 + (costs / steepness).sum()) / (4 + (1 / steepness).sum())
    assert eq.solve(m, **options).solved
    offers = [firm.offer.value for firm in m.firm.values()]
    assert offers == pytest.approx(price - slopes * (price - costs) / steepness, rel=1e-5)


def test_a_gap_is_accepted_and_stated():
    m = allaz_vila(3)
    result = eq.solve(m, gap=0.01)
    assert result.solved and "0.01" in result.message
    # Against its rivals' forward sales, a firm can earn (90 - their sum)^2 / 12.
    for k, firm in m.forward.items():
        best = (90 - sum(other.sold.value for j, other in m.forward.items() if j != k)) ** 2 / 12
        assert best <= 1.01 * result.objective(firm)


@pytest.mark.parametrize("kind", [eq.Agent, eq.Leader])
def test_matching_pennies_has_no_pure_equilibrium(kind):
    same = 2 * np.eye(2) - 1
    m = matrix_game([same, -same], kind)
    result = eq.solve(m)
    assert result.status == "cycled" and len(result.cycle)
    assert result.exists is False and "No pure equilibrium exists" in result.message
    assert max(result.certificate.gains.values()) == pytest.approx(2)
    assert max(result.gain_shares.values()) == pytest.approx(2)
    assert 0 < result.least_gain <= 2 + 1e-6
    assert eq.solve(m, search=False).exists is None


@pytest.mark.parametrize("seed", range(8))
def test_a_finite_games_list_is_that_of_brute_force(seed):
    first, second = payoffs = np.random.default_rng(seed).integers(-4, 5, (2, 3, 4))
    stable = (first == first.max(axis=0)) & (second == second.max(axis=1, keepdims=True))
    m = matrix_game(payoffs, eq.Leader if seed % 2 else eq.Agent)
    found, listed = eq.equilibria(m, starts=1, executor="serial"), []
    for result in found:
        result.load()
        listed.append(
            [round(sum(k * p.picks[k].value for k in p.picks)) for p in m.player.values()]
        )
    assert found.complete and sorted(listed) == np.argwhere(stable).tolist()


def test_a_cycle_does_not_hide_an_equilibrium():
    """Play circles among the first two strategies, and never tries the third."""
    first = np.array([[1, -1, -5], [-1, 1, -5], [-5, -5, 0]])
    m = matrix_game([first, first * [[-1, -1, 1], [-1, -1, 1], [1, 1, 1]]])
    for player in m.player.values():
        player.picks.set_values({0: 1, 1: 0, 2: 0})
    assert eq.solve(m, search=False).status == "cycled"
    assert eq.solve(m).solved and [p.picks[2].value for p in m.player.values()] == [1, 1]


def test_stacked_names_bad_input():
    with pytest.raises(eq.InputError, match="select"):
        eq.solve(allaz_vila(2), method="stacked", select="luck")
    with pytest.raises(eq.ModelError, match="Leader"):
        eq.solve(matrix_game(np.ones((2, 2, 2))), method="stacked")


@pytest.mark.parametrize(("share", "rests"), [(0.9, True), (1.1, False)])
def test_the_whole_gap_is_accepted_and_no_more(share, rests):
    """Against forward sales f, a duopolist who sells g earns (90 - f - g)(90 - f + 2g) / 9."""
    m, f = allaz_vila(2), 10
    for firm in m.forward.values():
        firm.sold.value = f
    gain = (90 - f) ** 2 / 8 / ((90 - 2 * f) * (90 + f) / 9) - 1
    result = eq.solve(m, gap=gain / share)
    assert result.solved and "approximate" in result.message
    assert all(turn.action != "moves" for turn in result.history) == rests


@pytest.mark.slow
@pytest.mark.parametrize("kind", [eq.Agent, eq.Leader])
def test_a_tullock_contest_with_steep_returns_has_no_equilibrium(kind):
    m = pyo.ConcreteModel()
    m.player = kind([0, 1])
    for player in m.player.values():
        player.effort = pyo.Var(bounds=(1e-3, 1), initialize=0.3)
    total = sum(player.effort**3 for player in m.player.values())
    for player in m.player.values():
        prize = player.effort**3 / total
        player.payoff = pyo.Objective(expr=prize - player.effort, sense=pyo.maximize)
    grid = np.linspace(1e-3, 1, 1000)
    payoffs = grid[:, None] ** 3 / (grid[:, None] ** 3 + grid**3) - grid[:, None]
    gains = payoffs.max(axis=0) - payoffs
    least = np.maximum(gains, gains.T).min()
    result = eq.solve(m, method="diagonalization")
    assert result.exists is False and result.least_gain <= least
    assert max(result.certificate.gains.values()) == pytest.approx(least, rel=0.12)


@pytest.mark.parametrize(
    ("sold", "gain", "share"), [(1e-21, 400, np.inf), (1e-21, 1e-15, 0), (1e-3, 0.06, 2)]
)
def test_a_profit_of_mere_rounding_counts_as_zero_in_a_share(sold, gain, share):
    m = pyo.ConcreteModel()
    m.firm = eq.Agent()
    m.firm.sold = pyo.Var(bounds=(0, 50))
    m.firm.profit = pyo.Objective(expr=30 * m.firm.sold, sense=pyo.maximize)
    shares = gain_shares(read_model(m).game, np.array([sold]), {"firm": gain})
    assert shares["firm"] == pytest.approx(share)


def test_a_refusal_speaks_of_several_leaders_in_the_plural():
    m = matrix_game([np.eye(2), np.eye(2)], eq.Leader)
    with pytest.raises(eq.ModelError, match="' are leaders"):
        eq.pricing(m)
