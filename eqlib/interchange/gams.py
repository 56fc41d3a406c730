"""A problem as a GAMS model: the algebra in a .gms file, and every coefficient in a .gdx file.

Each of the user's indexed components becomes one GAMS symbol over a set of its own.
"""

import re
import shutil
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from eqlib.errors import SolverError
from eqlib.interchange.named_problem import Identifiers, NamedProblem
from eqsolvers.algebra.arrays import Floats, Ints, entry_rows, ints
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.tape import replay

_INDEX = re.compile(r"\[(?:'[^']*'|\"[^\"]*\"|[^\]])*\]")
_SPELLINGS = {
    "add": "({} + {})",
    "sub": "({} - {})",
    "mul": "({}*{})",
    "div": "({}/{})",
    "neg": "(-{})",
    "asin": "arcsin({})",
    "acos": "arccos({})",
    "atan": "arctan({})",
    "asinh": "log({0} + sqrt(sqr({0}) + 1))",
    "acosh": "log({0} + sqrt(sqr({0}) - 1))",
    "atanh": "(log((1 + {0})/(1 - {0}))/2)",
}


def gams_directory() -> Path:
    """The user's own GAMS if it is on the PATH, else the one in the gamspy-base package."""
    if executable := shutil.which("gams"):
        return Path(executable).resolve().parent
    try:
        import gamspy_base
    except ImportError:
        raise SolverError(
            "GAMS is not on the PATH. Put it there, or install the 'gams' extra."
        ) from None
    return Path(gamspy_base.directory)


def gdx_container(source: Path | None = None) -> Any:
    try:
        from gams import transfer
    except ImportError:
        raise SolverError("GDX files need gams.transfer. Install the 'gams' extra.") from None
    return transfer.Container(source and str(source), system_directory=str(gams_directory()))


@dataclass
class Family:
    """Members of one component. `stem` names its set, i_<stem>, and its symbols."""

    title: str
    stem: str
    members: list[int] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)


class Families:
    def __init__(self, names: Sequence[str], stems: Identifiers, kinds: Sequence[Any]) -> None:
        """Members of one family also share their entry of `kinds`."""
        found: dict[Any, tuple[Family, Identifiers]] = {}
        self.names, numbers = names, []
        self.labels: list[str] = []
        order: dict[Any, int] = {}
        for member, (name, kind) in enumerate(zip(names, kinds, strict=True)):
            key = _INDEX.sub("", name), kind
            if key not in found:
                order[key], found[key] = len(found), (Family(key[0], stems(key[0])), Identifiers())
            family, labels = found[key]
            family.members.append(member)
            family.labels.append(labels("_".join(_INDEX.findall(name)) or "only"))
            self.labels.append(family.labels[-1])
            numbers.append(order[key])
        self.all, self.number = [family for family, _ in found.values()], ints(numbers)

    def of(self, member: int) -> Family:
        return self.all[self.number[member]]


def _text(description: str) -> str:
    """Explanatory text in the model file: quotes would end it, and % starts a substitution."""
    return '"' + re.sub(r"[^\w .,()\[\]+-]", "_", description, flags=re.ASCII)[:200] + '"'


def _spell(name: str, *arguments: str) -> str:
    if name == "pow":  # GAMS's ** needs a positive base.
        whole = re.fullmatch(r"\(?-?\d+\.0\)?", arguments[1])
        return ("power({}, {})" if whole else "({}**{})").format(*arguments)
    return _SPELLINGS.get(name, name + "({})").format(*arguments)


class GamsWriter:
    def __init__(self, problem: NamedProblem) -> None:
        self.problem, self.data, self.stems = problem, gdx_container(), Identifiers(40)
        self.declarations: list[str] = []
        self.loaded: list[str] = []
        program, columns = problem.program, np.arange(len(problem.names))
        kinds = zip(
            np.isin(columns, program.integer), np.isin(columns, problem.paired), strict=True
        )
        self.columns = Families(problem.names, self.stems, list(kinds))
        self.declare_sets(self.columns)

    def declare_sets(self, families: Families) -> None:
        for family in families.all:
            texts = (
                families.names[k].encode()[:250].decode(errors="ignore") for k in family.members
            )
            name, records = f"i_{family.stem}", list(zip(family.labels, texts, strict=True))
            self.data.addSet(name, records=records)
            self.declarations.append(f"Set {name} {_text('members of ' + family.title)};")
            self.declarations.append(f"Alias ({name}, j_{family.stem}, k_{family.stem});")
            self.loaded.append(name)

    def parameter(
        self, role: str, over: list[Family], keys: list[list[str]], values: Floats
    ) -> str:
        name = self.stems("_".join(family.stem[:18] for family in over), f"{role}_")
        sets = [f"i_{family.stem}" for family in over]
        records = [(*key, value) for *key, value in zip(*keys, values.tolist(), strict=True)]
        self.data.addParameter(name, [self.data[s] for s in sets], records=records)
        self.declarations.append(f"Parameter {name}({', '.join(sets)});")
        self.loaded.append(name)
        return name

    def vector(self, role: str, family: Family, values: Floats) -> str:
        return f"{self.parameter(role, [family], [family.labels], values)}(i_{family.stem})"

    def variables(self) -> Iterator[str]:
        program = self.problem.program
        for family in self.columns.all:
            symbol, index = f"v_{family.stem}", f"(i_{family.stem})"
            kind = "Integer Variable" if family.members[0] in program.integer else "Variable"
            yield f"{kind} {symbol}{index} {_text(family.title)};"
            for attribute, values in (
                ("lo", program.lower),
                ("up", program.upper),
                ("l", program.start),
            ):
                own = values[family.members]
                same = (own == own[0]).all()
                value = repr(float(own[0])) if same else self.vector(attribute, family, own)
                yield f"{symbol}.{attribute}{index} = {value};"

    def terms(self, family: Family, rows: Expressions) -> list[str]:
        """The family's rows as GAMS terms over its set."""
        terms = [self.vector("c", family, rows.constant)] if rows.constant.any() else []
        products, linear = rows.products, rows.linear
        terms += self.sums("a", family, entry_rows(linear), [ints(linear.indices)], linear.data)
        terms += self.sums(
            "q", family, products.rows, [products.left, products.right], products.weights
        )
        columns = self.columns
        inputs = [f"v_{columns.of(j).stem}('{columns.labels[j]}')" for j in rows.nonlinear.columns]
        curved = replay(rows.nonlinear, inputs, lambda v: f"({v!r})" if v < 0 else repr(v), _spell)
        for row, term in zip(rows.nonlinear.rows, curved, strict=True):
            terms.append(f"({term})$sameas(i_{family.stem}, '{family.labels[row]}')")
        return terms

    def sums(
        self, role: str, family: Family, rows: Ints, factors: list[Ints], weights: Floats
    ) -> Iterator[str]:
        """One sum for each combination of variable families that the rows multiply."""
        columns = self.columns
        kinds = np.column_stack([columns.number[factor] for factor in factors])
        for kind in np.unique(kinds, axis=0):
            chosen, over = (kinds == kind).all(axis=1), [columns.all[k] for k in kind]
            keys = [[family.labels[row] for row in rows[chosen]]]
            keys += [[columns.labels[j] for j in factor[chosen]] for factor in factors]
            name = self.parameter(role, [family, *over], keys, weights[chosen])
            indices = [f"{letter}_{one.stem}" for letter, one in zip("jk", over, strict=False)]
            weight = f"{name}(i_{family.stem}, {', '.join(indices)})"
            product = "*".join(f"v_{one.stem}({k})" for one, k in zip(over, indices, strict=True))
            domain = indices[0] if len(indices) == 1 else f"({', '.join(indices)})"
            yield f"sum({domain}${weight}, {weight}*{product})"

    def equation(
        self, name: str, family: Family, title: str, terms: list[str], relation: str
    ) -> str:
        lines = [
            textwrap.fill(
                t, 200, subsequent_indent="      ", break_long_words=False, break_on_hyphens=False
            )
            for t in terms
        ]
        body, head = "\n  + ".join(lines or ["0"]), f"{name}(i_{family.stem})"
        return f"Equation {head} {_text(title)};\n{head}..\n    {body}\n  {relation};\n"

    def conditions(self) -> Iterator[tuple[str, str]]:
        """(entry in the model statement, definition) for each complementary family."""
        problem = self.problem
        for family in self.columns.all:
            if family.members[0] in problem.paired:
                rows = problem.functions.take(np.searchsorted(problem.paired, family.members))
                # GAMS rejects a pair whose row is empty or whose variable appears nowhere.
                terms = [*self.terms(family, rows), f"eps*v_{family.stem}(i_{family.stem})"]
                title, name = f"complementary to {family.title}", f"e_{family.stem}"
                yield f"{name}.v_{family.stem}", self.equation(name, family, title, terms, "=n= 0")

    def constraints(self) -> Iterator[tuple[str, str]]:
        program = self.problem.program
        lower, upper = program.row_lower, program.row_upper
        kinds = list(zip(lower == upper, np.isfinite(lower), np.isfinite(upper), strict=True))
        families = Families(self.problem.row_names, self.stems, kinds)
        self.declare_sets(families)
        for family in families.all:
            equal, has_lower, has_upper = kinds[family.members[0]]
            terms = self.terms(family, program.constraints.take(ints(family.members)))
            sides = [("g", lower)] * int(has_lower) + [("l", upper)] * int(has_upper)
            for relation, limits in [("e", lower)] if equal else sides:
                limit, name = (
                    self.vector("b", family, limits[family.members]),
                    self.stems(family.stem, f"{relation}_"),
                )
                yield (
                    name,
                    self.equation(name, family, family.title, terms, f"={relation}= {limit}"),
                )

    def objective(self) -> Iterator[tuple[str, str]]:
        if self.problem.sense:
            families = Families(["objective"], self.stems, [None])
            self.declare_sets(families)
            goal, (family,) = (
                self.problem.program.objective.summed().scaled(self.problem.sense),
                families.all,
            )
            definition = self.equation(
                "goal", family, "the objective", self.terms(family, goal), "=e= objective"
            )
            yield "goal", f"Variable objective;\n{definition}"

    def solve_statement(self, algebra: str) -> str:
        problem, program = self.problem, self.problem.program
        kind = problem.form
        if kind == "planner" and len(program.integer):
            kind = "mip" if program.is_linear else "minlp"
        elif kind == "planner":
            kind = "lp" if program.is_linear else "dnlp" if "abs(" in algebra else "nlp"
        aim = {0: "", 1: " minimizing objective", -1: " maximizing objective"}[round(problem.sense)]
        return f"Solve game using {kind}{aim};"

    def write(self, path: Path, before_solve: str = "", after_solve: str = "") -> None:
        """Writes the model file, and the .gdx of the same name beside it."""
        variables = "\n".join(self.variables())
        entries, definitions = zip(
            *self.objective(), *self.constraints(), *self.conditions(), strict=True
        )
        algebra, data = "\n".join(definitions), path.with_suffix(".gdx")
        loads = "\n".join(f"$load {name}" for name in self.loaded)
        listed = ",\n  ".join(entries)
        sections = [
            f"* The {self.problem.form} of a game, written by eqlib. Run it from its own folder.\n"
            "* c: constants, a: linear and q: quadratic coefficients, b: limits.\n"
            "* The text of each set element is its original name.",
            # Otherwise a number with the 17 digits of a float is a compilation error.
            "$offDigit",
            "\n".join(self.declarations),
            f'$gdxIn "{data.name}"\n{loads}\n$gdxIn',
            variables,
            algebra,
            f"Model game /\n  {listed}\n/;",
            f"{before_solve}{self.solve_statement(algebra)}\n{after_solve}",
        ]
        self.data.write(str(data))
        path.write_text("\n\n".join(sections), encoding="utf-8")
