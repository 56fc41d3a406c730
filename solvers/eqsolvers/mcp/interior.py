"""A predictor-corrector interior point method (Mehrotra, with Gondzio's correctors).

Each finite bound has a slack s and a multiplier w. The method follows F(z) = sum of signed w and
s * w = mu towards mu = 0. It converges on monotone problems, degenerate ones included.
"""

from typing import NamedTuple

import numpy as np

from eqsolvers.algebra.arrays import Floats, Matrix
from eqsolvers.mcp.bounds import FiniteBounds
from eqsolvers.mcp.finish import finish
from eqsolvers.mcp.linear import SingularError
from eqsolvers.mcp.search import Search

_MAX_ITERATIONS = 200
# Iterations without progress that make a stall, for an affine problem and for any other.
_AFFINE_PATIENCE, _PATIENCE = 8, 20
_REGULARISATION, _LEAST_REGULARISATION = 1e-8, 1e-12
_FIRST_FINISH = 1e-8
_CORRECTORS = 2


class _Point(NamedTuple):
    z: Floats
    slack: Floats
    dual: Floats

    def plus(self, step: "_Point") -> "_Point":
        return _Point(*(here + change for here, change in zip(self, step, strict=True)))

    @property
    def gap(self) -> float:
        return float((self.slack * self.dual).sum()) / max(len(self.slack), 1) + 1e-300


def interior_point(search: Search, start: Floats) -> None:
    _Path(search).follow(start)


class _Path:
    """Step lengths come in pairs. In an LP, primal and dual unknowns each go as far as they can."""

    def __init__(self, search: Search) -> None:
        self.search, problem = search, search.problem
        self.functions, self.system = problem.functions, search.system
        self.bounds = FiniteBounds(problem)
        self.regularisation, self.last_imbalance = _REGULARISATION, np.inf
        self.least_regularisation = _LEAST_REGULARISATION
        self.last_move: Floats = np.zeros(len(problem))
        self.is_linear_market = self.functions.is_affine and search.nearly_monotone
        sides = search.pattern.sides if self.is_linear_market else None
        self.side = (
            np.zeros(len(problem), np.int8) if sides is None else (sides < 0).astype(np.int8)
        )
        self.bound_side = self.side[self.bounds.columns]
        self.has_two_lengths = bool(self.side.any())

    def imbalance(self, point: _Point, values: Floats) -> Floats:
        return values - self.bounds.net(point.dual)

    def first_point(self, start: Floats) -> _Point | None:
        z = self.search.interior_start(start)
        values, slack = self.functions(z), self.bounds.slacks(z)
        if not np.isfinite(values).all():
            return None
        if self.is_linear_market and len(slack) and (sized := self.sized_point(z, values)):
            return sized
        return _Point(z, slack, _size(values) / np.maximum(slack, 1e-2))

    def sized_point(self, z: Floats, values: Floats) -> _Point | None:
        """After Mehrotra (1992): one damped Newton step shows how large slacks and multipliers are.

        A start that is far too small costs tens of short steps.
        """
        bounds = self.bounds
        try:
            self.system.factorize(self.functions.linear, bounds.gather(abs(bounds.signs)) + 1e-6)
        except SingularError:
            return None
        z = z - self.system.solve(values)[0]
        margin = _size(np.minimum(bounds.slacks(z), 0.0))
        z = self.search.inside(z, margin + 1e-6 * abs(z))
        slack, pressure = bounds.slacks(z), bounds.signs * self.functions(z)[bounds.columns]
        dual = np.maximum(pressure, 0.0) + _size(pressure) * np.minimum(margin / slack, 100.0)
        return _Point(z, slack, dual)

    def follow(self, start: Floats) -> None:
        search, point = self.search, self.first_point(start)
        if point is None:
            return
        values, threshold = self.functions(point.z), _FIRST_FINISH
        records, stale, merits = np.full(2, np.inf), 0, []
        for _ in range(_MAX_ITERATIONS):
            search.tick()
            imbalance = self.imbalance(point, values)
            errors = np.array([point.gap, 1e-2 * abs(imbalance).max()])
            if errors.max() < threshold:
                if finish(search, self.clipped(point), is_last=False):
                    return
                threshold = errors.max() / 100
            better = (errors < 0.9 * records) & (errors > 1e-3 * errors.max())
            records, stale = np.where(better, errors, records), 0 if better.any() else stale + 1
            if (
                stale > (_AFFINE_PATIENCE if self.is_linear_market else _PATIENCE)
                or (len(point.slack) > 0 and point.gap < 1e-24)
                or abs(point.z).max() > 1e14
            ):
                break
            step = self.step(point, self.functions.jacobian(point.z), imbalance)
            if step is None:
                break
            merits.append(self.merit(point, values))
            moved = self.advance(point, step, max(merits[-5:]))
            if moved is None:
                break
            point, values = moved
            del step, moved, imbalance  # In a large problem they would add to the peak of memory.
        finish(search, self.clipped(point))

    def clipped(self, point: _Point) -> Floats:
        return np.clip(point.z, self.search.problem.lower, self.search.problem.upper)

    def merit(self, point: _Point, values: Floats) -> float:
        imbalance = self.imbalance(point, values)
        return float(np.sqrt(np.mean(imbalance**2))) + point.gap

    def advance(self, point: _Point, step: _Point, ceiling: float) -> tuple[_Point, Floats] | None:
        """Go most of the way to the boundary, less where a nonlinear function objects."""
        lengths = np.minimum(1.0, (1 - min(0.005, max(point.gap, 1e-6))) * self.reach(point, step))
        if lengths[0] != lengths[1]:
            trial = self.moved(point, step, lengths)
            values = self.functions(trial.z)
            # With curved costs, unequal lengths can add to the imbalance.
            left = abs(self.imbalance(trial, values)).max()
            if left <= max((1 - lengths.min() / 2) * self.last_imbalance, trial.gap):
                return trial, values
        lengths = np.full(2, lengths.min())
        for _ in range(30):
            trial = self.moved(point, step, lengths)
            values = self.functions(trial.z)
            if self.functions.is_affine or self.merit(trial, values) < 2 * ceiling:
                return trial, values
            lengths /= 2
        return None

    def moved(self, point: _Point, step: _Point, lengths: Floats) -> _Point:
        """An unknown's multipliers move with the other side, as a constraint's slack does."""
        if lengths[0] == lengths[1]:
            return point.plus(_Point(*(lengths[0] * change for change in step)))
        own = lengths[self.bound_side]
        other = lengths[::-1][self.bound_side]
        return point.plus(_Point(lengths[self.side] * step.z, own * step.slack, other * step.dual))

    def reach(self, point: _Point, step: _Point) -> Floats:
        """For each side, the step length at which its first slack or multiplier reaches zero."""
        rates = step.slack / point.slack, step.dual / point.dual
        if not self.has_two_lengths:
            return np.full(2, 1 / max(*(-rate.min(initial=0.0) for rate in rates), 1e-3))
        pairs = rates[::-1], rates
        steepest = [-np.where(self.bound_side, *pair).min(initial=0.0) for pair in pairs]
        return 1 / np.maximum(steepest, 1e-3)

    def direction(
        self, point: _Point, imbalance: Floats | float, change: Floats
    ) -> tuple[_Point, float]:
        """The Newton step that removes the imbalance and changes each s * w as asked."""
        rhs = self.bounds.net(change / point.slack) - imbalance
        dz, error = self.system.solve(rhs, 1e-6)
        slack = self.bounds.signs * dz[self.bounds.columns]
        return _Point(dz, slack, (change - point.dual * slack) / point.slack), error

    def step(self, point: _Point, jacobian: Matrix, imbalance: Floats) -> _Point | None:
        products = point.slack * point.dual
        predictor = self.predictor(point, jacobian, imbalance)
        if predictor is None or not len(products):
            return predictor
        lengths = np.minimum(1.0, self.reach(point, predictor))
        target = point.gap * min(1.0, self.moved(point, predictor, lengths).gap / point.gap) ** 3
        # The second-order term misleads when the predictor gets almost nowhere.
        share = 1.0 if lengths.min() > 0.1 else lengths.min()
        change = target - products
        if self.is_linear_market:
            # If the imbalance went faster than the gap, multipliers that are not unique would grow.
            imbalance = (1 - target / point.gap) * imbalance
        step, _ = self.direction(
            point, imbalance, change - share * predictor.slack * predictor.dual
        )
        if (progress := _progress(self.reach(point, step))) < 0.8 * _progress(lengths):
            plain, _ = self.direction(point, imbalance, change)
            step = plain if _progress(self.reach(point, plain)) > progress else step
        step = self.centred(point, step, target)
        self.last_move = abs(step.z) * self.is_linear_market
        return step

    def predictor(self, point: _Point, jacobian: Matrix, imbalance: Floats) -> _Point | None:
        """Factorises, with enough regularisation for an accurate step towards mu = 0."""
        barrier, size = self.bounds.gather(point.dual / point.slack), float(abs(imbalance).max())
        # The regularisation may be what holds the imbalance up.
        if max(self.last_imbalance / 2, point.gap) < size < 1e3 * self.regularisation:
            if self.search.pattern.may_pivot:
                self.system, self.regularisation = self.search.indefinite_system, 0.0
            self.regularisation = max(self.regularisation / 10, self.least_regularisation)
        self.last_imbalance = size
        # It leaves an imbalance of itself times the move, so an unknown with far to go gets less.
        shares = np.clip(
            0.1 * max(size, 1e-9) / (_REGULARISATION * self.last_move + 1e-300), 1e-4, 1
        )
        while self.regularisation <= 0.1:
            try:
                self.system.factorize(jacobian, barrier + shares * self.regularisation)
                predictor, error = self.direction(point, imbalance, -point.slack * point.dual)
                if error < 1e-3:
                    return predictor
            except SingularError:
                pass
            if self.regularisation < _REGULARISATION and not self.search.pattern.may_pivot:
                self.least_regularisation = 10 * self.regularisation
            self.regularisation *= 10
        return None

    def centred(self, point: _Point, step: _Point, target: float) -> _Point:
        """Lengthen the step by correcting the products that would block it."""
        lengths = self.reach(point, step)
        for _ in range(_CORRECTORS):
            if lengths.min() > 0.9:
                break
            ahead = self.moved(point, step, np.minimum(1.0, 1.5 * lengths + 0.2))
            products = ahead.slack * ahead.dual
            change = np.maximum(
                np.clip(products, target / 10, target * 10) - products, -10 * target
            )
            corrected = step.plus(self.direction(point, 0.0, change)[0])
            longer = self.reach(point, corrected)
            if _progress(longer) < 1.01 * _progress(lengths):
                break
            step, lengths = corrected, longer
        return step


def _size(values: Floats) -> float:
    return max(1.0, float(np.sqrt(np.mean(values**2))))


def _progress(lengths: Floats) -> float:
    return float(np.minimum(lengths, 1.0).prod())
