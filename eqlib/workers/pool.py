"""Runs independent pieces of work here, in local processes, or on any `Executor`."""

import math
import multiprocessing
import os
import threading
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ThreadPoolExecutor,
    wait,
)
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

from eqlib.errors import InputError, SolverError
from eqlib.workers.shipping import NotLoaded, ShippedFunction, inside_worker, load_and_call
from eqsolvers.algebra.interrupts import interrupts_kept

Call: TypeAlias = tuple[Callable[[Any], Any], Any]
# None uses local processes where they pay, and a number uses that many: 1 is this process.
Where: TypeAlias = Executor | int | Literal["serial"] | None

# A new process needs a second or two to import the solvers, and a call costs a few milliseconds.
_WORTH_STARTING_SECONDS, _WORTH_SENDING_SECONDS = 5.0, 0.02
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_MOST_IN_FLIGHT, _IDLE_SECONDS = 1000, 60
_calling = ContextVar("calling", default=False)


@dataclass(frozen=True)
class Lost:
    """Stands for the answer to a call whose worker died, or that the executor gave up on."""

    reason: str


class Workers:
    """Makes calls for as long as its `with` block lasts.

    A function travels to each worker once and stays there, so bind large data to it with
    `functools.partial` and pass the same object in every round. It may be a lambda or a closure.
    With `long_calls`, local processes start at once, where otherwise the first calls are timed.
    """

    def __init__(self, executor: Any = None, *, long_calls: bool = False) -> None:
        if hasattr(executor, "get_executor"):  # A Dask client.
            executor = executor.get_executor(pure=False)
        executor = 1 if executor == "serial" else executor
        given = callable(getattr(executor, "submit", None))
        if not (given or executor is None or (type(executor) is int and executor >= 1)):
            raise InputError(
                "executor must be a concurrent.futures.Executor, a number of local processes, "
                f"'serial' or None, not {executor!r}."
            )
        self._automatic, self._long_calls = executor is None, long_calls
        self._executor: Executor | None = executor if given else None
        self._processes: int = 0 if given else executor or (1 if inside_worker() else _cores())
        if multiprocessing.current_process().daemon:  # As in a Pool. It may have no children.
            self._processes = min(self._processes, 1)
        self._run_id = uuid.uuid4().hex
        self._shipped: dict[int, ShippedFunction] = {}
        self._durations: list[float] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        self._stop_processes(at_once=error is not None)

    def map(self, function: Callable[[Any], Any], items: Iterable[Any]) -> list[Any]:
        """`[function(item) for item in items]`. An exception in a call is raised here."""
        return self.gather([(function, item) for item in items])

    def gather(self, calls: Sequence[Call]) -> list[Any]:
        """The answer to each (function, item), in order."""
        answers: list[Any] = [None] * len(calls)
        for position, answer in self.as_finished(calls):
            if isinstance(answer, Lost):
                raise SolverError(f"A worker was lost: {answer.reason}")
            answers[position] = answer
        return answers

    def batches(self, calls: int) -> int:
        """How many of so many long calls must run one after another, as far as is known."""
        here = int(self._automatic and self._executor is None)
        return here + math.ceil((calls - here) / max(self._processes, 1))

    def as_finished(self, calls: Sequence[Call]) -> Iterator[tuple[int, Any]]:
        """Each call's position and its answer or `Lost`, as soon as it is known."""
        waiting = deque(range(len(calls)))
        while waiting:
            if self._executor is None and self._processes_pay(len(waiting)):
                self._start_processes(len(calls))
            if self._executor is not None:
                yield from self._send(calls, waiting)
                continue
            position, began = waiting.popleft(), time.perf_counter()
            answer = _call(*calls[position])
            self._durations.append(time.perf_counter() - began)
            yield position, answer

    def _processes_pay(self, waiting: int) -> bool:
        if self._processes < 2 or not self._automatic or self._long_calls:
            return self._processes > 1
        # The first call also pays for imports, so it counts only if it is long in itself.
        durations = self._durations
        if not durations or (len(durations) == 1 and durations[0] < _WORTH_STARTING_SECONDS / 2):
            return False
        recent = durations[1:][-20:] or durations
        typical = sum(recent) / len(recent)
        # A method that has already run for many rounds is likely to run as many more.
        ahead = max(typical * waiting, typical * len(durations) / 2)
        return waiting > 1 and typical > _WORTH_SENDING_SECONDS and ahead > _WORTH_STARTING_SECONDS

    def _start_processes(self, most: int) -> None:
        # Unlike multiprocessing, loky neither forks a solver's threads nor runs __main__ again.
        from loky import ProcessPoolExecutor

        threads = {name: os.environ.get(name, one) for name, one in _ONE_THREAD.items()}
        self._executor = ProcessPoolExecutor(
            min(self._processes, most),
            timeout=_IDLE_SECONDS,
            initializer=_end_with,
            initargs=(os.getpid(),),
            env=threads,
        )

    def _stop_processes(self, at_once: bool = False) -> None:
        if self._processes and self._executor is not None:
            self._executor.shutdown(kill_workers=at_once)  # type: ignore[call-arg]
            self._executor = None

    def _send(self, calls: Sequence[Call], waiting: deque[int]) -> Iterator[tuple[int, Any]]:
        """Empties `waiting`, unless the work turns out not to travel and must be done here."""
        flying: dict[Future, int] = {}
        # Calls that were in a pool when it broke. Each runs again alone, to find the culprit.
        suspects: set[int] = set()
        room = 2 * self._processes or _MOST_IN_FLIGHT
        try:
            while waiting or flying:
                while waiting and len(flying) < (1 if suspects else room):
                    future = self._submit(calls[waiting[0]])
                    flying[future] = waiting.popleft()
                for future in wait(flying, return_when=FIRST_COMPLETED).done:
                    position, answer = flying[future], _answer_of(future)
                    if isinstance(answer, Lost) and self._processes and position not in suspects:
                        suspects.update(flying.values())
                        waiting.extendleft(flying.values())
                        flying.clear()
                        self._restart_processes()
                        break
                    if isinstance(answer, NotLoaded):
                        self._shipped[id(calls[position][0])].repair(answer)
                        waiting.appendleft(flying.pop(future))
                        continue
                    if isinstance(answer, Lost) and self._processes:
                        self._restart_processes()
                    suspects.discard(flying.pop(future))
                    yield position, answer
        except ShippedFunction.CannotTravel as error:
            if not self._automatic:
                raise InputError(f"The work cannot be sent to another process: {error}") from error
            waiting.extendleft(flying.values())
            self._stop_processes()
            self._processes = 1
        finally:
            for future in flying if not self._processes else ():
                future.cancel()

    def _restart_processes(self) -> None:
        self._stop_processes()
        self._start_processes(self._processes)

    def _submit(self, call: Call) -> Future:
        function, item = call
        assert self._executor is not None
        if isinstance(self._executor, ThreadPoolExecutor):
            return self._executor.submit(_call, function, item)
        if id(function) not in self._shipped:
            # A call that reaches a process without its function loses its place in the queue.
            self._shipped[id(function)] = ShippedFunction(
                function, self._run_id, len(self._shipped), copies=self._processes or 1
            )
        try:
            return self._executor.submit(load_and_call, *self._shipped[id(function)].wrap(item))
        except BrokenExecutor as error:
            broken: Future = Future()
            broken.set_exception(error)
            return broken


def _call(function: Callable[[Any], Any], item: Any) -> Any:
    token = _calling.set(True)
    try:
        with interrupts_kept():
            return function(item)
    finally:
        _calling.reset(token)


def inside_call() -> bool:
    """Whether this is one piece of some larger work, which Ctrl-C must end as a whole."""
    return _calling.get() or inside_worker()


def _answer_of(future: Future) -> Any:
    if future.cancelled():
        return Lost("the executor cancelled the call.")
    error = future.exception()
    # Dask's errors are known by name, so that it need not be imported.
    gone = ("KilledWorker", "FutureCancelledError", "CommClosedError")
    if isinstance(error, BrokenExecutor) or type(error).__name__ in gone:
        return Lost(f"{type(error).__name__}: {str(error).splitlines()[0] if str(error) else ''}")
    return future.result()


def _end_with(driver: int) -> None:
    """Ends this worker if its driver is killed. On Windows, the idle timeout does."""

    def watch() -> None:
        while os.getppid() == driver:
            time.sleep(0.5)
        os._exit(1)

    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


def _cores() -> int:
    from loky import cpu_count

    return cpu_count()


@contextmanager
def connect(address: str, timeout: float = 10.0) -> Iterator[Executor]:
    """An executor on the running Dask scheduler at `address`, such as `tcp://127.0.0.1:8786`.

    Waits `timeout` seconds for the scheduler, and as long for its first worker.
    """
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "A scheduler needs Dask. Install it with: pip install 'eqlib-markets[dask]'"
        ) from None
    if not isinstance(address, str) or not address.rpartition(":")[2].isdigit():
        raise InputError(f"A scheduler's address is like tcp://127.0.0.1:8786, not {address!r}.")
    try:
        client = Client(address, timeout=timeout, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"No Dask scheduler answers at {address} ({error}). Start one with `dask scheduler`."
        ) from None
    with client:
        try:
            client.wait_for_workers(1, timeout=timeout)
        except TimeoutError:
            raise InputError(
                f"The scheduler at {address} has no workers. Start `dask worker {address}`."
            ) from None
        executor = client.get_executor(pure=False)
        try:
            yield executor
        finally:
            executor.shutdown(wait=False)
