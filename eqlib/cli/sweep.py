"""`eqlib sweep`."""

import json
import math
import sys
from collections.abc import Iterable
from contextlib import ExitStack, redirect_stdout
from dataclasses import replace
from decimal import Decimal, InvalidOperation
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from eqlib.cli.run import AsJson, Settings, Target, say
from eqlib.cli.targets import parse_settings, resolve, source_of
from eqlib.errors import InputError
from eqlib.study import Findings, Request, Study

if TYPE_CHECKING:
    import pandas as pd

    from eqlib.batch.checkpoints import Answer, Inputs

SCENARIO = "scenario"
_MOST_STEPS, _MOST_SHOWN = 100_000, 8
_BAD_INPUT = ("InputError", "ModelError", "SolverError")
WorkerCount = Annotated[int | None, typer.Option(min=1, help="Local processes to use.")]
Scheduler = Annotated[str | None, typer.Option(help="A Dask scheduler's address.")]


def register(app: typer.Typer) -> None:
    app.command()(sweep)


def sweep(
    target: Target,
    grid: Annotated[
        list[str] | None, typer.Option(help="KEY=A,B,C or KEY=FROM:TO:STEP; may be repeated.")
    ] = None,
    scenario: Annotated[list[str] | None, typer.Option(help="May be repeated.")] = None,
    settings: Settings = None,
    method: Annotated[str, typer.Option(help="auto, mcp, centralized, mpec, ...")] = "auto",
    solver: Annotated[str | None, typer.Option(help="See `eqlib solvers`.")] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds for each point.")] = None,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    out: Annotated[Path | None, typer.Option(help="Keep points here, and resume from it.")] = None,
    inputs: Annotated[
        list[Path] | None, typer.Option("--input", help="A further file that must not change.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Solve a model over a grid of settings or scenarios."""
    from eqlib.batch.sweeps import grid_points, run_points, tabulate

    request = Request(None, None, parse_settings(settings), method, solver, time_limit)
    points = grid_points(_axes(grid or [], scenario or [], request))
    study, request = portable(*resolve(target, request))
    known = inputs_of(study, request, out, inputs or [])
    with ExitStack() as stack:
        executor = executor_of(stack, workers, scheduler)
        stack.enter_context(redirect_stdout(sys.stderr))  # Keeps --json clean.
        answers = run_points(partial(_answer, study, request), points, executor, out, known, True)
    table = tabulate(points, answers, out)
    refuse_bad_input(answers)
    say(_json(table) if as_json else _text(table, len(points[0])))
    if out is not None:
        print(f"Wrote {out / 'sweep.csv'}.", file=sys.stderr)
    raise typer.Exit(0 if (table.status == "solved").all() else 1)


def portable(study: Study, request: Request) -> tuple[Study, Request]:
    """With absolute paths, as a worker may stand in another folder."""
    if request.case:
        return study, replace(request, case=request.case.absolute())
    return (
        resolve(str(study.case.absolute()), request) if study.case.is_file() else (study, request)
    )


def executor_of(stack: ExitStack, workers: int | None, scheduler: str | None) -> Any:
    from eqlib.workers.pool import connect

    if workers and scheduler:
        raise InputError("Give either --workers or --scheduler, not both.")
    return workers if scheduler is None else stack.enter_context(connect(scheduler))


def refuse_bad_input(answers: "list[Answer]") -> None:
    if all(answer.error in _BAD_INPUT for answer in answers):
        raise InputError(f"No point could be run. {answers[0].message.partition(': ')[2]}")


def _axes(grid: list[str], scenarios: list[str], request: Request) -> dict[str, list[Any]]:
    axes: dict[str, list[Any]] = {SCENARIO: scenarios} if scenarios else {}
    for entry in grid:
        key, equals, text = (part.strip() for part in entry.partition("="))
        if not (key and equals and text):
            raise InputError(f"--grid takes KEY=A,B,C or KEY=FROM:TO:STEP, not '{entry}'.")
        if key in axes or key in request.settings:
            raise InputError(f"'{key}' is given twice. Put all its values in one --grid.")
        axes[key] = _steps(key, text) or _listed(text)
    if not axes:
        raise InputError("There is nothing to sweep. Give --grid KEY=A,B,C or --scenario NAME.")
    return axes


def _listed(text: str) -> list[Any]:
    """Values are read as those of --set are."""
    for array in (text, f"[{text}]"):
        if isinstance(values := parse_settings([f"key={array}"])["key"], list):
            return values
    return [parse_settings([f"key={one}"])["key"] for one in text.split(",") if one.strip()]


def _steps(key: str, text: str) -> list[Any]:
    """FROM:TO:STEP with both ends, in decimals so that 0.1 three times is 0.3. Else nothing."""
    try:
        numbers = [Decimal(part) for part in text.split(":")]
    except InvalidOperation:
        return []
    if len(numbers) == 1:
        return []
    sound = len(numbers) == 3 and all(map(math.isfinite, numbers)) and float(numbers[2]) != 0
    if not (sound and 0 <= (numbers[1] - numbers[0]) / numbers[2] < _MOST_STEPS):
        raise InputError(
            f"--grid {key}: a range is FROM:TO:STEP, and must get there in under {_MOST_STEPS:,} "
            f"steps. '{text}' does not."
        )
    first, last, step = numbers
    kind = float if "." in text or first % 1 or step % 1 else int
    return [kind(first + k * step) for k in range(int((last - first) / step) + 1)]


def inputs_of(
    study: Study, request: Request, out: Path | None, further: Iterable[Path] = ()
) -> "Inputs":
    from eqlib.batch.checkpoints import Inputs
    from eqlib.batch.sweeps import digests_of_inputs

    if out is None:
        return Inputs()
    choices = {
        "the study": study.name,
        "--set": dict(sorted(request.settings.items())),
        "--method": request.method,
        "--solver": request.solver,
        "--time-limit": request.time_limit,
    }
    return Inputs(_files_of(study, request, out) | digests_of_inputs(further), choices)


def _files_of(study: Study, request: Request, out: Path) -> dict[str, str]:
    from eqlib.batch import digests

    if (source := source_of(study, request)) is None:
        return digests.of_script(study.case) if study.case.is_file() else {}
    if out.resolve() == source.path.resolve():
        raise InputError(f"--out '{out}' is the case's own folder. Choose another.")
    files = digests.of_files(source.path)
    tables = (*digests.TABLE_SUFFIXES, ".txt")
    files = {name: value for name, value in files.items() if name.lower().endswith(tables)}
    known = files | {"the case's list of files": digests.digest(list(files))}
    for file in source.files(request.settings):  # A grid or its owners may lie elsewhere.
        if (content := digests.of_files(file)[file.name]) not in files.values():
            known[f"the file {file.name}"] = content
    return known


def _answer(study: Study, request: Request, point: dict[str, Any]) -> "Answer":
    from eqlib.batch.checkpoints import Answer

    settings = {**request.settings, **point}
    scenario = str(settings.pop(SCENARIO)) if SCENARIO in point else None
    with redirect_stdout(sys.stderr):
        found: Findings = study.run(replace(request, scenario=scenario, settings=settings))
    return Answer(found.status, found.certified, found.message, found.figures)


def _json(table: "pd.DataFrame") -> str:
    def finite(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    rows = [{name: finite(v) for name, v in row.items()} for row in table.to_dict("records")]
    status = "solved" if (table.status == "solved").all() else "failed"
    verdict = {"status": status, "certified": bool(table.certified.all())}
    return json.dumps(verdict | {"rows": rows}, default=str)


def _text(table: "pd.DataFrame", keys: int) -> str:
    shown = table.drop(columns=["certified", "message"])
    hidden = shown.shape[1] - (keys + 1 + _MOST_SHOWN)
    lines = [shown.iloc[:, : keys + 1 + _MOST_SHOWN].to_string(index=False, na_rep="")]
    if hidden > 0:
        lines.append(f"{hidden} more figures are in --out and --json.")
    for row in table[table.status != "solved"].head(_MOST_SHOWN).to_dict("records"):
        point = ", ".join(f"{name}={row[name]}" for name in table.columns[:keys])
        lines.append(f"{point}: {row['message']}")
    return "\n".join(lines)
