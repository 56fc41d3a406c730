"""`eqlib screen`."""

import json
import sys
import warnings
from contextlib import ExitStack, redirect_stdout
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from eqlib.cases.faults import gathered_notes, note
from eqlib.cli.display import findings_text
from eqlib.cli.record import describe_run, plain, verdict
from eqlib.cli.run import AsJson, Scenario, Settings, Target, Verbose, reminder, say
from eqlib.cli.sweep import (
    Scheduler,
    WorkerCount,
    executor_of,
    inputs_of,
    portable,
    refuse_bad_input,
)
from eqlib.cli.targets import parse_settings, resolve, source_of
from eqlib.errors import InputError
from eqlib.report.frames import frame_text
from eqlib.study import Findings, Request, Screening, find_study, study_names

if TYPE_CHECKING:
    from eqlib.batch.checkpoints import Answer

_USUAL_COUNT = 20
_CHECKPOINTS = "checkpoints"


def register(app: typer.Typer) -> None:
    app.command()(screen)


def screen(
    target: Target,
    owner: Annotated[list[str] | None, typer.Option(help="Only this one; may be repeated.")] = None,
    top: Annotated[int | None, typer.Option(min=1, help="Only the largest so many.")] = None,
    scenario: Scenario = None,
    settings: Settings = None,
    time_limit: Annotated[float, typer.Option(min=0, help="Seconds for each owner.")] = 120,
    workers: WorkerCount = None,
    scheduler: Scheduler = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the report; it resumes.")] = None,
    as_json: AsJson = False,
    verbose: Verbose = False,
) -> None:
    """Rank the owners by what each gains from acting strategically alone."""
    from loky import cpu_count

    from eqlib.batch.sweeps import run_points
    from eqlib.cli.out_folder import check_folder, write_folder

    request = Request(None, scenario, parse_settings(settings), time_limit=time_limit)
    terminal = sys.stdout
    with ExitStack() as stack:
        notes = stack.enter_context(gathered_notes())
        stack.enter_context(redirect_stdout(sys.stderr))  # Keeps --json clean.
        stack.enter_context(warnings.catch_warnings())
        warnings.filterwarnings("ignore", "A worker was restarted")  # To give back its memory.
        study, request = portable(*resolve(target, request))
        if (screening := study.screening) is None:
            able = ", ".join(name for name in study_names() if find_study(name).screening)
            raise InputError(f"{study.name} has no owners to screen. Screen a case of {able}.")
        owners = _chosen(screening, request, owner or [], top)
        if out is not None:
            source = source_of(study, request)
            check_folder(out, source.path if source else study.case)
            record = describe_run(study, request, source)
        overview = screening.overview(request) if screening.overview else None
        if overview is not None and not as_json:
            with redirect_stdout(terminal):
                say("".join(f"{k}\n{frame_text(table)}\n" for k, table in overview.summary.items()))
        if workers is None and scheduler is None:  # Timing a first owner here would idle the cores.
            workers = min(cpu_count(), len(owners))
        answers = run_points(
            partial(_assess, screening, request),
            [{"owner": name} for name in owners],
            executor_of(stack, workers, scheduler),
            out and out / _CHECKPOINTS,
            inputs_of(study, request, out),
            True,
            ("screen", "owners"),
        )
        refuse_bad_input(answers)
        found = {
            name: Findings(name, one.status, one.certified, one.message, one.figures)
            for name, one in zip(owners, answers, strict=True)
        }
        findings = screening.rank(request, found)
    text = _text(findings, found, verbose) + reminder(notes)
    if overview is not None:
        parts = ("figures", "summary", "tables")
        joined: Any = {k: {**getattr(findings, k), **getattr(overview, k)} for k in parts}
        findings = replace(findings, **joined)
    try:
        say(_json(findings, notes) if as_json else text)
    finally:  # A closed pipe must not lose the files.
        if out is not None:
            write_folder(out, findings, record | {"notes": notes})
    raise typer.Exit(0 if findings.status == "solved" else 1)


def _chosen(screening: Screening, request: Request, asked: list[str], top: int | None) -> list[str]:
    owners = screening.owners(request, asked)
    if top is None and not asked and len(owners) > _USUAL_COUNT:
        note(f"the largest {_USUAL_COUNT} of {len(owners):,} owners are screened. See --top.")
        top = _USUAL_COUNT
    return owners[:top]


def _assess(screening: Screening, request: Request, point: dict[str, Any]) -> "Answer":
    from eqlib.batch.checkpoints import Answer

    with redirect_stdout(sys.stderr):
        found = screening.assess(request, point["owner"])
    return Answer(found.status, found.certified, found.message, found.figures)


def _json(findings: Findings, notes: list[str]) -> str:
    rows = next(iter(findings.tables.values())).to_dict("records")
    return json.dumps(verdict(findings) | {"notes": notes, "rows": plain(rows)})


def _text(findings: Findings, found: dict[str, Findings], verbose: bool) -> str:
    details = [f"{name}: {one.message}" for name, one in found.items()] if verbose else []
    return "\n\n".join([findings_text(findings), *details])
