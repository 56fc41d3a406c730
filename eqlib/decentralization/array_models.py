"""A linear or quadratic planner's model, as arrays with labelled rows and columns."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from eqsolvers.algebra.arrays import Floats, Ints, Mask, Matrix, entry_rows


def objects(items: Any, count: int) -> np.ndarray:
    """An array of Python objects. np.array would look inside each."""
    return np.fromiter(items, object, count)


@dataclass(frozen=True, eq=False)
class Axis:
    """Member k has the label `labels[codes[k]]`."""

    labels: Sequence[Any]
    codes: Ints


@dataclass(frozen=True, eq=False)
class Family:
    """One variable or constraint: `size` columns or rows from `start` on.

    Families of one name become one component. In the name "a.b", a is a block.
    """

    name: str
    start: int
    size: int
    axes: Mapping[str, Axis]

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    def keys(self, members: Any = slice(None)) -> list[Any]:
        """As Pyomo writes an index: flat, bare if it has one part, and None if it has none."""
        parts: list[Any] = []
        for axis in self.axes.values():
            is_nested = bool(axis.labels) and isinstance(axis.labels[0], tuple)
            for level in zip(*axis.labels, strict=True) if is_nested else [axis.labels]:
                parts.append(objects(level, len(level))[axis.codes[members]].tolist())
        if not parts:
            return [None] * len(np.arange(self.size)[members])
        return parts[0] if len(parts) == 1 else list(zip(*parts, strict=True))

    def member_name(self, position: int) -> str:
        (key,) = self.keys([position - self.start])
        parts = key if isinstance(key, tuple) else (key,)
        return f"{self.name}[{','.join(map(str, parts))}]" if self.axes else self.name


def name_at(families: Sequence[Family], position: int) -> str:
    return next(f for f in families if 0 <= position - f.start < f.size).member_name(position)


@dataclass(frozen=True, eq=False)
class ArrayModel:
    """Minimise cost x + x hessian x / 2, with row_lower <= matrix x <= row_upper and bounds on x.

    `sense` is -1 if the user's objective is the negative of that, to be maximised.
    """

    variables: Sequence[Family]
    constraints: Sequence[Family]
    cost: Floats
    hessian: Matrix
    matrix: Matrix
    row_lower: Floats
    row_upper: Floats
    lower: Floats
    upper: Floats
    integer: Mask
    sense: float = 1.0

    def marginal_costs(self, x: Floats) -> Floats:
        return self.cost + self.hessian @ x

    def costs(self, x: Floats) -> Floats:
        """Each column's part of the objective."""
        return (self.cost + self.hessian @ x / 2) * x

    def rescaled(self, factors: Floats) -> "ArrayModel":
        """In the columns factors * x."""
        if (factors == 1).all():
            return self
        inverse, ends = sp.diags_array(1 / factors), (self.lower * factors, self.upper * factors)
        return replace(
            self,
            cost=self.cost / factors,
            hessian=sp.csr_array(inverse @ self.hessian @ inverse),
            matrix=sp.csr_array(self.matrix @ inverse),
            lower=np.minimum(*ends),
            upper=np.maximum(*ends),
        )


class Bounds:
    """The model's bounds, tightened by those `candidates` among its rows that hold one variable.

    `rows` marks the rows that the bounds replace. Rows that contradict each other stay, so that a
    diagnosis can name them.
    """

    def __init__(self, model: ArrayModel, candidates: Mask) -> None:
        self._model = model
        self.rows = candidates & (np.diff(model.matrix.indptr) == 1)
        self.rows &= model.row_lower <= model.row_upper
        self._tighten()
        if (stay := (self.lower > self.upper) | model.integer).any():
            self.rows[entry_rows(model.matrix)[stay[model.matrix.indices]]] = False
            self._tighten()

    def _implied(self) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        model, rows = self._model, np.flatnonzero(self.rows)
        entries = model.matrix.indptr[rows]
        columns, factors = model.matrix.indices[entries], model.matrix.data[entries]
        ends = model.row_lower[rows] / factors + 0.0, model.row_upper[rows] / factors + 0.0
        return rows, columns, factors, np.minimum(*ends), np.maximum(*ends)

    def _tighten(self) -> None:
        _, columns, _, low, high = self._implied()
        self.lower, self.upper = self._model.lower.copy(), self._model.upper.copy()
        np.maximum.at(self.lower, columns, low)
        np.minimum.at(self.upper, columns, high)

    def multipliers(self, x: Floats, reduced_costs: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Rows and their duals: a column's reduced cost goes to one row that sets its bound."""
        rows, columns, factors, low, high = self._implied()
        pushed = reduced_costs[columns]
        yield rows, np.where(np.isnan(pushed), np.nan, 0.0)
        for sign, implied, bound in ((1, low, self.lower), (-1, high, self.upper)):
            is_reached = np.isclose(x, bound, rtol=1e-5, atol=1e-5)[columns]
            binding = np.flatnonzero((implied == bound[columns]) & is_reached & (sign * pushed > 0))
            first = binding[np.unique(columns[binding], return_index=True)[1]]
            yield rows[first], pushed[first] / factors[first]
