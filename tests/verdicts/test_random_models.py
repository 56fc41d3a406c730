"""No way of writing a model makes a verdict false. The truth comes from exact enumeration."""

import math
from random import Random

import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import eqlib as eq
from exact import form, minimum
from random_models import (
    Writing,
    Written,
    false_verdict,
    random_game,
    random_leader_problem,
    random_writing,
)

SEEDED = settings(
    max_examples=15,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
RANDOM = st.integers(0, 2**32).map(Random)


def test_the_oracle_on_a_textbook_program():
    # Maximise 3x + 5y over x <= 4, 2y <= 12, 3x + 2y <= 18: the optimum is 36, at (2, 6).
    rows = [form(2, {0: -1}, 4), form(2, {1: -2}, 12), form(2, {0: -3, 1: -2}, 18)]
    assert minimum(form(2, {0: -3, 1: -5}), [], rows) == -36
    assert minimum(form(2, {0: 3}), [], rows) == -math.inf
    assert minimum(form(2, {0: 3}), [form(2, {0: 1}, -5)], rows) == math.inf


@pytest.mark.parametrize("method", ["auto", "diagonalization"])
@SEEDED
@given(RANDOM)
def test_no_verdict_on_a_game_is_false(method, random):
    problem = random_game(random)
    written = Written(problem, random_writing(problem, random))
    options = {"max_rounds": 15} if method == "diagonalization" else {}
    assert false_verdict(written, eq.solve(written.model, method, **options)) is None


@SEEDED
@given(RANDOM)
@pytest.mark.thorough
def test_an_equilibrium_passes_and_a_perturbed_one_fails_however_they_are_written(random):
    problem = random_game(random)
    assume(problem.has_equilibrium())
    plain = Written(problem, Writing.plain(problem))
    assume(eq.solve(plain.model).solved)
    written = Written(problem, random_writing(problem, random))
    written.stand_at(plain.point())
    assert eq.certify(written.model).ok
    for column in range(len(problem.owners)):
        step = random.choice([-1, 1]) * (1 if column in problem.integer else 0.01)
        written.stand_at(plain.point())
        written.move(column, step)
        assert eq.certify(written.model).ok == problem.has_equilibrium(near=written.point())


@SEEDED
@given(RANDOM)
def test_no_verdict_on_a_leader_is_false(random):
    problem = random_leader_problem(random)
    written = Written(problem, random_writing(problem, random))
    assert false_verdict(written, eq.solve(written.model)) is None


def test_a_ray_counts_only_from_a_point_that_the_followers_accept():
    """This follower is infeasible, by less than the solvers' tolerance once it is rescaled."""
    random = Random(1785)
    problem = random_leader_problem(random)
    written = Written(problem, random_writing(problem, random))
    assert problem.leaders_minimum() == math.inf
    assert eq.solve(written.model).status == "infeasible"
