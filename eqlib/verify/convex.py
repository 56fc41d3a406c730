"""Settles the parts whose cost is convex. Solvers propose moves and multipliers; none is trusted.

A point that is best in a convex relaxation is best globally.
"""

import numpy as np

from eqlib.verify.duality import BOX
from eqlib.verify.findings import Parts
from eqsolvers.algebra.arrays import Floats, Mask
from eqsolvers.algebra.problems import Program, Proof
from eqsolvers.backends import Role
from eqsolvers.backends.programs import same_engine, solver_with

# A gain that reaches the edge of one box is followed into the next.
_REACHES = BOX, 1e4, 1e7, 1e10
# A solver's value within this many units of a bound is meant to be on it.
_ON_BOUND = 1e-7
_MOST_ACTIVE_SET_COLUMNS = 300


def try_witness(parts: Parts, duals: Floats | None) -> Mask:
    """By part, whether these multipliers of the game's rows prove the point best, or zeros do."""
    rows = parts.relaxation.rows
    duals = np.zeros(len(rows)) if duals is None else duals[rows]
    return parts.surroundings.proves(parts.program.start, duals, searched=False)


def bound_together(parts: Parts) -> None:
    """One call of one solver for all the parts."""
    proved, _, _ = _attempt(parts, _solvers(parts)[0], BOX, cautious=False)
    parts.search.found.proof[parts.numbers[proved]] = Proof.GLOBAL


def settle_convex(part: Parts) -> None:
    """Where the shared call proved too little: alone, in wider boxes, with each solver in turn."""
    unrefuted = False
    for cautious in (False, True):
        for solver in _solvers(part):
            for reach in _REACHES:
                if part.gaining or part.search.deadline.passed:
                    return
                proved, content, at_edge = _attempt(part, solver, reach, cautious)
                if proved.all():
                    part.conclude(Proof.GLOBAL)
                    return
                if not at_edge:
                    unrefuted |= content and not same_engine(solver, part.search.finder)
                    break
    if unrefuted or is_stationary(part):
        part.conclude(Proof.LOCAL, "no solver's multipliers were accurate enough to bound its gain")


def is_stationary(part: Parts) -> bool:
    """Whether the first-order conditions hold, by a proof on the tangent problem."""
    search = part.search
    flat = search.apart(part.own.to_first_order())
    slopes = np.r_[flat.program.objective.linear.data, flat.program.constraints.linear.data]
    if not np.isfinite(slopes).all():
        return False
    if try_witness(flat, None).all():
        return True
    proofs = (_attempt(flat, solver, BOX, cautious=False)[0].all() for solver in _solvers(flat))
    return any(proofs) and not flat.gaining


def _solvers(parts: Parts) -> list[str]:
    """Those that suit, best first. The one that found the point comes last."""
    program: Program = parts.relaxation.program
    small = program.is_quadratic and program.width <= _MOST_ACTIVE_SET_COLUMNS
    suits = {Role.QP: program.is_quadratic, Role.LP: program.is_linear or small, Role.NLP: True}
    suitable = [solver_with(role) for role in suits if suits[role]]
    return sorted(suitable, key=lambda solver: same_engine(solver, parts.search.finder))


def _attempt(parts: Parts, solver: str, reach: float, cautious: bool) -> tuple[Mask, bool, bool]:
    """Solve in a box. Returns the parts that are proved; whether the solver is content with a
    point that gains nothing; and whether a gain was still growing at the edge.
    """
    around, program, allowance = parts.surroundings, parts.program, parts.allowance
    moves, units, dual_units = around.as_moves(reach, cautious)
    solution = parts.search.solve(moves, solver)
    if solution.x is None or solution.duals is None or not np.isfinite(solution.x).all():
        return np.zeros(len(parts.numbers), dtype=bool), False, False
    duals = solution.duals * dual_units
    y = np.clip(program.start + units * solution.x, program.lower, program.upper)
    nearest = np.where(y - program.lower < program.upper - y, program.lower, program.upper)
    snapped = np.where(abs(y - nearest) <= _ON_BOUND * around.units, nearest, y)
    parts.offer(snapped, duals, relaxed=True)
    if (snapped != y).any():
        parts.offer(y, duals, relaxed=True)
    proved = around.proves(snapped, duals, searched=True)
    if not proved.all():
        proved |= around.proves(program.start, duals, searched=True)
    gain = allowance.gain(snapped)
    growing = (around.by_part(abs(solution.x) > 0.99 * BOX) > 0) & (gain > allowance.from_given(y))
    content = solution.converged and bool((gain <= allowance.allowed(y) + around.resolution).all())
    return proved & ~parts.search.found.gaining[parts.numbers], content, bool(growing.any())
