"""Settles a part that is not convex: local searches, then branch and bound."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.forms.allowance import curvatures
from eqlib.verify.convex import is_stationary
from eqlib.verify.duality import BOX, boxed
from eqlib.verify.findings import ACCURATE, Parts
from eqsolvers.algebra.arrays import Floats, Ints, entry_rows, finite_or, group_maxima
from eqsolvers.algebra.problems import Deadline, Program, Proof, Solution, Stop
from eqsolvers.analysis.ranges import endless_columns
from eqsolvers.backends import Controls, Feature, Role
from eqsolvers.backends.programs import same_engine, solver_with
from eqsolvers.search.budget import Budget
from eqsolvers.search.fixing import fix_and_resolve
from eqsolvers.search.switches import solve_lazily
from eqsolvers.search.tree import Node, Tree
from eqsolvers.tolerances import LARGE_COLUMNS, MIP_FEASIBILITY

# The effort spent on a global proof, before settling for a local one.
_GLOBAL_NODES, _GLOBAL_SECONDS = 500, 30.0
_SECONDS_WITHOUT_HOPE = 1.0
_WIDE_BOX = 1e4
_LOCAL_STARTS, _SAMPLES = 2, 100
_SMALL_PART = 30
_PLAIN_NODES = 5000
# An integer whose coefficient is this many times the rest of its row defeats a solver's tolerance.
_BIG_M = 1e5
_MOST_BRANCHES = 200
_STEEPEST = 1e10
_OUT_OF_TIME = "the time for branch and bound ran out"


def settle_nonconvex(part: Parts, effort: Budget) -> None:
    """`effort` is for branch and bound on all the continuous parts together.

    Once one part stays unproved the scope is local, and the others are searched only for a gain.
    """
    program, search = part.program, part.search
    if program.is_continuous:
        if _search_locally(part):
            part.conclude(Proof.LOCAL, "it is not convex, and too large for branch and bound")
        if program.width > LARGE_COLUMNS or is_refuted(part):
            return
    else:
        _polish(part, program.start)
    bent = _nonconvex_columns(program)
    endless = endless_columns(program)[bent].any()
    if endless:
        _look_far(part, bent)
        program = boxed(program, _WIDE_BOX * part.sizes, only_infinite=True)
    deadline = effort.shorten(_GLOBAL_SECONDS) if program.is_continuous else search.deadline
    # A small part costs little, and may yet hide a gain from the local searches.
    if program.width <= _SMALL_PART and program.is_continuous and deadline.passed:
        deadline = search.deadline.within(_SECONDS_WITHOUT_HOPE / 10)
    doubt, is_spatial = _OUT_OF_TIME, False
    if not deadline.passed:
        tree = _GainTree(part, program)
        tree.advance(math.inf, 0.0, deadline)
        doubt = tree.doubt or (_OUT_OF_TIME if tree.open and not part.gaining else "")
        is_spatial = tree.is_spatial and not deadline.passed
    if doubt or endless:
        effort.shorten(_SECONDS_WITHOUT_HOPE)
    if not doubt and not endless:
        part.conclude(Proof.GLOBAL)
    elif not doubt:
        part.conclude(Proof.LOCAL, "it is not convex, and only a finite range can be searched")
    elif search.found.proof[part.numbers].all() or (
        len(program.integer) and is_spatial and is_stationary(_with_integers_held(part))
    ):
        part.conclude(Proof.LOCAL, f"it is not convex, and {doubt}")
    else:
        part.conclude(Proof.NONE, doubt)


def is_refuted(part: Parts) -> bool:
    """For all but a small part, one better move is enough; the best would take long to find."""
    return part.gaining and part.program.width > _SMALL_PART


def _with_integers_held(part: Parts) -> Parts:
    program, start = part.program, part.program.start
    moving = 1.0 - np.isin(np.arange(program.width), program.integer)
    view = sp.diags_array(moving), start * (1 - moving)
    cost, rows = (
        k.substitute(*view).simplified() for k in (program.objective, program.constraints)
    )
    held = replace(program.with_integers_fixed(start), objective=cost, constraints=rows)
    return part.search.apart(replace(part.own, program=held))


def _nonconvex_columns(program: Program) -> Ints:
    """The columns in terms that branch and bound can only bound on a finite range."""
    rows = program.constraints.take(~program.convex_constraints())
    relaxed = program.with_rows(np.zeros(len(program.constraints), dtype=bool))
    functions = [rows] if relaxed.is_convex() else [rows, program.objective]
    columns = [(f.products.left, f.products.right, f.nonlinear.columns) for f in functions]
    return np.unique(np.concatenate([k for group in columns for k in group]))


def _descend(part: Parts, program: Program) -> Solution:
    solution = part.search.solve(program, solver_with(Role.NLP), rescale=True)
    part.offer(solution.x, solution.duals if solution.converged else None)
    return solution


def _search_locally(part: Parts) -> bool:
    """From the point and around it. True if the point is borne out as a local optimum."""
    program, random = part.program, np.random.default_rng(0)
    wide, near = boxed(program, _WIDE_BOX * part.sizes), boxed(program, part.sizes / 2)
    first = _descend(part, wide)
    if program.width <= _SMALL_PART:
        # SCIP lacks some functions, so descend from the best of many points across the bounds.
        box = boxed(program, BOX * part.sizes, only_infinite=True)
        samples = random.uniform(box.lower, box.upper, (_SAMPLES, box.width))
        _descend_from_best(part, box, [box.lower, box.upper, *samples])
    for _ in range(_LOCAL_STARTS if program.width <= LARGE_COLUMNS else 1):
        if is_refuted(part):
            return False
        _descend(part, replace(wide, start=random.uniform(near.lower, near.upper)))
    if (
        first.converged
        and first.x is not None
        and not same_engine(first.solver, part.search.finder)
    ):
        allowed = part.allowance.allowed(first.x) + part.surroundings.resolution
        if abs(part.allowance.gain(first.x)) <= allowed:
            return True
    return not part.gaining and is_stationary(part)


def _descend_from_best(part: Parts, domain: Program, points: list[Floats]) -> None:
    def rank(y: Floats) -> tuple[bool, float]:
        return not part.is_feasible(y)[0], finite_or(domain.objective(y), np.inf)[0]

    best = min(points, key=rank)
    part.offer(best)
    _descend(part, replace(domain, start=best))


def _look_far(part: Parts, columns: Ints) -> None:
    """A faint term of high degree wins in the end: try these columns far out, alone and at once."""
    program = part.program
    groups = [columns, *(columns[:, None] if 1 < len(columns) <= _SMALL_PART else ())]
    for distance in 1e3 ** np.arange(1, 9):
        for group in groups:
            for sign in (1.0, -1.0):
                y = program.start.copy()
                y[group] += sign * distance * part.sizes[group]
                part.offer(y)
        if part.gaining:
            return


def _polish(part: Parts, y: Floats) -> None:
    solution = fix_and_resolve(part.program, y, part.search.deadline, ACCURATE)
    part.search.found.solvers.add(solution.solver)
    part.offer(y if solution.x is None else solution.x)


def _whole_steps(program: Program, error: Floats) -> Floats:
    """By column, the least move beyond `error` that makes up for a step of a row's integers."""
    matrix, steps = program.constraints.linear, np.full(program.width, np.inf)
    rows, sizes = entry_rows(matrix), abs(matrix.data)
    whole = np.isin(matrix.indices, program.integer)
    reach = group_maxima(rows[whole], sizes[whole], matrix.shape[0])[rows]
    known = (reach > error[matrix.indices] * sizes) & (sizes > 0)
    np.minimum.at(steps, matrix.indices[known], reach[known] / sizes[known])
    return steps


class _GainTree(Tree[Program]):
    """Asks a solver for any point that gains more than the part's resolution.

    It works in the move from the point, so that no large value cancels, and in units in which the
    solver's absolute tolerances are well below the gain sought. The solver runs each node's own
    tree. Nodes are divided here only where it would take a small fraction of an integer for zero.
    `doubt` says why it is not proved that nothing gains, and is empty if something does.
    """

    def __init__(self, part: Parts, root: Program) -> None:
        super().__init__(root)
        program, around, self.part, self.doubt = part.program, part.surroundings, part, ""
        # Branching on continuous columns need never end, so it gets only so many nodes.
        self.is_spatial = not (program.is_linear or _with_integers_held(part).program.is_convex())
        # A coefficient in which the rivals' values cancel up to rounding suggests no unit.
        error = part.allowance.error
        units = np.where(around.units > error, around.units, part.sizes)
        self.units = np.exp2(np.round(np.log2(np.minimum(units, _whole_steps(program, error)))))
        self.units[program.integer] = 1.0
        self.origin = program.start.copy()
        self.origin[program.integer] = np.round(self.origin[program.integer])
        # Products of columns keep their form around zero, which is what a solver recognises.
        if program.is_continuous and not program.constraints.is_affine:
            self.origin[:], self.units[:] = 0.0, 1.0
        steps = np.minimum(self.units, 1.0)
        stakes = abs(finite_or(part.allowance.slopes)) * self.units
        stakes += part.allowance.slope_errors / part.search.tolerance * self.units
        stakes += curvatures(program.objective, program.start, steps) * steps
        # Rivals' integers are exact, so where they cancel a coefficient, nothing is at stake.
        cancelled = abs(part.allowance.slopes) <= part.allowance.slope_errors
        stakes[cancelled & (stakes < part.search.tolerance * stakes.max())] = 0.0
        least = stakes[stakes > 0].min() if stakes.any() else 1.0
        self.limit = float(around.resolution[0] + part.search.tolerance * least / 10)
        self.sought = self.limit / 100 if program.width <= _SMALL_PART else self.limit
        self.weight = 1e-4 / self.limit if program.width <= _SMALL_PART else 1e-5 / self.limit

    def expand(self, node: Node[Program], gap: float, deadline: Deadline) -> list[Node[Program]]:
        part, program, self.nodes = self.part, node.region, self.nodes + 1
        moves, may_divide = self._as_moves(program), self.nodes < _MOST_BRANCHES
        if len(switches := self._big_switches(moves)) and may_divide:
            return self._divided(program, switches[0], program.start[switches[0]])
        solution, limit = self._search(moves, Role.MINLP, deadline), self.limit
        if program.is_linear and program.width <= _SMALL_PART:
            self._search(moves, Role.MIP, deadline)
        if solution.x is not None:
            y = self.origin + self.units * solution.x
            limit = max(limit, self.limit + float(part.allowance.allowed(y)[0]))
        proved = solution.stop is Stop.INFEASIBLE or -solution.bound / self.weight <= limit
        if part.gaining or (proved and not len(switches)):
            return []
        if solution.converged and solution.x is not None and may_divide:
            fractions = abs(y - np.round(y))[program.integer]
            if fractions.any():
                column = program.integer[fractions.argmax()]
                return self._divided(program, column, y[column])
        self.doubt = (
            "a large coefficient on an integer variable defeats the solvers' tolerances"
            if len(switches)
            else f"branch and bound did not close its gap ({solution.message or solution.stop})"
        )
        return []

    def _divided(self, program: Program, column: int, value: float) -> list[Node[Program]]:
        lower, upper = program.lower.copy(), program.upper.copy()
        value = np.clip(np.floor(value), np.ceil(lower[column]), np.ceil(upper[column]) - 1)
        upper[column], lower[column] = value, value + 1
        halves = replace(program, lower=lower), replace(program, upper=upper)
        return [self.node(-math.inf, half) for half in halves]

    def _as_moves(self, program: Program) -> Program:
        """A column that its bounds fix leaves every row, and takes its large coefficient along."""
        fixed, start = program.lower == program.upper, self.part.program.start
        stretch = sp.diags_array(np.where(fixed, 0.0, self.units), format="csr")
        stretch.eliminate_zeros()
        base = np.where(fixed, program.lower, self.origin)
        cost = program.objective.substitute(stretch, base)
        cost = cost.shifted(-cost(0 * base) - self.part.allowance.gain(base))
        if not np.isfinite(cost.constant).all():
            cost = program.objective.substitute(stretch, base).shifted(-program.objective(start))
        cost = cost.scaled(self.weight)
        if (base == start)[~fixed].all():
            cost = self.part.surroundings.with_milder_penalties(cost, _STEEPEST)
        rows = program.constraints.substitute(stretch, base)
        sizes = np.zeros(len(rows))
        smooth = ~np.isin(rows.linear.indices, program.integer)
        np.maximum.at(sizes, entry_rows(rows.linear)[smooth], abs(rows.linear.data[smooth]))
        factors = np.where(rows.affine_rows & (sizes > 0), 1 / sizes, 1.0)
        return replace(
            program,
            objective=cost,
            constraints=rows.scaled(factors),
            row_lower=program.row_lower * factors,
            row_upper=program.row_upper * factors,
            lower=(program.lower - self.origin) / self.units,
            upper=(program.upper - self.origin) / self.units,
            start=(start - self.origin) / self.units,
        )

    def _big_switches(self, moves: Program) -> Ints:
        """The free integers with a coefficient that dwarfs a continuous one in the same row."""
        matrix, whole = moves.constraints.linear, np.zeros(moves.width, dtype=bool)
        whole[moves.integer] = True
        rows, sizes, integer = entry_rows(matrix), abs(matrix.data), whole[matrix.indices]
        usual = np.minimum(self.part.sizes / self.units, 1.0)[matrix.indices]
        rest = group_maxima(rows, np.where(integer, 0.0, sizes * usual), matrix.shape[0])[rows]
        return np.unique(matrix.indices[integer & (rest > 0) & (sizes > _BIG_M * rest)])

    def _search(self, moves: Program, role: Feature, deadline: Deadline) -> Solution:
        search, gain, solver = self.part.search, self.sought * self.weight, solver_with(role)
        controls = Controls(feasibility=MIP_FEASIBILITY, cutoff=-gain / 2, absolute_gap=gain / 4)
        if moves.is_continuous or self.is_spatial:
            nodes = _GLOBAL_NODES if moves.is_continuous else _PLAIN_NODES
            controls = replace(controls, nodes=nodes)

        def solve(program: Program) -> Solution:
            if program.is_linear:
                # A proof under a cutoff needs no heuristics, so a MILP first gets a plain search.
                plain = replace(controls, search="plain", nodes=_PLAIN_NODES)
                found = search.solve(program, solver, plain, deadline=deadline)
                if found.stop is not Stop.LIMIT or role != Role.MINLP:
                    return found
            return search.solve(program, solver, controls, deadline=deadline)

        large = moves.is_linear and moves.width > _SMALL_PART
        solution = solve_lazily(moves, solve) if large else solve(moves)
        if solution.x is not None and np.isfinite(y := self.origin + self.units * solution.x).all():
            _polish(self.part, y)
        return solution
