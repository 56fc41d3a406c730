"""Solves a model at each point of a grid, and returns one row for each."""

import inspect
import itertools
import math
import sys
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pyomo.environ as pyo

from eqlib.api import solve
from eqlib.batch import digests
from eqlib.batch.checkpoints import TABLE, Answer, Inputs, SweepFolder, write_whole
from eqlib.errors import InputError
from eqlib.game.game import PRICE
from eqlib.progress import Task, on_terminal, task
from eqlib.result import Result
from eqlib.settings import TimeBudget
from eqlib.workers.pool import Lost, Where, Workers

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["sweep"]

Point = dict[str, Any]
_VERDICT = ("status", "certified", "message")
_MOST_POINTS, _MOST_FIGURES = 1_000_000, 100
_SECONDS_BETWEEN_LINES = 5.0


def sweep(
    build: Callable[..., Any],
    grid: Any,
    *,
    executor: Where = None,
    measure: Callable[[Any], Mapping[str, Any]] | None = None,
    out: str | Path | None = None,
    inputs: Iterable[str | Path] = (),
    assume_unchanged: bool = False,
    progress: bool = True,
    **options: Any,
) -> "pd.DataFrame":
    """Solve and certify `build(**point)` at each point of a grid.

    Args:
        build: Takes a point's values as keywords, and returns a model.
        grid: {name: values} for every combination, or a list of points, or a DataFrame of them.
        executor: "serial", a number of local processes, or any `concurrent.futures.Executor`.
            None starts here, and moves to one process for each core if there is enough work.
        measure: Takes the solved model, and returns its figures by name. The default figures are
            the agents' objectives, and a small model's prices and variables.
        out: A folder that keeps each finished point. A later call resumes from it, unless the
            code or its data have changed.
        inputs: Further files that must not have changed.
        assume_unchanged: Resume although some data, such as a database connection, cannot be
            fingerprinted. A change that is seen is still refused.
        progress: Whether to show a count on standard error.
        **options: Passed to `eq.solve`. A `time_limit` holds for each point, or for the whole sweep
            if it is a `TimeBudget`.

    Returns:
        One row for each point. A point that fails is a row that says why.
    """
    points = grid_points(grid)
    _check_functions(build, measure, points)
    budget = options.get("time_limit")
    budget = budget if isinstance(budget, TimeBudget) else None
    lasting = {name: value for name, value in options.items() if not budget or value is not budget}
    files = [inputs] if isinstance(inputs, str | Path) else inputs
    known = Inputs(
        {} if out is None else digests_of_inputs(files),
        {"build": build, "measure": measure, "the options": lasting},
        assume_unchanged,
    )
    answer = partial(_solve_point, build, measure, options)
    answers = run_points(answer, points, executor, out, known, progress, budget=budget)
    return tabulate(points, answers, out)


def digests_of_inputs(paths: Iterable[str | Path]) -> dict[str, str]:
    return {f"input {path}": digests.digest(digests.of_files(Path(path))) for path in paths}


def grid_points(grid: Any) -> list[Point]:
    """In a grid of combinations, the last name varies fastest."""
    if hasattr(grid, "columns") and hasattr(grid, "to_dict"):
        grid = grid.to_dict("records")
    if isinstance(grid, Mapping):
        axes = [_axis(name, values) for name, values in grid.items()]
        if (count := math.prod(map(len, axes))) > _MOST_POINTS:
            raise InputError(f"The grid has {count:,} points, and the most is {_MOST_POINTS:,}.")
        combinations = itertools.product(*axes) if axes else ()
        grid = [dict(zip(grid, values, strict=True)) for values in combinations]
    points = list(grid) if isinstance(grid, Iterable) else [grid]
    if not points or not all(isinstance(point, Mapping) for point in points):
        raise InputError(
            "A grid is {name: values} or a list of {name: value}, with at least one point."
        )
    for name in {name for point in points for name in point}:
        if not isinstance(name, str) or name in _VERDICT:
            raise InputError(
                f"A grid's names are text other than {', '.join(_VERDICT)}, and {name!r} is not."
            )
    return [dict(point) for point in points]


def _axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise InputError(f"The grid needs a list of values for '{name}', not {values!r}.")
    if not (listed := values.tolist() if hasattr(values, "tolist") else list(values)):
        raise InputError(f"The grid has no values for '{name}'.")
    return sorted(listed, key=repr) if isinstance(values, set | frozenset) else listed


def _check_functions(build: Any, measure: Any, points: list[Point]) -> None:
    if not callable(build) or hasattr(build, "ctype"):
        raise InputError("build must be a function that takes a point's values and gives a model.")
    if not (measure is None or callable(measure)):
        raise InputError("measure must be a function that takes the solved model and gives a dict.")
    for names in {tuple(point) for point in points}:
        try:
            inspect.signature(build).bind(**dict.fromkeys(names))
        except TypeError as error:
            raise InputError(f"build() does not fit the grid: {error}.") from None


def _solve_point(build: Any, measure: Any, options: dict[str, Any], point: Point) -> Answer:
    model = build(**point)
    result = solve(model, **options)
    if not result.solved:
        return Answer(result.status, False, result.message)
    if measure and result.is_mixed:
        raise InputError("measure needs one point, and a mixed equilibrium has none. Leave it out.")
    figures = measure(model) if measure else _default_figures(result)
    if not isinstance(figures, Mapping):
        raise InputError(f"measure must give a dict, not a {type(figures).__name__}.")
    return Answer(result.status, True, result.message, figures)


def _default_figures(result: Result) -> dict[str, float]:
    game = result._binding.game
    objectives = zip(game.agents.names, result._objectives, strict=True)
    figures = {f"objective[{name}]": value for name, value in objectives}
    if result.is_mixed:
        return figures
    x = result._point()
    is_price, is_users = game.variables.owner == PRICE, ~game.variables.auxiliary
    for chosen in (is_price & is_users, ~is_price & is_users):
        if chosen.sum() <= _MOST_FIGURES:
            figures |= {game.variables.names[k]: x[k] for k in chosen.nonzero()[0]}
    return figures


def run_points(
    answer: Callable[[Point], Answer],
    points: Sequence[Point],
    executor: Where,
    out: str | Path | None,
    inputs: Inputs,
    progress: bool,
    names: tuple[str, str] = ("sweep", "points"),
    budget: TimeBudget | None = None,
) -> list[Answer]:
    """Each point's answer, from `out` where it is kept.

    `names` are what the progress calls the whole and its parts. A point that is left unsolved once
    the `budget` is spent is not kept, so that a later run tries it again.
    """
    with Workers(executor) as workers, ExitStack() as stack:
        folder = None
        if out is not None:
            known = replace(inputs, values={**inputs.values, "the grid": points})
            folder = stack.enter_context(SweepFolder(Path(out), known, len(points)))
        answers = dict(folder.answers) if folder else {}
        left = [position for position in range(len(points)) if position not in answers]
        attempt = partial(_attempt, answer)
        with task(names[0], len(points), progress) as line:
            meter = _Counter(names, line, answers.values(), progress)
            for k, found in workers.as_finished([(attempt, points[position]) for position in left]):
                if isinstance(found, Lost):  # Not the point's own answer, so a later run retries.
                    found = Answer("failed", False, f"Its worker was lost. {found.reason}")
                elif folder and (found.certified or budget is None or budget.left != 0):
                    folder.keep(left[k], found)
                answers[left[k]] = found
                meter.add(found)
    return [answers[position] for position in range(len(points))]


def _attempt(answer: Callable[[Point], Answer], point: Point) -> Answer:
    try:
        found = answer(point)
        figures = {str(name): _plain(value) for name, value in found.figures.items()}
    except (Exception, SystemExit) as error:
        kind = type(error).__name__
        return Answer("failed", False, f"{kind}: {error}", error=kind)
    return Answer(found.status, bool(found.certified), found.message, figures)


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | bool):
        return value
    return int(value) if isinstance(value, Integral) else float(pyo.value(value)) + 0.0


def tabulate(
    points: Sequence[Point], answers: Sequence[Answer], out: str | Path | None
) -> "pd.DataFrame":
    """The point, its verdict, its figures, and last the message."""
    import pandas as pd

    table = pd.DataFrame(points, index=range(len(points)))
    figures = pd.DataFrame([dict(answer.figures) for answer in answers], index=table.index)
    taken = {*table.columns, *_VERDICT}
    figures = figures.rename(columns=lambda name: f"result.{name}" if name in taken else name)
    verdicts = pd.DataFrame(
        [[getattr(a, key) for key in _VERDICT] for a in answers], columns=_VERDICT
    )
    table = pd.concat([table, verdicts[["status", "certified"]], figures, verdicts.message], axis=1)
    if out is not None:
        write_whole(Path(out) / TABLE, table.to_csv(index=False))
    return table


class _Counter:
    """On standard error: a live line on a terminal, and otherwise a line now and then."""

    def __init__(
        self, names: tuple[str, str], line: Task, kept: Iterable[Answer], shown: bool
    ) -> None:
        self._names, self._line, self._shown, self._last = names, line, shown, time.monotonic()
        statuses = [answer.status for answer in kept]
        self._kept = line.done = len(statuses)
        self._unsolved = line.done - statuses.count("solved")
        self._show(True)

    def add(self, answer: Answer) -> None:
        self._line.done += 1
        self._unsolved += answer.status != "solved"
        self._show(time.monotonic() - self._last >= _SECONDS_BETWEEN_LINES)

    def _show(self, is_due: bool) -> None:
        line, (title, items) = self._line, self._names
        counts = {"from an earlier run": self._kept, "not solved": self._unsolved}
        remarks = [f"{count} {words}" for words, count in counts.items() if count]
        line.detail = ", ".join(remarks)
        if self._shown and (line.done == line.total or (is_due and not on_terminal())):
            self._last = time.monotonic()
            count = f"{title}: {line.done} of {line.total} {items}"
            print(", ".join([count, *remarks]), file=sys.stderr, flush=True)
