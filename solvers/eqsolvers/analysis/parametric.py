"""Every solution of a monotone linear MCP as one quantity varies.

With F(z) = matrix @ z + constant + port * quantity, and price = port @ z, the solutions' (quantity,
price) form one falling, piecewise-linear curve. Quantity less price rises strictly along it, so
that difference, the position, names each point once, on flat and on vertical pieces alike. One
solve at a position gives an active set, and linear programs give the two ends of that set's piece.
The positions that no piece covers yet are probed next, so no piece can be missed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Matrix
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP, Deadline, Program
from eqsolvers.algebra.scaling import scaled_mcp
from eqsolvers.backends import Controls
from eqsolvers.backends.programs import solve_program
from eqsolvers.mcp import solve_mcp

_SLIVER = 1e-8
_MOST_ROUNDS = 60
# Off the middle, where round data put their corners.
_PROBE = 0.4716


class UntracedError(RuntimeError):
    """A curve could not be followed. The message says why."""


@dataclass(frozen=True, eq=False)
class Parametric:
    """`matrix` must be monotone. Only quantities from `least` to `most` are of interest."""

    matrix: Matrix
    constant: Floats
    lower: Floats
    upper: Floats
    port: Floats
    least: float
    most: float


@dataclass(frozen=True, eq=False)
class Piece:
    """The solutions `start + t * step` for t from 0 to 1, or without end on a `ray`.

    The last entry of each vector is the quantity.
    """

    start: Floats
    step: Floats
    ray: bool = False


def trace(problems: Sequence[Parametric], deadline: Deadline) -> list[list[Piece]]:
    """Each problem's pieces, in order of position. All problems share each solver call."""
    systems, units = _scaled(problems)
    found: list[list[tuple[float, Piece]]] = [[] for _ in problems]
    positions = [system.functions.linear[[-1]].toarray()[0] for system in systems]
    gaps = [(k, -math.inf, math.inf) for k in range(len(problems))]
    for _ in range(_MOST_ROUNDS):
        if not gaps:
            return [
                [Piece(p.start * unit, p.step * unit, p.ray) for _, p in sorted(own, key=_first)]
                for own, unit in zip(found, units, strict=True)
            ]
        batch, left = _Batch([systems[k] for k, _, _ in gaps], deadline), []
        low, high = np.array([gap[1:] for gap in gaps]).T
        for (k, low_end, high_end), ends in zip(gaps, batch.pieces(low, high), strict=True):
            (first, back), (last, onward) = ends
            problem, begin, end = problems[k], positions[k] @ first, positions[k] @ last
            found[k].append(((begin + end) / 2, Piece(first, last - first)))
            margin = _SLIVER * (1 + max(abs(begin), abs(end)))
            if back is not None:
                found[k].append((-math.inf, Piece(first, back, ray=True)))
            elif begin - low_end > margin and first[-1] > problem.least / units[k][-1] - margin:
                left.append((k, low_end, begin))
            if onward is not None:
                found[k].append((math.inf, Piece(last, onward, ray=True)))
            elif high_end - end > margin and last[-1] < problem.most / units[k][-1] + margin:
                left.append((k, end, high_end))
        gaps = left
    raise UntracedError("a curve has too many pieces")


def _first(entry: tuple[float, Piece]) -> float:
    return entry[0]


def _scaled(problems: Sequence[Parametric]) -> tuple[list[MCP], list[Floats]]:
    """Each problem with the quantity as a last unknown, whose row is the position."""
    systems = []
    for problem in problems:
        port = sp.csr_array(problem.port[:, None])
        matrix = sp.block_array([[problem.matrix, port], [-port.T, None]], format="csr")
        lower, upper = np.r_[problem.lower, problem.least], np.r_[problem.upper, problem.most]
        rows = Expressions.affine(matrix, np.r_[problem.constant, 0.0])
        systems.append(MCP(rows, lower, upper, np.zeros(len(lower))))
    whole, units, _ = scaled_mcp(_side_by_side(systems))
    edges = np.cumsum([0, *map(len, systems)])
    last = np.zeros(len(whole))
    last[edges[1:] - 1] = 1.0
    matrix = sp.csr_array(whole.functions.linear + sp.diags_array(last))
    lower, upper = np.where(last, -np.inf, whole.lower), np.where(last, np.inf, whole.upper)
    spans = [slice(a, b) for a, b in pairwise(edges)]
    scaled = [
        MCP(Expressions(whole.functions.constant[k], matrix[k, k]), lower[k], upper[k], 0 * last[k])
        for k in spans
    ]
    return scaled, [units[k] for k in spans]


def _side_by_side(systems: Sequence[MCP]) -> MCP:
    matrix = sp.block_diag([system.functions.linear for system in systems], format="csr")
    constant = np.concatenate([system.functions.constant for system in systems])
    lower = np.concatenate([system.lower for system in systems])
    upper = np.concatenate([system.upper for system in systems])
    return MCP(Expressions.affine(matrix, constant), lower, upper, np.zeros(len(lower)))


class _Batch:
    def __init__(self, systems: Sequence[MCP], deadline: Deadline) -> None:
        self.whole, self.deadline = _side_by_side(systems), deadline
        self.last = np.cumsum([len(system) for system in systems]) - 1
        self.positions = self.whole.functions.linear[self.last]

    def pieces(self, low: Floats, high: Floats) -> list[tuple[tuple[Floats, Floats | None], ...]]:
        """For one piece within each range of positions: both ends, each with its ray if any."""
        probes = np.where(
            np.isinf(low), high - _PROBE * (2 + abs(high)), low + _PROBE * (high - low)
        )
        probes = np.where(np.isinf(high), low + _PROBE * (2 + abs(low)), probes)
        probes[np.isinf(low) & np.isinf(high)] = -_PROBE
        face, sides = self.face_at(probes), []
        for sign, limit in ((-1.0, low), (1.0, high)):
            steps = self.rays(face, sign, np.isinf(limit))
            endless = sign * (self.positions @ steps) > 0.5
            ends = self.extreme(face, sign, np.where(endless, probes, limit))
            both = zip(self.apart(ends), self.apart(steps), endless, strict=True)
            sides.append([(end, step if ray else None) for end, step, ray in both])
        return list(zip(*sides, strict=True))

    def apart(self, z: Floats) -> list[Floats]:
        return np.split(z, self.last[:-1] + 1)

    def face_at(self, probes: Floats) -> Program:
        """All solutions, at any position, that have the active set found at the probes."""
        whole, shift = self.whole, np.zeros(len(self.whole))
        shift[self.last] = -probes
        probed = replace(whole, functions=whole.functions.shifted(shift))
        found = solve_mcp(probed, self.deadline, {"restarts": 2})
        if not found.converged or found.x is None:
            raise UntracedError(f"a block of followers was not solved: {found.message}")
        z, values = found.x, probed.functions(found.x)
        at_lower, at_upper = z - whole.lower < values, whole.upper - z < -values
        rows = Expressions.affine(whole.functions.linear)
        return Program(
            Expressions.zeros(1, len(z)),
            rows,
            np.where(at_upper, -np.inf, -whole.functions.constant),
            np.where(at_lower, np.inf, -whole.functions.constant),
            np.where(at_upper, whole.upper, whole.lower),
            np.where(at_lower, whole.lower, whole.upper),
            z,
        )

    def rays(self, face: Program, sign: float, wanted: np.ndarray) -> Floats:
        """For each wanted system, a step of one position that never leaves the face, or zeros."""
        if not wanted.any():
            return np.zeros(face.width)
        row_lower, row_upper, lower, upper = (
            np.where(np.isfinite(limit), 0.0, limit)
            for limit in (face.row_lower, face.row_upper, face.lower, face.upper)
        )
        cone = replace(face, row_lower=row_lower, row_upper=row_upper, lower=lower, upper=upper)
        return self.extreme(cone, sign, sign * wanted)

    def extreme(self, face: Program, sign: float, limit: Floats) -> Floats:
        """The point of each face that is furthest in one direction, up to the limit."""
        row_lower, row_upper = face.row_lower.copy(), face.row_upper.copy()
        row_lower[self.last], row_upper[self.last] = (
            (-np.inf, limit) if sign > 0 else (limit, np.inf)
        )
        aim = Expressions.affine(-sign * self.positions)
        program = replace(face, objective=aim, row_lower=row_lower, row_upper=row_upper)
        for controls in (Controls(accuracy=1e-9), Controls(presolve=False)):
            found = solve_program(program, None, self.deadline, controls)
            if found.converged and found.x is not None:
                return found.x
        raise UntracedError(f"the end of a piece was not found: {found.message}")
