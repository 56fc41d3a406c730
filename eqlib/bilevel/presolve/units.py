"""A leader's problem in units that suit the solvers' absolute tolerances."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy import ndimage

from eqlib.bilevel.problem import MPEC
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    entry_rows,
    finite_or,
    group_maxima,
    linked_columns,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import MCP, Program
from eqsolvers.algebra.scaling import scaled_mcp

# The cost's largest coefficient. Well above 1, so that a gap of a millionth is no rounding error.
_COST_SIZE, _MOST_SPREAD, _ODD = 64.0, 100.0, 1e3


@dataclass(frozen=True, eq=False)
class Units:
    """z = columns * y. A function is multiplied by its column's unit and `common` factor."""

    columns: Floats
    common: Floats
    cost: float


def in_units(mpec: MPEC) -> tuple[MPEC, Units]:
    """The factors of the functions keep the followers' symmetry, and with it strong duality."""
    program, paired = mpec.program, mpec.paired
    columns = _fitted(mpec)
    columns[program.integer] = 1.0
    stretch = sp.diags_array(columns)
    functions = mpec.functions.substitute(stretch).scaled(columns[paired])
    common = np.ones(program.width)
    common[paired] = _common_factors(functions, paired)
    rows, cost = program.constraints.substitute(stretch), program.objective.substitute(stretch)
    factors, weight = _reciprocal(_sizes(rows)), _COST_SIZE * _reciprocal(_usual_size(cost))
    scaled = Program(
        cost.scaled(weight),
        rows.scaled(factors),
        program.row_lower * factors,
        program.row_upper * factors,
        program.lower / columns,
        program.upper / columns,
        program.start / columns,
        program.integer,
    )
    limits = mpec.floor / columns[paired], mpec.cap / columns[paired]
    return (
        MPEC(
            scaled,
            functions.scaled(common[paired]),
            paired,
            *limits,
            mpec.identities.substitute(stretch),
        ),
        Units(columns, common, float(weight)),
    )


def _common_factors(functions: Expressions, paired: Ints) -> Floats:
    """One for all, but for a block of followers that counts its money on quite another scale."""
    sizes = _sizes(functions)
    usual = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    sizes = np.where(sizes > 0, sizes, abs(functions.constant))
    if not sizes.any():
        return np.ones(len(paired))
    links = sp.csr_array(functions.pattern[:, paired] + sp.eye_array(len(paired)))
    block, known = linked_columns(links)[1], sizes > 0
    own = np.full(len(paired), usual)
    own[known] = ndimage.median(sizes[known], block[known], block[known])
    return _reciprocal(np.where((own < usual / _ODD) | (own > usual * _ODD), own, usual))


def _fitted(mpec: MPEC) -> Floats:
    """The units of a square system in which each of the leader's rows has a multiplier too."""
    program, rows = mpec.program, mpec.program.constraints
    size, free = program.width + len(rows), np.full(len(rows), np.inf)
    limits = finite_or(program.row_upper, finite_or(program.row_lower))
    functions = Expressions.stack(
        [mpec.functions.summed(mpec.paired, program.width), rows.shifted(-limits)]
    )
    lower, upper = np.r_[program.lower, -free], np.r_[program.upper, free]
    square = MCP(functions.widened(size), lower, upper, np.r_[program.start, np.zeros(len(rows))])
    return scaled_mcp(square)[1][: program.width] if size else np.ones(0)


def _sizes(rows: Expressions) -> Floats:
    """Each row's largest coefficient, or its largest nonlinear term where all columns are 1."""
    linear, products, curved = rows.linear, rows.products, rows.nonlinear
    owners = np.r_[entry_rows(linear), products.rows, curved.rows]
    values = np.r_[
        linear.data, products.weights, finite_or(curved(np.ones(rows.width))).clip(-1, 1)
    ]
    return group_maxima(owners, abs(values), len(rows))


def _usual_size(cost: Expressions) -> float:
    """The largest coefficient, unless that is a penalty far above the others."""
    terms = abs(np.r_[cost.linear.data, cost.products.weights])
    largest, terms = float(_sizes(cost).max()), terms[terms > 0]
    usual = float(np.quantile(terms, 0.5, method="lower")) if len(terms) else largest
    return float(np.clip(_MOST_SPREAD * usual, largest / 1e8, largest))


def _reciprocal(sizes: Floats | float) -> Floats:
    """Powers of two, so that no digit is lost."""
    return np.exp2(-np.round(np.log2(np.where(np.greater(sizes, 0), sizes, 1.0))))
