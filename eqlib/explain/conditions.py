"""`eq.kkt`."""

from typing import Any

from eqlib.errors import InputError
from eqlib.forms.kkt import derive_kkt
from eqlib.game.names import listing
from eqlib.game.reader import Binding, read_model
from eqlib.interchange.named_problem import named_problem
from eqlib.interchange.pyomo_model import to_pyomo

_PREAMBLE = r"""\documentclass{article}
\usepackage{amsmath}
\usepackage[margin=2cm]{geometry}
\begin{document}
"""


class Conditions:
    """A game's equilibrium conditions. `str()` and `.latex()` show them in the user's own names."""

    def __init__(self, binding: Binding, agent: Any = None) -> None:
        self._binding, self._form = binding, derive_kkt(binding.game)
        self._agents = None if agent is None else self._chosen(getattr(agent, "name", agent))

    def _chosen(self, wanted: str) -> list[int]:
        names = list(self._binding.game.agents.names)
        families = [agent.parent_component().name for agent in self._binding.agents]
        chosen = [k for k in range(len(names)) if wanted in (names[k], families[k])]
        if not chosen:
            raise InputError(f"There is no agent '{wanted}'. The agents are {listing(names)}.")
        return chosen

    def __len__(self) -> int:
        """The number of unknowns, which is also the number of conditions."""
        return int(self._form.unknown.sum())

    def _typeset(self, latex: bool, symbols: Any = None) -> str:
        # SymPy takes a second to import, and solving never needs it.
        from eqlib.explain.derivation import Derivation
        from eqlib.explain.latex import Latex
        from eqlib.explain.notation import Notation
        from eqlib.explain.typesetting import Text

        derivation = Derivation(self._binding)
        sections = list(derivation.sections(self._agents))
        notation = Notation(self._binding.root, derivation.components(), symbols or {})
        return (Latex if latex else Text)(notation).document(sections)

    def __str__(self) -> str:
        return self._typeset(latex=False)

    __repr__ = __str__

    def latex(self, symbols: Any = None, *, standalone: bool = False) -> str:
        """The conditions for a document that loads amsmath, with every set and datum defined.

        Args:
            symbols: LaTeX by component or by name, such as `{"plant.output": "q"}`, or a list of
                such pairs. A Market stands for its price, and a Constraint for its multiplier. For
                a Set, a small letter is its index, and anything else is its own symbol.
            standalone: Whether to make it a whole document.
        """
        body = f"\\begingroup\\allowdisplaybreaks\n{self._typeset(True, symbols)}\n\\endgroup"
        return f"{_PREAMBLE}{body}\n\\end{{document}}\n" if standalone else body

    def _repr_markdown_(self) -> str:
        return self._typeset(latex=True)

    def to_pyomo(self) -> Any:
        """A stand-alone model of paired `Complementarity` components; with a leader, its MPEC.

        `model.variables` maps each original name, such as "plant.output", to its Var.
        """
        return to_pyomo(named_problem(self._binding.game, "auto"))


def kkt(model: Any, agent: Any = None) -> Conditions:
    r"""Derive the equilibrium conditions: every agent's KKT conditions, and market clearing.

    An agent that minimises $f(x)$ subject to $g(x) \le 0$ and $l \le x \le u$ contributes

    $$\nabla f(x) + \nabla g(x)^\top \mu \;\perp\; l \le x \le u, \qquad
    0 \le -g(x) \;\perp\; \mu \ge 0.$$

    Args:
        model: The game.
        agent: An agent, an indexed one, or its name. It limits what is shown.

    Returns:
        The conditions, to print, typeset or turn into a Pyomo model.
    """
    return Conditions(read_model(model), agent)
