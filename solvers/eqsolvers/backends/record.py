"""What a back end says of itself. Callers ask for a role or a feature, never for a name."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Flag, auto
from typing import Any, Literal, Protocol

from eqsolvers.algebra.arrays import Floats, Ints, Matrix
from eqsolvers.algebra.problems import Deadline, Program, Solution


class Feature(Flag):
    LINEAR = auto()
    QUADRATIC = auto()  # A convex quadratic objective over linear rows.
    NONLINEAR = auto()
    INTEGER = auto()
    SOS1 = auto()
    GLOBAL = auto()  # It bounds the optimum of a problem that is not convex.
    ACTIVE_SET = auto()  # Its points lie exactly on the limits that bind.
    INTERIOR = auto()  # An interior point method.
    COMPLEMENTARITY = auto()
    EXTERNAL = auto()  # A program of its own, which takes a problem with names.


class Role:
    """The jobs that solvers are chosen for, as the features that each takes."""

    LP = Feature.LINEAR | Feature.ACTIVE_SET
    QP = Feature.QUADRATIC | Feature.INTERIOR
    NLP = Feature.NONLINEAR | Feature.INTERIOR
    MIP = Feature.LINEAR | Feature.INTEGER
    MINLP = Feature.GLOBAL | Feature.SOS1
    MCP = Feature.COMPLEMENTARITY


class Session(Protocol):
    """One LP or convex QP, solved again and again, from its last basis if the solver has one."""

    def solve(self, slope: Floats, lower: Floats, upper: Floats, deadline: Deadline) -> Solution:
        """With these linear costs and bounds. A ray, if one is known, stands in for the `duals` of
        an infeasible LP, and for the `x` of an unbounded one.
        """

    def set_equations(self, rows: Ints, values: Floats) -> None:
        """New right-hand sides, for rows that are equations without a constant."""

    def add_columns(self, entries: Matrix) -> None:
        """Their costs and bounds come with the next `solve`."""


@dataclass(frozen=True)
class Controls:
    """How to solve, in no solver's own words. A back end ignores what it has no use for.

    `accuracy` is for continuous problems, and `feasibility` for branch and bound, which drops
    every point that costs `cutoff` or more, and calls `progress` with its best cost, its bound
    and its nodes, to stop if that returns True. A "fast" `search` spends less on cuts and
    heuristics, and a "plain" one nothing.
    """

    accuracy: float | None = None
    iterations: int | None = None
    pivots: int | None = None
    interior: bool | None = None
    warm_start: bool | None = None
    presolve: bool | None = None
    feasibility: float | None = None
    relative_gap: float | None = None
    absolute_gap: float | None = None
    nodes: int | None = None
    solutions: int | None = None
    cutoff: float | None = None
    search: Literal["fast", "plain"] | None = None
    progress: Callable[[float, float, int], bool] | None = None
    # The user's own options, under the solver's names. They come last.
    options: Mapping[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Backend:
    """`controls` turns each field of `Controls` that it heeds into the solver's own options.

    Back ends of one `engine` run the same code, so one is no check on another. One that needs a
    `licence` runs only if the user names it. `stops_late` says of a program whether the solver may
    overrun a time limit on it, and so runs in a process of its own if that is large.
    """

    name: str
    solves: str
    features: Feature
    solve: Callable[[Any, Deadline, dict[str, Any]], Solution]
    controls: Mapping[str, Callable[[Any], Mapping[str, Any]]] = field(default_factory=dict)
    available: Callable[[], bool] = lambda: True
    install: str = "comes with eqlib"
    engine: str = ""
    licence: bool = False
    stops_late: Callable[[Program], bool] = lambda program: False
    session: Callable[[Program], Session] | None = None

    def options(self, controls: Controls) -> dict[str, Any]:
        options: dict[str, Any] = {}
        for name, translate in self.controls.items():
            if (value := getattr(controls, name)) is not None:
                options |= translate(value)
        return options | dict(controls.options)


def option(*names: str) -> Callable[[Any], dict[str, Any]]:
    """A control that the solver takes as it is, under these names."""
    return lambda value: dict.fromkeys(names, value)
