"""A rolling horizon: agents look a window ahead, and keep only its first periods."""

import time
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from eqlib import progress
from eqlib.errors import InputError, ModelError, SolverError
from eqlib.game.names import ByName
from eqlib.game.reader import Binding, read_model
from eqlib.game.windows import UNDATED, Window, cut_into_windows
from eqlib.methods.attempts import solve_game
from eqlib.methods.outcome import Outcome, Status
from eqlib.methods.routes import pick_method
from eqlib.result import Result
from eqlib.settings import TOLERANCE, Settings, TimeLimit
from eqlib.verify.certificate import Certificate
from eqlib.workers.pool import Lost, Where, Workers
from eqsolvers.algebra.arrays import Floats, Ints, ints

_WINDOWS_PER_CALL = 16
_SAME_PAST = 1e-9
_FORESIGHT = "With foresight over all periods, somebody may do better: eq.certify tests that."


def solve_rolling(
    model: Any,
    periods: Iterable[Hashable],
    horizon: int,
    overlap: int = 0,
    *,
    solver: str | None = None,
    time_limit: TimeLimit = None,
    tolerance: float = TOLERANCE,
    executor: Where = None,
) -> Result:
    """Find the equilibria of successive windows of periods, each given what was decided before.

    Args:
        model: A game in which each variable's index, or its block's, ends with its period.
        periods: In order. If it is a Pyomo Set, it may stand anywhere in an index.
        horizon: The number of periods in a window.
        overlap: How many of those only look ahead, and are decided again by the next window.
        solver: As in `solve`.
        time_limit: In seconds, for all windows together.
        tolerance: As in `solve`.
        executor: Where stretches of windows are solved side by side. The answer is the same.

    Returns:
        The result for all periods. It is solved if each window is certified.

    Raises:
        ModelError: A variable has no period, or a row joins periods that no window holds together.
    """
    began, settings = time.perf_counter(), Settings.checked(solver, time_limit, None, tolerance)
    if not (isinstance(horizon, Integral) and isinstance(overlap, Integral)):
        raise InputError(
            f"horizon and overlap count periods; they are {horizon!r} and {overlap!r}."
        )
    if not 0 <= overlap < horizon:
        raise InputError(f"The overlap, {overlap}, must be from 0 to below the horizon, {horizon}.")
    binding, labels = read_model(model), list(periods)
    dates = _column_periods(binding, periods, labels)
    windows = cut_into_windows(binding.game, dates, len(labels), horizon, horizon - overlap)
    settings = replace(settings, may_reroute=solver is None)
    outcome = _rolled(binding, windows, _speculated(windows, settings, executor), settings, labels)
    why = f"{len(windows)} windows of {horizon} periods, which overlap by {overlap}"
    result = _RollingResult(binding, outcome, settings, "rolling", why, time.perf_counter() - began)
    if result.solved:
        result.load()
    return result


def _column_periods(binding: Binding, periods: Any, labels: Sequence[Hashable]) -> Ints:
    numbers = {label: number for number, label in enumerate(labels)}
    if not labels or len(numbers) < len(labels):
        raise InputError("periods must list each period once, in order.")
    places: dict[int, int] = {}

    def place_in(family: Any) -> int:
        sets = list(family.index_set().subsets()) if hasattr(periods, "dimen") else []
        found = [k for k, one in enumerate(sets) if one is periods]
        return sum(one.dimen for one in sets[: found[-1]]) if found else -1

    def period_of(member: Any) -> int:
        while member is not None and (index := member.index()) is None:
            member = member.parent_block()
        if member is None:
            return UNDATED
        if index.__class__ is tuple:
            if (key := id(family := member.parent_component())) not in places:
                places[key] = place_in(family)
            index = index[places[key]]
        return numbers[index] if index in numbers else period_of(member.parent_block())

    own = binding.game.variables.auxiliary.tolist()
    columns = zip(binding.variables, own, strict=True)
    return ints([UNDATED if is_own else period_of(variable) for variable, is_own in columns])


@dataclass(frozen=True, eq=False)
class _Played:
    """A window's outcome, given this `past`, on all the columns and rows of its part."""

    past: Floats | None
    outcome: Outcome

    def follows(self, past: Floats) -> bool:
        if self.past is None or self.outcome.status != "solved":
            return False
        return np.allclose(self.past, past, _SAME_PAST, 1e-14 * abs(past).max(initial=0.0))


def _play(window: Window, past: Floats | None, settings: Settings) -> _Played:
    game, rows = window.game(past)
    outcome = solve_game(game, pick_method(game, "auto", settings.solver)[0], settings, {})
    x, duals = np.zeros(len(window.past)), np.full(len(window.kept_rows), np.nan)
    x[~window.past] = game.variables.start if outcome.x is None else outcome.x
    duals[rows] = np.nan if outcome.duals is None else outcome.duals
    return _Played(past, replace(outcome, x=x, duals=duals))


def _play_stretch(settings: Settings, windows: Sequence[Window]) -> list[_Played]:
    """One window after another. A window whose past is not among them does without it."""
    known: dict[int, float] = {}
    played = []
    for window in windows:
        wanted: list[int] = window.part.columns[window.past].tolist()
        past = np.array([known[k] for k in wanted]) if known.keys() >= set(wanted) else None
        played.append(one := _play(window, past, settings))
        if one.outcome.status != "solved" or one.outcome.x is None:
            break
        kept = window.part.columns[window.kept].tolist()
        known.update(zip(kept, one.outcome.x[window.kept].tolist(), strict=True))
    return played


def _speculated(windows: list[Window], settings: Settings, executor: Where) -> dict[int, _Played]:
    """Stretches side by side. Once a store has been empty or full, its past no longer matters."""
    firsts = range(0, len(windows), _WINDOWS_PER_CALL)
    found: dict[int, _Played] = {}
    with Workers(executor) as workers:
        if executor in (1, "serial") or len(firsts) == 1:
            return {}
        play = partial(_play_stretch, settings)
        calls = [(play, windows[first : first + _WINDOWS_PER_CALL]) for first in firsts]
        with progress.task("Stretches of windows", total=len(calls)) as task:
            for number, played in workers.as_finished(calls):
                if isinstance(played, Lost):
                    raise SolverError(f"A worker was lost: {played.reason}")
                found.update(enumerate(played, firsts[number]))
                task.done += 1
    return found


def _rolled(
    binding: Binding,
    windows: list[Window],
    played: dict[int, _Played],
    settings: Settings,
    labels: Sequence[Hashable],
) -> Outcome:
    """In order. A window is solved again unless it started from the past that came about."""
    game, certificates = binding.game, []
    x, duals = game.variables.start, np.full(len(game.constraints), np.nan)
    for number, window in enumerate(windows):
        past, one = x[window.part.columns[window.past]], played.pop(number, None)
        outcome = (one if one and one.follows(past) else _play(window, past, settings)).outcome
        assert outcome.x is not None and outcome.duals is not None
        if outcome.status != "solved" or outcome.certificate is None:
            first, last = labels[window.periods[0]], labels[window.periods[-1]]
            message = f"In the window from period {first} to {last}: {outcome.message}"
            # What an earlier window left behind proves nothing about the whole game.
            if number and outcome.status in ("infeasible", "unbounded"):
                advice = "A longer overlap lets earlier windows provide for it."
                return Outcome("failed", f"{message} {advice}", outcome.solver)
            status: Status = "limit" if outcome.status == "limit" else "failed"
            return Outcome(status, message, outcome.solver)
        x[window.part.columns[window.kept]] = outcome.x[window.kept]
        duals[window.part.rows[window.kept_rows]] = outcome.duals[window.kept_rows]
        certificates.append(outcome.certificate)
    certificate = _WindowsCertificate(
        ByName({name: max(one.gains[name] for one in certificates) for name in game.agents.names}),
        "local",
        (),
        ByName(),
        settings.tolerance,
        tuple(sorted({solver for one in certificates for solver in one.solvers})),
        caveats=(_FORESIGHT, *dict.fromkeys(k for one in certificates for k in one.caveats)),
    )
    return Outcome("solved", str(certificate), outcome.solver, x, duals, certificate)


class _WindowsCertificate(Certificate):
    def __str__(self) -> str:
        return " ".join(["Certified in each window, given the ones before.", *self.caveats])


class _RollingResult(Result):
    @property
    def verdict(self) -> str:
        if not self.solved:
            return super().verdict
        return (
            "Solved window by window: a separate check shows that nobody can do better within a "
            "window, by acting alone. With more foresight somebody may."
        )

    @property
    def _supports(self) -> Any:
        raise ModelError("A rolling horizon has no price ranges. Solve one window with eq.solve.")

    def _price_warning(self) -> str:
        return ""
