"""Runs every lesson and every code block of the manual, and compiles the lessons' LaTeX."""

import contextlib
import inspect
import io
import re
import runpy
import shlex
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest

import eqlib as eq
from eqlib.cli import main

matplotlib.use("Agg")
ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    *sorted(ROOT.glob("*.md")),
    *sorted(ROOT.glob("docs/**/*.md")),
    ROOT / "examples/README.md",
]
BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```', re.S | re.M)
# The commands that install and check the project. A test cannot run them, and .ci/run does.
RUN_BY_CI = ("pip install", "pytest", "ruff", "mypy", "lint-imports", "mkdocs", "python benchmarks")
SCHEDULER_PORT = "8786"


def squeezed(text):
    return " ".join(text.split())


def commands(code):
    for line in code.replace("\\\n", " ").replace("&&", "\n").splitlines():
        if words := shlex.split(line, comments=True):
            yield words


def run_blocks(page, blocks, start=None):
    """An `output` block must be printed by the block before it. One with a title is a file."""
    names, printed = {"__name__": "manual"}, io.StringIO()
    for kind, title, code in blocks:
        if kind == "output":
            assert squeezed(code) in squeezed(printed.getvalue())
            continue
        if title:
            Path(title).write_text(code, encoding="utf-8")
        with contextlib.redirect_stdout(printed := io.StringIO()):
            if kind == "python":
                exec(compile(code, str(page), "exec"), names)
            for words in commands(code) if kind == "bash" else []:
                if words[0] == "eqlib":
                    with pytest.raises(SystemExit, match=r"^0$"):
                        main(words[1:])
                elif words[0] == "dask":
                    start(words)
                else:
                    assert " ".join(words).startswith(RUN_BY_CI), f"nothing runs {words}"


def page_case(page):
    """Each feature's own tests already make such runs as its page shows."""
    marks = [pytest.mark.thorough] * (page.stem not in ("README", "modelling"))
    return pytest.param(page, id=page.stem, marks=marks)


@pytest.mark.parametrize("page", [page_case(page) for page in PAGES])
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("LOKY_MAX_CPU_COUNT", "1")  # Starting workers takes longer than the work.
    text = page.read_text(encoding="utf-8")
    for extra in re.findall(r"^import (pypsa|oemof\.solph)", text, re.M):
        pytest.importorskip(extra)
    run_blocks(page, [block for block in BLOCK.findall(text) if SCHEDULER_PORT not in block[2]])
    prose = re.sub(r"```.*?```|`.*?`|\$\$.*?\$\$", "", text, flags=re.S)
    for link in re.findall(r"\]\((?!http)([^)#\s]+)", prose):
        assert (page.parent / link).exists(), link


def long_commands():
    blocks = (block for page in PAGES for block in BLOCK.findall(page.read_text(encoding="utf-8")))
    text = "".join(code for kind, _, code in blocks if kind == "text").replace("\\\n", " ")
    return [shlex.split(line, comments=True) for line in re.findall(r"^eqlib (.*)", text, re.M)]


@pytest.mark.thorough
@pytest.mark.parametrize("words", long_commands(), ids=" ".join)
def test_a_full_size_command_is_accepted_and_runs(words, tmp_path, monkeypatch):
    """These stand in `text` blocks, and may take minutes. Exit code 1 is for the time limit."""
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit, match=r"^[01]$"):
        main([*words, "--time-limit", "5"])


@pytest.mark.slow
def test_the_blocks_that_need_a_cluster(tmp_path, monkeypatch):
    """The page starts a scheduler and workers, here on a free port of the loopback address."""
    pytest.importorskip("distributed")
    monkeypatch.chdir(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    page, started = ROOT / "docs/sweeps.md", []
    text = page.read_text(encoding="utf-8").replace(SCHEDULER_PORT, str(port))

    def start(words):
        started.append(subprocess.Popen([sys.executable, "-m", *words], stderr=subprocess.PIPE))
        ready = b"Scheduler at" if words[1] == "scheduler" else b"Registered to"
        assert any(ready in line for line in started[-1].stderr), f"{words} did not start"

    try:
        run_blocks(page, BLOCK.findall(text), start)
    finally:
        for process in reversed(started):
            process.terminate()
            process.communicate()
    assert len(started) == 2


@pytest.mark.parametrize("name", [n for n in eq.__all__ if inspect.isfunction(getattr(eq, n))])
def test_a_public_function_describes_each_parameter(name):
    """The API reference is rendered from `__all__` and these docstrings."""
    function = getattr(eq, name)
    described = re.findall(r"^    \**(\w+):", inspect.getdoc(function), re.M)
    assert set(inspect.signature(function).parameters) <= set(described)


def test_each_example_of_the_kit_stands_alone_in_25_lines():
    blocks = BLOCK.findall((ROOT / "docs/agents.md").read_text(encoding="utf-8"))
    assert len(blocks) == 3
    for _, _, code in blocks:
        assert len(code.splitlines()) <= 25 and "import eqlib as eq" in code


@pytest.mark.thorough
def test_the_electrolysers_latex_compiles_and_defines_every_symbol(tmp_path):
    names = {}
    exec(BLOCK.findall((ROOT / "docs/agents.md").read_text(encoding="utf-8"))[-1][2], names)
    latex = eq.kkt(names["m"]).latex(standalone=True)
    equations, _, definitions = latex.partition(r"\textbf{Sets}")
    used = set(re.findall(r"[aR]\^\{\(\d+\)\}|(?<=\\in )\\\w+\{\w+\}", equations))
    assert len(used) > 20 and not [symbol for symbol in used if symbol not in definitions]
    compile_latex(latex, tmp_path)


def compile_latex(latex, folder):
    if not shutil.which("pdflatex"):
        pytest.skip("all else passed, but there is no TeX engine")
    (folder / "kkt.tex").write_text(latex)
    command = ["pdflatex", "-halt-on-error", "kkt.tex"]
    tex = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    assert tex.returncode == 0, tex.stdout[-1000:]


def test_the_citation_names_this_version():
    assert f"\nversion: {eq.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:.*non-interactive")
@pytest.mark.parametrize("lesson", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.stem)
def test_lesson(lesson, tmp_path, monkeypatch):
    """Each lesson asserts its own closed form."""
    import matplotlib.pyplot as plt

    monkeypatch.chdir(tmp_path)
    plt.close("all")
    names = runpy.run_path(str(lesson), run_name="__main__")
    assert len(plt.get_fignums()) == 1
    if lesson.name[0].isdigit():
        compile_latex(eq.kkt(names["m"]).latex(standalone=True), tmp_path)
