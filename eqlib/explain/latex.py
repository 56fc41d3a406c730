"""Folded rows as LaTeX. It needs amsmath only, and renders in MathJax too."""

import re
import unicodedata
from collections.abc import Iterator
from typing import Any

import sympy

from eqlib.explain.algebra import slot
from eqlib.explain.derivation import Section
from eqlib.explain.index_sets import IndexSet
from eqlib.explain.notation import Data
from eqlib.explain.typesetting import BRACKETS, Text, rounded, without_agent

# Printed characters that fit on a line of an article.
_LINE = 72
_LEGEND = (
    r"Each condition pairs an expression with a variable. The sign $\perp$ means that the "
    "expression is zero, but may be positive if the variable is at its lower limit, and negative "
    "at its upper one. For a decision, the expression is the derivative of the Lagrangian, with "
    r"its sign reversed if the agent maximises. $\lambda^{\mathrm{c}}$ is the multiplier of the "
    r"constraint $\mathrm{c}$. An agent's own components are shown without its name."
)
_SIGNS = {
    "<=": r"\le",
    ">=": r"\ge",
    "_|_": r"\;\perp\;",
    "∂": r"\partial\,",
    "free": r"\ \mathrm{{free}}",
}


class Latex(Text):
    MOST_FORMS, MOST_TERMS, MOST_SECTIONS, MOST_VALUES = 50, 200, 100, 200
    IN, WITHOUT, DOTS = r" \in ", r" \setminus ", r"\ldots"

    def word(self, text: str) -> str:
        return rf"\mathrm{{{''.join(map(_character, text))}}}"

    def remark(self, text: str) -> str:
        return rf"\text{{ {text} }}"

    note = remark

    def index_letter(self, letter: str, primes: int = 0) -> str:
        return _numbered(letter) + "'" * primes

    def set_name(self, whole: IndexSet) -> str:
        letter = self.notation.letter(whole)
        if whole.declared is None:
            return rf"\mathcal{{{letter[0].upper()}}}{_numbered(letter)[1:]}"
        return self.notation.symbols.get(whole) or self.word(whole.name)

    def braced(self, text: str) -> str:
        return rf"\{{{text}\}}"

    def indexed(self, family: str, entries: list[str], inside: str = "") -> str:
        below = f"_{{{','.join(entries)}}}" if entries else ""
        if own := self.notation.symbols.get(family):
            # A further script attaches to a plain letter, but would double one that is there.
            simple = re.fullmatch(r"\\?[A-Za-z]+", own)
            return (
                own + below + " "
                if simple
                else f"{{{own}{below}}}"
                if "_" not in own
                else f"{{{{{own}}}{below}}}"
            )
        name = BRACKETS.sub("", without_agent(family, inside))
        if name.startswith("dual("):
            return rf"{{\lambda^{{{self.word(name[5:-1])}}}{below}}}"
        return self.word(name) + below

    def data(self, data: Data, entries: list[str]) -> str:
        return f"{data.letter}^{{({data.number})}}" + f"_{{{','.join(entries)}}}" * bool(entries)

    def number(self, value: float) -> str:
        return re.sub(r"e\+?(-?)0*(\d+)", r"\\cdot 10^{\1\2}", super().number(value))

    def shape(self, shape: Any, names: list[str]) -> str:
        named = {slot(k): name for k, name in enumerate(names)}
        return sympy.latex(rounded(shape), symbol_names=named, mul_symbol=r"\,")

    def times(self, coefficient: str, body: str) -> str:
        return rf"{coefficient}\,{body}"

    def sum(self, ranges: list[str], body: str) -> str:
        return "".join(rf"\sum_{{{one}}} " for one in ranges) + body

    def line(self, name: str, pattern: str, parts: list[list[str]], scope: list[str]) -> str:
        for plain, latex in _SIGNS.items():
            pattern = pattern.replace(plain, latex)
        whole = rf"{name}\colon\ " * bool(name) + pattern.format(*map("\0".join, parts))
        whole += (r" \quad \text{for } " + r",\ ".join(scope)) * bool(scope)
        # Break only between terms, and before a relation or the scope.
        pieces = re.split(r"\0|(?=\\;\\perp)|(?=\\quad)|(?<=\\colon\\ )", whole)
        lines = [pieces[0]]
        for piece in pieces[1:]:
            if _printed_length(lines[-1] + piece) > _LINE:
                lines.append("")
            lines[-1] += f" {piece}"
        return " \\\\\n& \\qquad\\qquad{} ".join(lines)

    def heading(self, title: str, agent: str, entries: list[str]) -> str:
        return rf"\textbf{{{title} }}" + (self.indexed(agent, entries) if agent else "")

    def block(self, title: str, groups: list[tuple[str, list[str]]]) -> str:
        rows = [f"& {title} \\\\*"]
        for heading, lines in groups:
            rows += [rf"& \textit{{{heading}}} \\*", *(rf"& \quad {line} \\" for line in lines)]
        return "\\begin{flalign*}\n" + "\n".join(rows).removesuffix("\\\\") + "&\n\\end{flalign*}"

    def paragraph(self, text: str) -> str:
        return rf"\noindent {text}"

    def legend(self, sections: list[Section]) -> list[str]:
        return [_LEGEND, *super().legend(sections)]

    def definitions(self) -> Iterator[tuple[str, list[tuple[str, str]]]]:
        yield from super().definitions()
        names = {k: BRACKETS.sub("", k) for k in self.shown if k in self.notation.symbols}
        yield "Symbols", [(self.indexed(k, []), self.word(name)) for k, name in names.items()]

    def table(self, title: str, rows: list[tuple[str, str]]) -> str:
        lines = []
        for left, right in rows:
            first, *rest = re.split(r"(?<=,) |(?=\\text\{ for)", f"{left} = " * bool(left) + right)
            lines.append(first)
            for piece in rest:
                if _printed_length(lines[-1] + piece) > _LINE:
                    lines.append(r"\qquad")
                lines[-1] += rf"\ {piece}"
        body = " \\\\\n".join(rf"& \quad {line}" for line in lines)
        return f"\\begin{{flalign*}}\n& \\textbf{{{title}}} \\\\*\n{body} &\n\\end{{flalign*}}"


def _numbered(letter: str) -> str:
    return f"{letter[0]}_{{{letter[1:]}}}" if letter[1:] else letter


def _character(character: str) -> str:
    """Any other letter becomes its code, so that different names stay different."""
    if character in "_ %&#":
        return f"\\{character}"
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    if plain == "-":
        return r"\text{-}"
    return plain if re.fullmatch(r"[\w.,()+=*/:<>]+", plain) else f"(u{ord(character):x})"


def _printed_length(latex: str) -> int:
    latex = re.sub(r"\\sum|\\quad", "xx", latex)
    return len(re.sub(r"\\[a-z]+|[{}^_\\ ]", "", latex))
