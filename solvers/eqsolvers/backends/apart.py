"""Runs a long solve in a process of its own, which a time limit or Ctrl-C can always stop.

PIQP has no clock, HiGHS's QP method is deaf to Ctrl-C, and IPOPT looks at neither while it
factorises.
"""

import os
import pickle
import subprocess
import sys
from typing import Any

import scipy.sparse as sp

from eqsolvers.algebra.problems import Deadline, OutOfTimeError, Program, Solution, Stop
from eqsolvers.algebra.waiting import wait_for
from eqsolvers.backends import BACKENDS, Backend
from eqsolvers.factorization.elimination import by_minimum_degree
from eqsolvers.factorization.supernodes import column_seconds

_SURELY_QUICK_ENTRIES, _USUAL_ITERATIONS, _SLOW_SECONDS = 10_000, 30, 1.5


def may_be_slow(program: Program) -> bool:
    """By the predicted time of an interior point method's factorisations."""
    hessian, rows = program.objective.hessian(), program.constraints.pattern
    if hessian.nnz + rows.nnz < _SURELY_QUICK_ENTRIES:
        return False
    conditions = sp.block_array([[hessian, rows.T], [rows, None]], format="csr")
    return _USUAL_ITERATIONS * column_seconds(by_minimum_degree(conditions)) > _SLOW_SECONDS


def solve_apart(
    backend: Backend, program: Program, deadline: Deadline, options: dict[str, Any]
) -> Solution:
    command, pipe = [sys.executable, "-P", "-m", __name__], subprocess.PIPE
    paths = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    task = pickle.dumps((backend.name, program, deadline, options))
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, env=paths) as process:
        try:
            # A solver with a clock of its own has a moment to hand in its last point.
            answer, _ = wait_for(lambda: process.communicate(task), Deadline(deadline.moment + 0.5))
        except OutOfTimeError:
            return Solution(Stop.LIMIT, backend.name, message="the time limit was reached")
        finally:
            process.kill()
    if not answer:
        return Solution(Stop.FAILED, backend.name, message="its process ended early")
    if isinstance(found := pickle.loads(answer), BaseException):
        raise found
    return found


def _serve() -> None:
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # A solver's own log must not get into the answer.
        name, *arguments = pickle.load(sys.stdin.buffer)
        try:
            pickle.dump(BACKENDS[name].solve(*arguments), answer)
        except (Exception, KeyboardInterrupt) as error:
            pickle.dump(error, answer)


if __name__ == "__main__":
    _serve()
