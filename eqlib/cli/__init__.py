"""The `eqlib` command. Exit code 0 is solved, 1 not solved, 2 bad input."""

import codecs
import io
import sys
from typing import Any

import typer

from eqlib.cli import cases, run, screen, sweep, tools
from eqlib.errors import InputError, ModelError, SolverError


def make_app() -> typer.Typer:
    app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False)
    app.callback(help="Solve and certify market equilibria.")(lambda: None)
    for commands in (run, screen, cases, sweep, tools):
        commands.register(app)
    return app


def _spelled_out(error: Any) -> tuple[str, int]:
    """For what a stream cannot encode. Redirected on Windows, it has only the local code page."""
    text = error.object[error.start : error.end].replace("⊥", "_|_").replace("…", "...")
    return text.encode("ascii", "backslashreplace").decode(), error.end


def main(arguments: list[str] | None = None) -> None:
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.encoding.lower().startswith(
        "utf"
    ):
        codecs.register_error("eqlib", _spelled_out)
        sys.stdout.reconfigure(errors="eqlib")
    try:
        make_app()(arguments, prog_name="eqlib")
    except (InputError, ModelError, SolverError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)
