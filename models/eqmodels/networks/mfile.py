"""Reads the matrices of a MATPOWER case file, without running it.

Plain arithmetic on whole columns is followed, since that is how distribution cases convert their
units. Any other statement that could change the data is refused, with its line.
"""

import ast
import operator
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eqlib import InputError
from eqlib.cases import MOST_ROWS, quoted, read_text

COLUMN_NAMES = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "gencost": "MODEL STARTUP SHUTDOWN NCOST COST",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX "
    "QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
    "dclinecost": "",
}
# Counted from 1, as in the file.
COLUMN = {
    name: position
    for matrix in ("bus", "gen", "branch", "gencost")
    for position, name in enumerate(COLUMN_NAMES[matrix].split(), 1)
}

_CONTINUED = "\x01"  # Stands for a line break after "...", so that lines can still be counted.
_TOKEN = re.compile(
    r"""(?P<skip>^[ \t]*%\{[ \t]*$(?s:.*?)(?:^[ \t]*%\}[ \t]*$|\Z)|[%\#].*)
      | (?P<more>\.\.\..*\n?)
      | (?P<text>(?<![\w\])}.'])'[^'\n]*(?:''[^'\n]*)*'|"[^"\n]*")""",
    re.MULTILINE | re.VERBOSE,
)
_HARMLESS = re.compile(r"define_constants|\[[\w\s,~]*\]\s*=\s*idx_\w+|end|endfunction|clc|")
_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS = {"sqrt": np.sqrt, "sin": np.sin, "cos": np.cos, "tan": np.tan, "acos": np.arccos}
_NOT_FOLLOWED = (ValueError, SyntaxError, LookupError, RecursionError, MemoryError, OverflowError)


@dataclass
class MatpowerFile:
    """`matrices` by field name, with the line of the file on which each of their rows stands.

    `skipped` names the other fields that hold numbers.
    """

    name: str
    matrices: dict[str, Any] = field(default_factory=dict)
    lines: dict[str, list[int]] = field(default_factory=dict)
    skipped: set[str] = field(default_factory=set)
    scalars: dict[str, Any] = field(
        default_factory=lambda: {"pi": np.pi, "Inf": np.inf, "inf": np.inf, **COLUMN}
    )


def read_matpower(path: Path) -> MatpowerFile:
    file, struct = MatpowerFile(path.name), "mpc"
    for count, (line, statement) in enumerate(_statements(read_text(path), path.name)):
        if statement == "return" or (count and re.match(r"function\b", statement)):
            break
        if header := re.match(r"function\s+(\w+|\[\s*\w+\s*\])\s*=", statement):
            struct = header[1].strip("[ ]")
            continue
        if re.match(r"function\b", statement):
            raise InputError(
                f"{path.name}: this is not a version 2 MATPOWER case. Convert it in MATPOWER with "
                "savecase(name, loadcase(old))."
            )
        if struct != "mpc":
            statement = re.sub(rf"\b{struct}\b", "mpc", statement)
        try:
            _follow(file, statement, line)
        except InputError:
            raise
        except _NOT_FOLLOWED:
            raise InputError(
                f"{path.name}, row {line}: {quoted(statement)} is code that may change the data, "
                "and a case file is never run. Save plain numbers with MATPOWER's savecase."
            ) from None
    return file


def _statements(text: str, name: str) -> Iterator[tuple[int, str]]:
    """Each statement with its first line, without comments and with its strings emptied."""

    def blanked(token: re.Match[str]) -> str:
        if token["skip"] is not None:
            return "\n" * token[0].count("\n")
        return _CONTINUED if token["more"] else "''"

    text, depth, start, line = _TOKEN.sub(blanked, text) + "\n", 0, 0, 1
    for mark in re.finditer(r"[][(){};,\n]", text):
        depth += (mark[0] in "[({") - (mark[0] in "])}")
        if depth == 0 and mark[0] in ";,\n":
            if statement := text[start : mark.start()].strip():
                yield line, statement
            line += _breaks(text[start : mark.end()])
            start = mark.end()
    if depth:
        raise InputError(f"{name}, row {line}: the brackets do not match. Is the file cut short?")


def _breaks(text: str) -> int:
    return text.count("\n") + text.count(_CONTINUED)


def _follow(file: MatpowerFile, statement: str, line: int) -> None:
    plain = statement.replace(_CONTINUED, " ")
    if _HARMLESS.fullmatch(plain):
        return
    found = re.match(r"(mpc\s*\.\s*)?(\w+)([.\w]*)\s*([({][^=]*[)}])?\s*=(?!=)", plain)
    if found is None or found[2] == "mpc":
        raise ValueError
    in_case, name, _, index = found.groups()
    value = plain[found.end() :].strip()
    if not in_case:
        try:
            file.scalars[name] = _evaluate(file, "" if index else value)
        except _NOT_FOLLOWED:  # That matters only if the data come to depend on it.
            file.scalars.pop(name, None)
    elif name == "baseMVA":
        file.scalars["mpc_baseMVA"] = _evaluate(file, value.strip("[]"))
    elif name in ("A", "N"):  # The user's own constraints and costs.
        raise ValueError
    elif name in COLUMN_NAMES and index:
        file.matrices[name][_positions(file, index[1:-1])] = _evaluate(file, value)
    elif name in COLUMN_NAMES:
        if not re.fullmatch(r"\[[^][]*\]", value):
            raise ValueError
        _read_matrix(file, name, statement, line)
    elif re.search(r"\w", value) and not value.startswith("{"):
        file.skipped.add(name)


def _read_matrix(file: MatpowerFile, name: str, statement: str, line: int) -> None:
    head, _, body = statement.partition("[")
    rows, lines, line = [], [], line + _breaks(head)
    if body.count("\n") > MOST_ROWS:
        raise InputError(f"{file.name}: mpc.{name} is over the limit of {MOST_ROWS:,} rows.")
    for text in body.rstrip("]").split("\n"):
        for part in text.split(";"):
            if cells := part.replace(",", " ").replace(_CONTINUED, " ").split():
                rows.append([_entry(file, cell, line) for cell in cells])
                lines.append(line)
        line += 1 + _breaks(text)
    widths = [len(row) for row in rows]
    usual = max(set(widths), key=widths.count, default=0)
    for width, number in zip(widths, lines, strict=True):
        if width != usual and not name.endswith("cost"):  # A cost row states its own length.
            raise InputError(
                f"{file.name}, row {number}: this row of mpc.{name} has {width} numbers, and the "
                f"others {usual}. Complete it."
            )
    widest = max(widths, default=0)
    padded = [row + [np.nan] * (widest - len(row)) for row in rows]
    file.matrices[name], file.lines[name] = np.array(padded).reshape(len(rows), widest), lines


def _entry(file: MatpowerFile, cell: str, line: int) -> float:
    try:
        return float(cell)
    except ValueError:
        try:
            if not isinstance(value := _evaluate(file, cell), np.ndarray):
                return float(value)
        except _NOT_FOLLOWED:
            pass
    raise InputError(f"{file.name}, row {line}: {quoted(cell)} is not a number.")


def _positions(file: MatpowerFile, index: str) -> tuple[Any, Any]:
    """Rows and columns, each a colon, a number, a range or a list in brackets."""
    parts = re.fullmatch(r"\s*(\[[^]]*\]|[^,]*?)\s*,\s*(\[[^]]*\]|[^,]*?)\s*", index)
    if parts is None:
        raise ValueError

    def positions(text: str) -> Any:
        if text == ":":
            return slice(None)
        found: list[int] = []
        for item in text.strip("[]").replace(",", " ").split():
            ends = [float(file.scalars.get(end, end)) for end in item.split(":")]
            if len(ends) > 2 or not all(end.is_integer() and 0 < end <= MOST_ROWS for end in ends):
                raise ValueError
            found += range(int(ends[0]) - 1, int(ends[-1]))
        return found

    rows, columns = positions(parts[1]), positions(parts[2])
    both_listed = isinstance(rows, list) and isinstance(columns, list)
    return np.ix_(rows, columns) if both_listed else (rows, columns)  # type: ignore[return-value]


def _evaluate(file: MatpowerFile, text: str) -> Any:
    """Numbers, known names, parts of the matrices and a few functions, under + - * / ^."""
    names = dict(file.scalars)

    def part(found: re.Match[str]) -> str:
        block = file.matrices[found[1]][_positions(file, found[2])]
        names[key := f"mpc_part{len(names)}"] = block.item() if block.size == 1 else block.copy()
        return key

    def value(node: ast.AST) -> Any:
        match node:
            case ast.Constant(value=int() | float() as number):
                return np.float64(number)
            case ast.Name(id=name):
                return np.float64(names[name])
            case ast.UnaryOp(op=sign, operand=operand):
                return _OPERATORS[type(sign)](value(operand))
            case ast.BinOp(left=left, op=how, right=right):
                return _OPERATORS[type(how)](value(left), value(right))
            case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
                return _FUNCTIONS[name](value(argument))
        raise ValueError

    if len(text) > 500:
        raise ValueError
    text = re.sub(r"mpc\.(\w+)\s*\(([^()]*)\)", part, text).replace("mpc.baseMVA", "mpc_baseMVA")
    text = re.sub(r"\.(?=[*/^])", "", text).replace("^", "**")
    with np.errstate(all="ignore"):
        return value(ast.parse(text.strip(), mode="eval").body)
