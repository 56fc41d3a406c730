"""What the searches for a gain have found so far, and the test that each move must pass."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from eqlib.forms.allowance import Allowance
from eqlib.forms.responses import Responses
from eqlib.game.sizes import dust
from eqlib.verify.duality import Surroundings
from eqsolvers.algebra.arrays import Floats, Ints, Mask, finite_or, group_sums
from eqsolvers.algebra.problems import Deadline, Program, Proof, Solution, SolverError, Stop
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program, solve_rescaled

ACCURATE = Controls(accuracy=1e-9, iterations=500)


@dataclass
class Gains:
    """By part: the best gain found, whether it counts, and the proof that none does.

    `moves` holds the better point by column, and `rays` a checked direction of endless gain.
    `caveats` says, by part, why its proof is not global.
    """

    gain: Floats
    gaining: Mask
    proof: Ints
    unbounded: Mask
    moves: Floats
    rays: Floats
    solvers: set[str] = field(default_factory=set)
    caveats: dict[int, str] = field(default_factory=dict)

    @staticmethod
    def none(responses: Responses) -> "Gains":
        count, start = responses.count, responses.program.start
        no = np.zeros(count, dtype=bool)
        proof = np.full(count, Proof.NONE)
        return Gains(np.zeros(count), no, proof, no.copy(), start.copy(), np.zeros(len(start)))


@dataclass(frozen=True, eq=False)
class GainSearch:
    """What all parts share. `floor` and `error` are by column of the game."""

    whole: Responses
    tolerance: float
    floor: Floats
    error: Floats
    finder: str | None
    deadline: Deadline
    found: Gains

    def within(self, parts: Ints) -> "Parts":
        return Parts(self, parts, self.whole.only(parts))

    def apart(self, responses: Responses) -> "Parts":
        """Another problem, whose findings are kept apart from these."""
        found = replace(Gains.none(responses), solvers=self.found.solvers)
        return replace(self, whole=responses, found=found).within(np.arange(responses.count))

    def solve(
        self,
        program: Program,
        solver: str,
        controls: Controls = ACCURATE,
        rescale: bool = False,
        deadline: Deadline | None = None,
    ) -> Solution:
        """A solver that refuses the problem has failed, like any other that proves nothing."""
        solve = solve_rescaled if rescale else solve_program
        try:
            solution = solve(program, solver, deadline or self.deadline, controls)
        except SolverError as error:
            return Solution(Stop.FAILED, solver, message=str(error))
        self.found.solvers.add(solver)
        return solution


@dataclass(frozen=True, eq=False)
class Parts:
    """Some parts, by their `numbers` in the whole, as a program of their `own`."""

    search: GainSearch
    numbers: Ints
    own: Responses

    @property
    def program(self) -> Program:
        return self.own.program

    @cached_property
    def allowance(self) -> Allowance:
        return self.own.allowance(self.search.error)

    @cached_property
    def sizes(self) -> Floats:
        return np.maximum(abs(self.program.start), 100 * self.search.floor[self.own.columns])

    @cached_property
    def relaxation(self) -> Responses:
        """Without the rows that are not proved convex."""
        return self.own.with_rows(self.program.convex_constraints())

    @cached_property
    def surroundings(self) -> Surroundings:
        relaxed, tolerance = self.relaxation, self.search.tolerance
        return Surroundings(
            relaxed.program, self.allowance, relaxed.row_part, self.sizes, tolerance
        )

    @cached_property
    def places(self) -> Ints:
        """The columns' positions in the whole."""
        return np.searchsorted(self.search.whole.columns, self.own.columns)

    @property
    def gaining(self) -> bool:
        return bool(self.search.found.gaining[self.numbers].any())

    def conclude(self, proof: Proof, caveat: str = "") -> None:
        self.search.found.proof[self.numbers] = proof
        self.search.found.caveats.update(dict.fromkeys(self.numbers.tolist(), caveat))

    def offer(self, y: Floats | None, duals: Floats | None = None, relaxed: bool = False) -> None:
        """Keep y for each part in which it is feasible and better than what is known.

        `duals` are those of all the rows, or of the `relaxed` problem's. What y gains by missing
        rows is no gain.
        """
        if y is None:
            return
        program, found, parts = self.program, self.search.found, self.numbers
        y, whole = np.clip(y, program.lower, program.upper), program.integer
        limits = np.ceil(program.lower[whole] - 1e-9), np.floor(program.upper[whole] + 1e-9)
        y[whole] = np.clip(np.round(y[whole]), *limits)
        gain, allowed = self.allowance.gain(y), self.allowance.allowed(y)
        if duals is not None:
            own = self.relaxation if relaxed else self.own
            missed = abs(finite_or(duals)) * _excess(own.program, y).clip(0)
            allowed = self.allowance.allowed_along(y, own.program.constraints, own.row_part, duals)
            allowed += 2 * group_sums(own.row_part, missed, len(parts))
        counts, counted = gain > allowed, found.gaining[parts]
        better = (counts & ~counted) | ((counts == counted) & (gain > found.gain[parts]))
        better &= self.is_feasible(y)
        found.gain[parts[better]], found.gaining[parts[better]] = gain[better], counts[better]
        moved = better[self.own.part]
        found.moves[self.places[moved]] = y[moved]

    def is_feasible(self, y: Floats) -> Mask:
        program, tolerance = self.program, self.search.tolerance / 100
        floor = dust(y, self.sizes, tolerance / 10)
        floor[program.integer] = 0.0
        missed = ~(_excess(program, y) <= tolerance * program.constraints.magnitude(y, floor))
        return group_sums(self.own.row_part, missed, self.own.count) == 0


def _excess(program: Program, y: Floats) -> Floats:
    values = program.constraints(y)
    return np.maximum(program.row_lower - values, values - program.row_upper)
