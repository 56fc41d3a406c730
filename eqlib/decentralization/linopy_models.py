"""Reads a linopy model as arrays, splits it by owner, and writes a solution into it."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from eqlib.decentralization import arguments
from eqlib.decentralization.array_models import ArrayModel, Axis, Bounds, Family, name_at
from eqlib.decentralization.array_split import NOBODY, ArraySplit
from eqlib.decentralization.components import add_agents, supply_sign
from eqlib.errors import InputError, ModelError
from eqsolvers.algebra.arrays import Floats, Ints, entry_rows, floats, group_sums


def _family(name: str, start: int, component: Any, dimensions: Any, positions: Ints) -> Family:
    """`positions` are those of its active members in its flattened array."""
    shape, indexes = [component.sizes[dimension] for dimension in dimensions], component.indexes
    codes = np.unravel_index(positions, shape) if shape else ()
    axes = {
        dimension: Axis(
            indexes[dimension].tolist() if dimension in indexes else list(range(size)),
            code.astype(np.int32),
        )
        for dimension, size, code in zip(dimensions, shape, codes, strict=True)
    }
    return Family(name, start, len(positions), axes)


def _active_variables(variable: Any) -> Ints:
    return np.flatnonzero(variable.labels.values != -1)


def _active_rows(constraint: Any) -> Ints:
    return constraint.active_labels() - constraint.range[0]


def _check_kinds(model: Any) -> None:
    for name in model.variables.sos:
        raise ModelError(
            f"'{name}' is a special ordered set. Call model.apply_sos_reformulation() first."
        )
    indicators = (name for name, rows in model.constraints.items() if rows.is_indicator)
    for name in (*model.semi_continuous, *indicators):
        raise ModelError(
            f"'{name}' is semi-continuous or an indicator constraint. Write it with a binary "
            "variable and ordinary constraints."
        )
    if not len(model.variables) or not len(model.constraints):
        raise ModelError("The model has no variable or no constraint.")


def read_linopy(model: Any) -> ArrayModel:
    """Its active variables and rows, in the order in which they were added."""
    _check_kinds(model)
    variables, constraints, columns, blocks = [], [], [], []
    start, index = 0, model.variables.label_index
    for name, variable in model.variables.items():
        active = _active_variables(variable)
        variables.append(_family(name, start, variable, variable.dims, active))
        ends = (end.transpose(*variable.dims).values for end in (variable.lower, variable.upper))
        is_integer = variable.attrs["binary"] or variable.attrs["integer"]
        columns.append([*(end.ravel()[active] for end in ends), np.full(len(active), is_integer)])
        start += len(active)
    width, start = start, 0
    for name, constraint in model.constraints.items():
        matrix, labels, limit, sign = constraint.to_matrix_with_rhs(index)
        active = labels - constraint.range[0]
        constraints.append(_family(name, start, constraint, constraint.coord_dims, active))
        lower, upper = np.where(sign == "<", -np.inf, limit), np.where(sign == ">", np.inf, limit)
        blocks.append((matrix, lower, upper))
        start += len(active)
    matrices, row_lower, row_upper = zip(*blocks, strict=True)
    matrix = sp.csr_array(sp.vstack(matrices, format="csr"), dtype=float, copy=len(blocks) == 1)
    matrix.eliminate_zeros()
    for row in entry_rows(matrix)[~np.isfinite(matrix.data)][:1]:
        raise ModelError(f"'{name_at(constraints, row)}' has a coefficient that is not finite.")
    lower, upper, integer = map(np.concatenate, zip(*columns, strict=True))
    sense, objective = -1.0 if model.objective.sense == "max" else 1.0, model.objective
    labels, coefficients = objective.linear_terms()
    hessian = sp.csr_array((width, width))
    if objective.is_quadratic:
        hessian = sp.csr_array(objective.expression.to_matrix())[index.vlabels][:, index.vlabels]
    return ArrayModel(
        variables,
        constraints,
        group_sums(index.label_to_pos[labels], sense * coefficients, width),
        sense * hessian,
        matrix,
        np.concatenate(row_lower),
        np.concatenate(row_upper),
        floats(lower),
        floats(upper),
        integer,
        sense,
    )


def write_linopy(model: Any, x: Floats, duals: Floats, objective: float) -> None:
    """As a solver would, from arrays in the order of `read_linopy`."""
    import xarray as xr

    def filled(labels: Any, positions: Ints, values: Floats) -> Any:
        full = np.full(labels.shape, np.nan)
        full.flat[positions] = values[: len(positions)]
        return xr.DataArray(full, labels.coords, labels.dims), values[len(positions) :]

    model.status, model.termination_condition = "ok", "optimal"
    model.objective.set_value(objective)
    for _, variable in model.variables.items():
        variable.solution, x = filled(variable.labels, _active_variables(variable), x)
    for _, constraint in model.constraints.items():
        constraint.dual, duals = filled(constraint.labels, _active_rows(constraint), duals)


class Member(NamedTuple):
    """One variable of a linopy model, as `owner` sees it: like a Pyomo Var, and with `coords`."""

    family: Family
    position: int
    key: Any

    @property
    def name(self) -> str:
        return self.family.member_name(self.family.start + self.position)

    @property
    def coords(self) -> dict[str, Any]:
        axes = self.family.axes
        return {name: axis.labels[axis.codes[self.position]] for name, axis in axes.items()}

    def index(self) -> Any:  # type: ignore[override]
        return self.key

    def parent_component(self) -> Family:
        return self.family


class LinopySplit:
    """Fills `game` from a linopy model, which it does not keep."""

    def __init__(
        self,
        game: Any,
        model: Any,
        markets: list[Any],
        owners: arguments.Owners,
        leaders: Collection[Any],
        weights: Any,
    ) -> None:
        planner, names = read_linopy(model), list(map(arguments.name_of, markets))
        families = {family.name: family for family in planner.constraints}
        paid = np.zeros(len(planner.row_lower))
        for name in names:
            if name not in families:
                raise arguments.unknown_market(name, list(families))
            if not (family := families[name]).size:
                raise arguments.idle_market(name)
            given = arguments.weights_of(weights, name, names)
            paid[family.span] = _supply_signs(planner, family) * floats(_weights(given, family))
        numbers: dict[Any, int] = {}
        members = list(_members(planner))
        named = map(owners.of, members)
        owner = np.array(
            [NOBODY if k is None else numbers.setdefault(k, len(numbers)) for k in named]
        )
        bounds = Bounds(planner, paid == 0)
        is_used = (planner.cost != 0) | (np.diff(planner.hessian.indptr) > 0)
        is_used[planner.matrix.indices] = True
        if len(
            loose := np.flatnonzero((owner == NOBODY) & is_used & (bounds.lower < bounds.upper))
        ):
            raise owners.missing([members[column] for column in loose])
        agents = list(add_agents(game, numbers, leaders).values())
        self._split = ArraySplit(game, agents, planner, owner, paid)

    def write_back(self, answer: Any, model: Any) -> None:
        planner = self._split.planner
        made = [(family.name, family.size) for family in (*planner.variables, *planner.constraints)]
        if not hasattr(model, "variables") or made != [
            *((name, len(_active_variables(one))) for name, one in model.variables.items()),
            *((name, len(_active_rows(one))) for name, one in model.constraints.items()),
        ]:
            raise InputError("The game was not made from this model, or the model has changed.")
        x, duals = self._split.solution(answer)
        write_linopy(model, x, planner.sense * duals, planner.sense * planner.costs(x).sum())


def _members(planner: ArrayModel) -> Iterator[Member]:
    for family in planner.variables:
        yield from (Member(family, position, key) for position, key in enumerate(family.keys()))


def _supply_signs(planner: ArrayModel, family: Family) -> Floats:
    lower, upper = planner.row_lower[family.span], planner.row_upper[family.span]
    terms = planner.matrix[family.span]
    costed = zip(terms.data.tolist(), planner.cost[terms.indices].tolist(), strict=True)
    as_equation = supply_sign(lower[lower == upper].sum(), costed)
    return np.where(lower == upper, as_equation, np.where(lower == -np.inf, -1.0, 1.0))


def _weights(given: Any, family: Family) -> list[float]:
    """A Series or a DataArray may have only some of the constraint's dimensions."""
    series, keys = given.to_series() if hasattr(given, "dims") and given.dims else given, None
    dimensions = getattr(getattr(series, "index", None), "names", [None])
    if set(dimensions) <= set(family.axes):
        keys = Family("", 0, family.size, {name: family.axes[name] for name in dimensions}).keys()
    table = series.to_dict() if hasattr(series, "index") and hasattr(series, "to_dict") else series
    return [arguments.weight_at(table, family.name, key) for key in keys or family.keys()]
