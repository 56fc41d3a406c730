"""eqlib leaves the user's process as it found it, and heeds Ctrl-C."""

import gc
import io
import multiprocessing
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import eqlib as eq
from eqlib.cli import main
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import NEVER, Deadline, Program, Stop
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import open_session, solve_program
from market_models import plant_and_town


def split(rows=1, items=12, first=1.0, integer=True):
    """Cornuejols and Dawande's market split. With five rows no solver finishes it."""
    weights = np.random.default_rng(0).integers(1, 100, (rows, items)).astype(float)
    half, zeros = weights.sum(axis=1) // 2, np.zeros(items)
    weights[0, 0] *= first
    cost, bodies = Expressions.affine(np.ones((1, items))), Expressions.affine(weights)
    return Program(cost, bodies, half, half, zeros, zeros + 1, zeros, np.arange(items * integer))


@pytest.mark.parametrize("integer", [True, False])
def test_highs_takes_any_number_of_threads_after_any_other(integer):
    for options in ({}, {"threads": 2}, {"threads": 3}):
        assert solve_program(
            split(integer=integer), "highs", NEVER, Controls(options=options)
        ).converged


@pytest.mark.parametrize("integer", [True, False])
def test_a_refused_program_has_a_cause_and_no_bound(integer):
    found = solve_program(split(first=1e15, integer=integer), "highs")
    assert (found.stop, found.bound, found.x) == (Stop.FAILED, -np.inf, None)
    assert "1e+15" in found.message


def test_a_session_does_not_answer_for_a_program_that_it_lacks():
    program = split(integer=False)
    session, ones = open_session(program), np.ones(program.width + 1)
    assert not session.solve(ones[1:], np.inf * ones[1:], np.inf * ones[1:], NEVER).converged
    assert session.solve(ones[1:], program.lower, program.upper, NEVER).converged
    session.add_columns(np.array([[1e16]]))
    assert "refuses" in session.solve(ones, 0 * ones, ones, NEVER).message


@pytest.mark.skipif(os.name != "posix", reason="Sends a signal.")
@pytest.mark.parametrize("solver", ["highs", "scip"])
def test_ctrl_c_stops_branch_and_bound(solver):
    sent = []

    def press(*state):
        sent.append(sent or os.kill(os.getpid(), signal.SIGINT))
        return False

    before, deadline = signal.signal(signal.SIGINT, signal.default_int_handler), Deadline.after(60)
    try:
        with pytest.raises(KeyboardInterrupt):
            solve_program(split(5, 40), solver, deadline, Controls(progress=press))
    finally:
        signal.signal(signal.SIGINT, before)
    assert not deadline.passed


def test_threads_leave_the_streams_and_the_interpreter_as_they_were(capfd):
    def work(number):
        tight = Controls(feasibility=1e-9, progress=lambda *state: False)
        solve_program(split(), "scip", NEVER, tight)
        os.write(1, b".")
        return eq.solve(plant_and_town(number)).solved

    before = sys.getrecursionlimit(), gc.isenabled()
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(12)))
    os.write(2, b"still here")
    assert capfd.readouterr() == (12 * ".", "still here")
    assert (sys.getrecursionlimit(), gc.isenabled()) == before


@pytest.mark.parametrize("executor", [None, 2])
def test_a_sweep_runs_where_no_process_may_be_started(monkeypatch, executor):
    monkeypatch.setitem(multiprocessing.current_process()._config, "daemon", True)
    monkeypatch.setattr("eqlib.workers.pool._WORTH_STARTING_SECONDS", 0.0)
    monkeypatch.setattr("eqlib.workers.pool._WORTH_SENDING_SECONDS", 0.0)
    assert eq.sweep(plant_and_town, {"cost": [10, 20, 30]}, executor=executor).certified.all()


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_conditions_print_in_any_encoding(monkeypatch, encoding):
    monkeypatch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), encoding))
    with pytest.raises(SystemExit) as stop:
        main(["kkt", "nodal-market", "--set", "periods=1"])
    stream.seek(0)
    assert stop.value.code == 0
    assert "_|_" in stream.read()


def test_xpress_leaves_the_precision_of_long_doubles():
    pytest.importorskip("xpress")
    assert eq.solve(plant_and_town(), solver="xpress").solved
    assert np.longdouble(1) + np.finfo(np.longdouble).eps > 1
