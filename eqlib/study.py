"""What a study offers the command line. Packages add one as an `eqlib.studies` entry point."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING, Any

from eqlib import progress
from eqlib.api import solve
from eqlib.errors import InputError
from eqlib.report.verdict import amount
from eqlib.result import Result
from eqlib.verify.crosscheck import CrossCheck

if TYPE_CHECKING:
    from concurrent.futures import Executor

    import pandas as pd
    from matplotlib.figure import Figure

__all__ = [
    "Findings",
    "Importer",
    "Request",
    "Screening",
    "Study",
    "amount",
    "find_study",
    "study_names",
]


@dataclass(frozen=True)
class Request:
    """One run. `case` is None for the bundled data, and `settings` holds each `--set KEY=VALUE`."""

    case: Path | None = None
    scenario: str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    method: str = "auto"
    solver: str | None = None
    time_limit: float | None = None
    executor: "Executor | None" = None

    def solve(self, model: Any, **options: Any) -> Result:
        """`eq.solve` with this request's method, solver, time limit and executor."""
        if self.executor is not None:
            options = {"executor": self.executor} | options
        with progress.task("Solving, and checking the answer"):
            return solve(model, self.method, self.solver, self.time_limit, **options)


@dataclass(frozen=True)
class Findings:
    """What a run found.

    `certified` must rest on a certificate. `summary` tables are printed, `tables` are written as
    CSV under their names, and each of `plots` is drawn only when a report is written. `remarks`
    are sentences on the economics. `verdict` replaces the opening sentence, which is otherwise
    made from the result. `headlines` names the figures that head the report. `banner` replaces
    the report's "Solved and certified" where that holds for only some of the findings.
    """

    title: str
    status: str
    certified: bool
    message: str
    figures: Mapping[str, float]
    result: Result | None = None
    cross_check: CrossCheck | None = None
    summary: Mapping[str, "pd.DataFrame"] = field(default_factory=dict)
    tables: Mapping[str, "pd.DataFrame"] = field(default_factory=dict)
    plots: Mapping[str, Callable[[], "Figure"]] = field(default_factory=dict)
    remarks: Sequence[str] = ()
    verdict: str = ""
    headlines: Sequence[str] | None = None
    banner: str = ""

    @staticmethod
    def of(title: str, result: Result, figures: Mapping[str, float], **rest: Any) -> "Findings":
        """The findings of a run that is one solve."""
        return Findings(
            title, result.status, result.solved, result.message, figures, result, **rest
        )


@dataclass(frozen=True)
class Importer:
    """How a study runs another tool's file or folder as a case.

    `manifest` gives what case.toml would say of it, and `companions` the tables that lie beside it,
    by name. `tables` gives a request's settings and its rows by table, for `eqlib copy`.
    """

    recognises: Callable[[Path], bool]
    manifest: Callable[[Path], Mapping[str, Any]]
    companions: Callable[[Path], Mapping[str, Path]]
    tables: Callable[[Request], tuple[Mapping[str, Any], Mapping[str, list[dict[str, Any]]]]]


@dataclass(frozen=True)
class Screening:
    """What `eqlib screen` needs of a study.

    `owners` checks the names asked for, or lists the candidates, the largest first. `assess` makes
    one owner strategic, perhaps in another process; only its verdict and figures are kept.
    `rank` gets those by owner. `overview` has figures and tables that need no game, and is shown
    first.
    """

    owners: Callable[[Request, Sequence[str]], list[str]]
    assess: Callable[[Request, str], Findings]
    rank: Callable[[Request, Mapping[str, Findings]], Findings]
    overview: Callable[[Request], Findings | None] | None = None


@dataclass(frozen=True)
class Study:
    """`case` is the bundled case folder. `build` checks the case and returns its main model."""

    name: str
    title: str
    case: Path
    build: Callable[[Request], Any]
    run: Callable[[Request], Findings]
    importer: Importer | None = None
    screening: Screening | None = None

    def model(
        self, scenario: str | None = None, *, case: str | Path | None = None, **settings: Any
    ) -> Any:
        """The Pyomo model, on the bundled case or on `case`. `settings` are those of --set."""
        return self.build(Request(None if case is None else Path(case), scenario, settings))


def study_names() -> list[str]:
    return sorted(entry_points(group="eqlib.studies").names)


def study_that_imports(path: Path) -> Study | None:
    for name in study_names():
        with suppress(ImportError):  # Another package's study should not hide the rest.
            study = find_study(name)
            if study.importer is not None and study.importer.recognises(path):
                return study
    return None


def find_study(name: str) -> Study:
    if name not in study_names():
        raise InputError(f"There is no study '{name}'. The studies are {', '.join(study_names())}.")
    return entry_points(group="eqlib.studies")[name].load()
