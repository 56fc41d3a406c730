"""Picks the reformulation of a leader's problem, and builds it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from eqlib import stats
from eqlib.bilevel.compact import Compact, as_compact
from eqlib.bilevel.options import LeaderOptions
from eqlib.bilevel.pairs import Pairs, as_pairs, with_own_pairs
from eqlib.bilevel.parametric.curves.blocks import find_blocks
from eqlib.bilevel.parametric.curves.payments import with_payment_bounds
from eqlib.bilevel.parametric.curves.tracing import Curves, with_curves
from eqlib.bilevel.presolve.products import has_bent_products, without_products
from eqlib.bilevel.presolve.symmetry import Merged, merged
from eqlib.bilevel.presolve.units import Units, in_units
from eqlib.bilevel.problem import MPEC, decided_columns
from eqlib.bilevel.reformulations import REFORMULATIONS, Context, Reformulation
from eqlib.bilevel.reformulations.linearization import expanded, linearized
from eqlib.caveats import Caveat
from eqlib.declare.curve import Curve
from eqlib.errors import ModelError, SolverError
from eqlib.forms.kkt import KKT
from eqlib.game.names import ByName, Names
from eqsolvers.algebra.arrays import Floats, Ints
from eqsolvers.algebra.problems import Deadline, Program
from eqsolvers.analysis.parametric import UntracedError
from eqsolvers.backends import Feature, has, solvers_with

# Tracing pays if it replaces this many inequalities in one block, or in all.
_IN_ONE_BLOCK, _IN_ALL = 20, 100
PRESOLVE = "critical_regions", "curves", "symmetry", "strong_duality"
_FEW = "it is exact, and curves would replace few inequalities"


@dataclass(frozen=True, eq=False)
class Route:
    """A reformulation, ready to solve, and the way between its pairs and the KKT system."""

    reformulation: Reformulation
    reason: str
    kkt: KKT
    options: LeaderOptions
    units: Units
    pairs: Pairs
    curves: Curves | None
    solver: str | None
    # The curves, or else the followers without their symmetry.
    smaller: Curves | Merged | None

    def __str__(self) -> str:
        return f"Reformulation '{self.reformulation.name}'{self.reason and ': '}{self.reason}."

    @property
    def kept(self) -> Ints:
        """The KKT system's columns that are the first of the pairs."""
        return self.smaller.kept if self.smaller else np.arange(len(self.kkt.mcp))

    @cached_property
    def compact(self) -> Compact:
        return as_compact(self.pairs, self.solver)

    @cached_property
    def exact(self) -> "Route":
        """The same pairs as SOS1 sets, on no grid: the exact problem."""
        if not self.options.bits and self.reformulation.needs == Feature.SOS1:
            return self
        exact = next(one for one in REFORMULATIONS.values() if one.on_curves == bool(self.curves))
        return replace(self, reformulation=exact, options=replace(self.options, bits=None))

    def restore(self, y: Floats) -> Floats:
        return self.units.columns * (
            self.smaller.restore(y) if self.smaller else y[: len(self.kkt.mcp)]
        )

    def reduce(self, z: Floats) -> Floats:
        y = z / self.units.columns
        return self.pairs.lifted(self.smaller.reduce(y) if self.smaller else y)

    def build(
        self, pairs: Pairs, deadline: Deadline, relaxation: float = 0.0
    ) -> tuple[Program, Caveat | None]:
        """The solver's program, and what may keep its optimum from being the true one."""
        options, kept = self.options, self.kept
        context = Context(self.units, deadline, options.big_m, relaxation)
        program, caveat = self.reformulation.build(pairs, context)
        if options.bits:
            chosen, width = np.zeros(program.width, dtype=bool), program.width
            chosen[: len(kept)] = ~self.kkt.unknown[kept]
            names = Names(kept.tolist(), self.kkt.names.__getitem__)
            program = expanded(program, chosen, options.bits, names)
            caveat = Caveat.GRID if program.width > width else caveat
        elif self.curves:
            program = with_payment_bounds(program, self.curves)
        if not program.is_linear and len(program.integer):
            exact = linearized(program)
            program = exact if exact.is_linear else program
        cost = program.objective.scaled(1 / self.units.cost)
        return replace(program, objective=cost), caveat

    def named_curves(self) -> Mapping[Any, Curve]:
        """Each curve, under the name of its price."""
        named: ByName[Curve] = ByName()
        if self.curves:
            for block, segments in zip(self.curves.blocks, self.curves.reachable, strict=True):
                if block.port.any():
                    price = int(block.columns[abs(block.port).argmax()])
                    unit = self.units.columns[price]
                    units = np.array([1 / (unit * self.units.common[price]), unit])
                    named[self.kkt.names[price]] = segments.as_curve(units)
        return named


def plan_route(
    kkt: KKT, mpec: MPEC, options: LeaderOptions, solver: str | None, deadline: Deadline
) -> Route:
    chosen, reason = _chosen(options, solver)
    curves, (mpec, units) = None, in_units(mpec)

    def presolved(problem: MPEC) -> Pairs:
        pairs = as_pairs(with_own_pairs(problem))
        if "strong_duality" in options.skip or pairs.program.is_linear:
            return pairs
        with stats.stage("strong_duality"):
            return without_products(pairs, deadline)

    if (chosen is None or chosen.on_curves) and "curves" not in options.skip:
        curves, reason = _traced(kkt, mpec, chosen is not None, deadline)
    smaller: Curves | Merged | None = curves
    if (
        not (curves or options.names_form or "symmetry" in options.skip)
        and len(mpec.paired) >= _IN_ONE_BLOCK
    ):
        with stats.stage("symmetry"):
            smaller = merged(mpec)
    pairs = presolved(smaller.mpec if smaller else mpec)
    if chosen is None and not curves and reason == _FEW and has_bent_products(pairs.program):
        # Products that stay are bounded far more tightly on a curve, however small its block.
        curves, reason = _traced(kkt, mpec, True, deadline)
        pairs, smaller = (presolved(curves.mpec), curves) if curves else (pairs, smaller)
    if chosen is None or chosen.on_curves:
        fitting = (one for one in REFORMULATIONS.values() if one.on_curves == bool(curves))
        chosen = chosen if chosen and curves else next(fitting)
    if refusal := chosen.refusal(pairs):
        raise ModelError(f"reformulation='{chosen.name}' {refusal}.")
    return Route(chosen, reason, kkt, options, units, pairs, curves, solver, smaller)


def _traced(kkt: KKT, mpec: MPEC, asked: bool, deadline: Deadline) -> tuple[Curves | None, str]:
    """The curves, if they are asked for or worth tracing, and the reason either way."""
    limits = np.zeros(mpec.program.width)
    limits[mpec.paired] = np.isfinite([mpec.floor, mpec.cap]).sum(axis=0)
    if not asked and limits.sum() < _IN_ONE_BLOCK:
        return None, _FEW
    blocks = find_blocks(mpec, decided_columns(kkt))
    if not blocks:
        return (
            None,
            "it is exact, and no linear block of followers meets the leader in one quantity",
        )
    sizes = [int(limits[block.columns].sum()) for block in blocks]
    if not asked and max(sizes) < _IN_ONE_BLOCK and sum(sizes) < _IN_ALL:
        return None, _FEW
    try:
        with stats.stage("curves"):
            curves = with_curves(mpec, blocks, deadline.share(3 / 4))
    except UntracedError as error:
        return None, f"it is exact, and the curves could not be traced ({error})"
    met = f"{len(blocks)} blocks of followers" if len(blocks) > 1 else "one block of followers"
    return curves, (
        f"the leader meets {met} through one quantity apiece, so {len(curves.on)} segments "
        f"replace {sum(sizes)} inequalities"
    )


def _chosen(options: LeaderOptions, solver: str | None) -> tuple[Reformulation | None, str]:
    """The reformulation that the options or the solver call for, if any, and why."""
    known, reason = list(REFORMULATIONS.values()), ""
    chosen = REFORMULATIONS.get(options.reformulation)
    if chosen is None and options.big_m is not None:
        chosen, reason = next(one for one in known if "big_m" in one.options), "big_m is given"
    if solver is None or has(solver, (chosen or known[0]).needs):
        return chosen, reason
    suited = [one for one in ([chosen] if chosen else known) if has(solver, one.needs)]
    if not suited:
        able = dict.fromkeys(
            name for one in ([chosen] if chosen else known) for name in solvers_with(one.needs)
        )
        raise SolverError(
            f"A leader's problem under reformulation='{chosen.name if chosen else 'auto'}' is "
            f"solved by {' or '.join(able)}, not by '{solver}'."
        )
    return suited[0], f"the solver is {solver}"
