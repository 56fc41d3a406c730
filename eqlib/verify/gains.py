"""How much each part of a `Responses` can still gain, and how far that is proved."""

from dataclasses import replace

import numpy as np

from eqlib.forms.allowance import errors
from eqlib.forms.responses import Responses
from eqlib.game.game import Game
from eqlib.game.sizes import small_amounts
from eqlib.verify.convex import bound_together, settle_convex, try_witness
from eqlib.verify.findings import Gains, GainSearch, Parts
from eqlib.verify.nonconvex import is_refuted, settle_nonconvex
from eqsolvers.algebra.arrays import Floats, Ints, group_sums
from eqsolvers.algebra.curvature import convex_rows
from eqsolvers.algebra.problems import Deadline, Proof
from eqsolvers.analysis.rays import ray_through
from eqsolvers.backends.programs import default_solver
from eqsolvers.search.budget import Budget

# A part with more columns than this is solved alone; smaller ones share solver calls.
_BATCH_COLUMNS = 20_000
_MOST_EXACT_MOVES = 20


def find_gains(
    game: Game,
    x: Floats,
    responses: Responses,
    tolerance: float,
    deadline: Deadline,
    finder: str | None = None,
    duals: Floats | None = None,
    floor: Floats | None = None,
) -> Gains:
    """Search each part for a better point than x, with solvers other than `finder`.

    `duals` are by constraint of the game. They are tried as a proof, and trusted in nothing.
    """
    floor = small_amounts(game, x) if floor is None else floor
    exact = game.variables.integer | (game.variables.lower == game.variables.upper)
    error, found = errors(x, floor, tolerance, exact), Gains.none(responses)
    witness = None if duals is None else np.nan_to_num(game.constraints.sense * duals)
    with np.errstate(all="ignore"):
        _run(GainSearch(responses, tolerance, floor, error, finder, deadline, found), witness)
    return found


def _run(search: GainSearch, witness: Floats | None) -> None:
    responses, program, found = search.whole, search.whole.program, search.found
    everything = search.within(np.arange(responses.count))
    convex_cost, _ = convex_rows(program.objective, program.lower, program.upper)
    found.proof[convex_cost & try_witness(everything, witness)] = Proof.GLOBAL
    indifferent = np.diff(program.objective.pattern.indptr) == 0
    indifferent |= group_sums(responses.part, program.lower < program.upper, responses.count) == 0
    found.proof[indifferent] = Proof.GLOBAL
    if found.proof.all():
        return

    convex_row, convex = program.convex_constraints(), convex_cost.copy()
    convex[responses.row_part[~convex_row]] = convex[responses.part[program.integer]] = False
    curved = np.zeros(responses.count, dtype=bool)
    curved[program.objective.nonlinear.rows] = True
    curved[responses.row_part[convex_row & ~program.constraints.affine_rows]] = True
    widths = np.bincount(responses.part, minlength=responses.count)
    unproved = convex_cost & (found.proof == Proof.NONE)
    for kind in (unproved & ~curved, unproved & curved):
        for numbers in _batches(np.flatnonzero(kind), widths):
            bound_together(search.within(numbers))

    ranked = np.argsort(-found.gain * found.gaining, kind="stable")
    worst = np.zeros(responses.count, dtype=bool)
    worst[ranked[:_MOST_EXACT_MOVES]] = True
    proofs = Budget(search.deadline)
    for number in ranked[np.where(found.gaining, worst, found.proof == Proof.NONE)[ranked]]:
        if search.deadline.passed:
            break
        part = search.within(np.array([number]))
        if convex[number]:
            settle_convex(part)
            # At the tip of a norm no tangent is a proof, but branch and bound needs none.
            if not (part.gaining or found.proof[number] == Proof.GLOBAL) and _lacks_slopes(part):
                settle_nonconvex(part, proofs)
                if found.proof[number] == Proof.LOCAL:
                    part.conclude(Proof.LOCAL, "it has no slope here, as at the tip of a norm")
        else:
            settle_nonconvex(part, proofs)
        if part.gaining and (convex[number] or not is_refuted(part)):
            _pursue(part)


def _lacks_slopes(part: Parts) -> bool:
    functions, x = (part.program.objective, part.program.constraints), part.program.start
    return not all(np.isfinite(rows.jacobian(x).data).all() for rows in functions)


def _pursue(part: Parts) -> None:
    """Follow a gain beyond the box, to report its true size."""
    search, found = part.search, part.search.found
    rest = part.program.with_integers_fixed(found.moves[part.places])
    whole = replace(part.program, start=rest.start)
    ray = ray_through(whole, part.program.start, rest.start, search.deadline)
    # Along a ray that errors in the prices explain, the gain is no more real for being endless.
    if ray is not None:
        far = rest.start + 1e6 * ray / (abs(ray) / part.surroundings.units).max()
        if not 0 < part.allowance.gain(far)[0] <= part.allowance.from_given(far)[0]:
            found.unbounded[part.numbers], found.rays[part.places] = True, ray
        return
    part.offer(search.solve(rest, default_solver(rest), rescale=True).x)


def _batches(parts: Ints, widths: Ints) -> list[Ints]:
    large = widths[parts] > _BATCH_COLUMNS
    small = parts[~large]
    batch = np.cumsum(widths[small]) // _BATCH_COLUMNS
    shared = np.split(small, np.flatnonzero(np.diff(batch)) + 1) if len(small) else []
    return shared + [np.array([part]) for part in parts[large]]
