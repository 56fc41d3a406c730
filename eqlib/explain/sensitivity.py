"""Comparative statics: derivatives of the equilibrium, through its conditions."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pyomo.environ as pyo
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from eqlib.errors import ModelError
from eqlib.explain.activity import activity
from eqlib.forms.parametric import Parametric, derive_parametric
from eqlib.game.reader import Binding
from eqsolvers.algebra.arrays import Floats, Mask, Matrix, finite_or
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP
from eqsolvers.algebra.scaling import scaled_mcp
from eqsolvers.mcp import solve_mcp

if TYPE_CHECKING:
    import pandas as pd

_PROXIMAL, _SWEEPS, _ZERO, _STEP = 1e-9, 6, 1e-6, 1e-4


class Sensitivity:
    """Derivatives of variables, prices, duals and agents' objectives by each parameter.

    `s[what, parameter]` is the derivative, or NaN if there is none. `s.one_sided(what, parameter)`
    gives those from below and from above, which differ at a kink. They are NaN where the value is
    not unique, jumps, or has no equilibrium nearby.
    """

    def __init__(
        self, linearised: Parametric, parameters: Sequence[Any], below: Floats, above: Floats
    ) -> None:
        self._linearised, self._binding = linearised, linearised.binding
        self._parameters, self._below, self._above = parameters, below, above
        size = np.fmax(abs(below), abs(above))
        noise = 1e-10 * finite_or(size).max(axis=0, initial=0.0)
        self._both = np.where(abs(below - above) <= _ZERO * size + noise, above, math.nan)

    def _place(self, what: Any, parameter: Any) -> tuple[int, int]:
        column = next((k for k, known in enumerate(self._parameters) if known is parameter), None)
        row = _row_of(self._linearised, what)
        if column is None or row is None:
            unknown = parameter if column is None else what
            raise ModelError(
                f"There is no derivative for '{unknown}'. If it is indexed, give an index."
            )
        return row, column

    def __getitem__(self, pair: tuple[Any, Any]) -> float:
        return float(self._both[self._place(*pair)]) + 0.0

    def one_sided(self, what: Any, parameter: Any) -> tuple[float, float]:
        """The derivatives of `what` by `parameter`, from below and from above."""
        place = self._place(what, parameter)
        return float(self._below[place]) + 0.0, float(self._above[place]) + 0.0

    def to_frame(self) -> "pd.DataFrame":
        """One row for each pair: name, parameter, derivative, from_below, from_above, note."""
        import pandas as pd

        game, size = self._binding.game, len(self._linearised.z)
        given = {self._binding.position(parameter) for parameter in self._parameters}
        shown = np.flatnonzero(~game.variables.auxiliary).tolist()
        names = {j: game.variables.names[j] for j in shown if j not in given}
        names |= {size + a: f"objective({name})" for a, name in enumerate(game.agents.names)}
        rows = []
        for k, parameter in enumerate(self._parameters):
            for row, name in names.items():
                both, below, above = (
                    table[row, k] + 0.0 for table in (self._both, self._below, self._above)
                )
                note = (
                    "none"
                    if math.isnan(below) and math.isnan(above)
                    else "kink"
                    if math.isnan(both)
                    else ""
                )
                rows.append((name, parameter.name, both, below, above, note))
        return pd.DataFrame(
            rows, columns=["name", "parameter", "derivative", "from_below", "from_above", "note"]
        )

    def __str__(self) -> str:
        return self.to_frame().to_string(index=False, max_rows=30, float_format="{:.6g}".format)

    __repr__ = __str__


def differentiate(
    binding: Binding, x: Floats, duals: Floats | None, parameters: Sequence[Any]
) -> Sensitivity:
    """Away from kinks, one factorisation serves all the parameters."""
    read, count = partial(derive_parametric, binding, x, duals, parameters), len(parameters)
    with np.errstate(all="ignore"):
        try:
            linearised = read()
        except ModelError as error:
            return _side_by_side(read, parameters, error)
        statics = _Statics(linearised)
        sides = [statics.sides(k) for k in range(count)]
    below, above = (np.column_stack(side) for side in zip(*sides, strict=True))
    return Sensitivity(linearised, parameters, below, above)


def _side_by_side(
    read: Callable[..., Parametric], parameters: Sequence[Any], refusal: ModelError
) -> Sensitivity:
    """A kink is convex on one side only, as a penalty is at zero. The other has no derivatives."""
    readings = {}
    for only in product(range(len(parameters)), (-1, 1)):
        with suppress(ModelError):
            readings[only] = read(only)
    if not readings:
        raise refusal
    widest = max(readings.values(), key=lambda one: len(one.z))
    shape = len(widest.z) + len(widest.binding.agents), len(parameters)
    tables = {side: np.full(shape, math.nan) for side in (-1, 1)}
    components = [*widest.binding.variables, *widest.binding.constraints, *widest.binding.agents]
    for (k, side), reading in readings.items():
        derivatives = _Statics(reading).derivatives(k, side)
        for component in components:
            if (row := _row_of(reading, component)) is not None:
                tables[side][_row_of(widest, component), k] = derivatives[row]
    return Sensitivity(widest, parameters, tables[-1], tables[1])


def _row_of(linearised: Parametric, what: Any) -> int | None:
    """The unknowns come first, and then the objectives."""
    if (row := linearised.binding.position(what)) is None:
        return None
    if what.ctype is pyo.Constraint:
        return int(linearised.form.multiplier[row])
    return len(linearised.z) + row if what.ctype is pyo.Block else row


def parameters_in(wrt: Any) -> Iterator[Any]:
    for component in wrt if isinstance(wrt, list | tuple) else [wrt]:
        kind = getattr(component, "ctype", None)
        if kind is pyo.Param and component.parent_component().mutable:
            yield from component.values() if component.is_indexed() else [component]
            continue
        own = (
            []
            if kind is not pyo.Var
            else list(component.values())
            if component.is_indexed()
            else [component]
        )
        if not own or not all(variable.fixed for variable in own):
            raise ModelError(
                f"Cannot differentiate by '{component}'. Declare it as Param(mutable=True), or "
                "as a fixed Var: Pyomo turns any other Param into a plain number."
            )
        yield from own


class _Basis:
    """Solves with the free unknowns' Jacobian, which is singular if the solution is not unique."""

    def __init__(self, jacobian: Matrix, free: Mask) -> None:
        self.free, self._matrix = free, sp.csc_array(jacobian[free][:, free])
        self._factors = splu(sp.csc_array(self._matrix + _PROXIMAL * sp.eye_array(int(free.sum()))))
        # A random direction in which the solution can slide.
        slide = np.random.default_rng(0).uniform(1, 2, int(free.sum()))
        for _ in range(_SWEEPS):
            slide = _PROXIMAL * self._factors.solve(slide)
        self.slide = np.zeros(len(free))
        self.slide[free] = slide

    def solve(self, rhs: Floats) -> Floats | None:
        x = np.zeros(len(rhs))
        for _ in range(_SWEEPS):
            x += self._factors.solve(rhs - self._matrix @ x)
        consistent = abs(rhs - self._matrix @ x).max(initial=0.0) <= _ZERO * abs(rhs).max(
            initial=0.0
        )
        return x if consistent else None


class _Statics:
    """Works in scaled units. A direction of change solves the MCP linearised at the solution."""

    def __init__(self, linearised: Parametric) -> None:
        self.linearised, original = linearised, linearised.form.mcp
        mcp, self.units, self.row_units = scaled_mcp(replace(original, start=linearised.z))
        self.mcp = mcp
        self.jacobian, self.state = mcp.functions.jacobian(mcp.start), activity(mcp, mcp.start)
        self.free = ~(self.state.at_lower | self.state.at_upper)
        self.on_edge = ~self.free & self.state.balanced & (mcp.lower < mcp.upper)
        self.pressed_down = self.state.at_lower & ~(
            self.state.at_upper & (mcp.functions(mcp.start) < 0)
        )
        self.basis = _Basis(self.jacobian, self.free)
        game = linearised.binding.game
        objectives = game.agents.costs.scaled(game.agents.sense).widened(len(mcp))
        self.gradients = objectives.jacobian(linearised.z)

    def sides(self, k: int) -> tuple[Floats, Floats]:
        above, shifts = self.derivatives(k, 1), self.linearised.shifts
        same = all(np.array_equal(a[:, k], b[:, k]) for a, b in zip(*shifts.values(), strict=True))
        smooth = same and not self.on_edge.any() and not np.isnan(above).any()
        return (above if smooth else self.derivatives(k, -1)), above

    def derivatives(self, k: int, sign: int) -> Floats:
        """Of all unknowns and then all objectives, as parameter k moves in the given direction."""
        found = self._from_here(k, sign)
        if found is None and (z := self._after_jump(k, sign)) is not None:
            found = _Statics(replace(self.linearised, z=z))._from_here(k, sign)
            if found is not None:
                found[self._differing(z - self.linearised.z)] = math.nan
        return np.full(sum(self.gradients.shape), math.nan) if found is None else found

    def _after_jump(self, k: int, sign: int) -> Floats | None:
        """Of several solutions, the one that those beside it tend to, as multipliers must."""
        mcp, shifts = self.mcp, self.linearised.shifts[sign]
        rates = [shifts.functions[:, k] * self.row_units]
        rates += [limits[:, k] / self.units for limits in (shifts.lower, shifts.upper)]
        step, points = sign * _STEP / (abs(np.array(rates)).max() or 1.0), [mcp.start]
        for far in (step, 2 * step):
            lower, upper = mcp.lower + far * rates[1], mcp.upper + far * rates[2]
            beside = MCP(mcp.functions.shifted(far * rates[0]), lower, upper, points[-1])
            solution = solve_mcp(beside, options={"restarts": 2})
            if (lower > upper).any() or not solution.converged or solution.x is None:
                return None
            points.append(solution.x)
        return np.clip(2 * points[1] - points[2], mcp.lower, mcp.upper) * self.units

    def _differing(self, move: Floats) -> Mask:
        """The unknowns and objectives that a move changes. A profit may be the same all along."""
        objectives = abs(self.gradients @ move) > _ZERO * (abs(self.gradients) @ self.units)
        return np.r_[abs(move) > _ZERO * self.units, objectives]

    def _from_here(self, k: int, sign: int) -> Floats | None:
        data, shifts = self.linearised, self.linearised.shifts[sign]
        shift = sign * shifts.functions[:, k] * self.row_units
        bounds = np.where(self.pressed_down, shifts.lower[:, k], shifts.upper[:, k])
        change = np.where(self.free, 0.0, sign * bounds / self.units)
        size = max(abs(shift).max(), abs(change).max()) or 1.0
        found = self._direction(shift / size, change / size)
        if found is None:
            return None
        direction, slide = found[0] * size * self.units * sign, found[1] * self.units
        direction[data.columns[k]] = 1.0
        derivatives = np.r_[direction, self.gradients @ direction]
        return np.where(self._differing(slide), math.nan, derivatives)

    def _direction(self, shift: Floats, change: Floats) -> tuple[Floats, Floats] | None:
        """The change in the unknowns, and a direction in which it is not unique."""
        if not self.on_edge.any():
            step = self.basis.solve(-(shift + self.jacobian @ change)[self.free])
            if step is None:
                return None
            change[self.free] = step
            return change, self.basis.slide
        lower = np.where(self.free | (self.on_edge & ~self.pressed_down), -np.inf, change)
        upper = np.where(self.free | (self.on_edge & self.pressed_down), np.inf, change)
        local = MCP(Expressions.affine(self.jacobian, shift), lower, upper, change)
        solution = solve_mcp(local, options={"restarts": 2})
        if not solution.converged or solution.x is None:
            return None
        released = self.free | (self.on_edge & (abs(solution.x - change) > _ZERO))
        basis = self.basis if (released == self.free).all() else _Basis(self.jacobian, released)
        return solution.x, basis.slide
