"""The sparse factorisations, against dense algebra and SuperLU."""

import numpy as np
import pytest
import scipy.sparse as sp
from pytest import approx
from threadpoolctl import threadpool_info, threadpool_limits

from eqsolvers.algebra.arrays import entry_rows
from eqsolvers.algebra.problems import NEVER, Deadline, OutOfTimeError
from eqsolvers.factorization import multifrontal, threads
from eqsolvers.factorization.elimination import by_minimum_degree, with_linking_columns_last
from eqsolvers.factorization.supernodes import find_supernodes


def conditions(seed, skew=0.0, columns=500, rows=300):
    """Those of an LP with three capacities that stand in a third of the rows, and their signs."""
    random = np.random.default_rng(seed)
    matrix = sp.random_array((rows, columns), density=0.012, rng=random).toarray()
    matrix[:, :3] = random.uniform(size=(rows, 3)) < 0.33
    turned = -matrix.T * (1 + skew * random.uniform(size=matrix.T.shape))
    whole = sp.block_array([[None, sp.csr_array(turned)], [sp.csr_array(matrix), None]])
    return sp.csr_array(whole), np.r_[np.ones(columns), -np.ones(rows)]


def factors_of(matrix):
    plan, every = by_minimum_degree(matrix), np.arange(matrix.shape[0])
    places = np.r_[entry_rows(matrix), every], np.r_[matrix.indices, every]
    return multifrontal.MultifrontalLU(*places, plan, find_supernodes(plan))


@pytest.mark.parametrize("order", [by_minimum_degree, with_linking_columns_last])
def test_the_predicted_fill_is_that_of_a_dense_cholesky_factor(order):
    matrix = abs(conditions(0)[0])
    plan = order(matrix)
    definite = (np.diag(1 + 1.01 * matrix.sum(axis=0)) - matrix.toarray())[plan.order][
        :, plan.order
    ]
    assert plan.counts.tolist() == ((np.linalg.cholesky(definite) != 0).sum(axis=0) - 1).tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("skew", [0.0, 0.3])
def test_solutions_and_determinants_are_those_of_dense_algebra(seed, skew, monkeypatch):
    monkeypatch.setattr(multifrontal, "_BLOCK", 50)
    monkeypatch.setattr(threads, "_PANEL", 30)
    monkeypatch.setattr(threads, "_WORTH_THREADS", 0)
    (matrix, signs), random = conditions(seed, skew), np.random.default_rng(seed)
    diagonal, rhs = 10 ** random.uniform(-3, 3, len(signs)), random.normal(size=len(signs))
    diagonal[random.choice(len(signs), seed)] *= -1
    factors, dense, answers = factors_of(matrix), matrix.toarray(), []
    for count in (1, 2):
        with threadpool_limits(count), threads.serial_blas():
            factors.factorize(np.r_[matrix.data, diagonal], NEVER)
            answers.append(factors.solve(rhs))
    dense += np.diag(diagonal)
    assert answers[0] == approx(np.linalg.solve(dense, rhs), rel=1e-6, abs=1e-7)
    assert answers[0].tolist() == answers[1].tolist()
    assert factors.determinant_sign() == np.linalg.slogdet(dense).sign


def test_a_factorisation_stops_at_the_deadline_and_gives_blas_its_threads_back():
    matrix, signs = conditions(0)
    with threadpool_limits(2):
        before = threadpool_info()
        with pytest.raises(OutOfTimeError), threads.serial_blas():
            factors_of(matrix).factorize(np.r_[matrix.data, abs(signs)], Deadline.after(0))
        assert threadpool_info() == before
