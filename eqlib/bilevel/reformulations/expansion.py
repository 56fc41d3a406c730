"""Products made linear by putting one factor of each on a grid of 2**bits values."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.errors import ModelError
from eqsolvers.algebra.arrays import Mask, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.analysis.propagation import propagated


def expanded(program: Program, chosen: Mask, bits: int, names: Sequence[str]) -> Program:
    """Expands each product of a `chosen` column with another. The grid holds both of its bounds.

    With factor = low + step * sum(2**k * bit[k]), each bit times the other factor is a column of
    its own, which four inequalities make exact.
    """
    rows = Expressions.stack([program.objective.summed(), program.constraints])
    terms = rows.products
    picked = (terms.left != terms.right) & (chosen[terms.left] | chosen[terms.right])
    if not picked.any():
        return program
    terms, (lower, upper) = terms.take(picked), propagated(program)
    factor = np.where(chosen[terms.left], terms.left, terms.right)
    other = terms.left + terms.right - factor
    both = np.r_[factor, other]
    for column in both[~np.isfinite(upper - lower)[both]][:1]:
        name = f"'{names[column]}'" if column < len(names) else "a price"
        raise ModelError(
            f"bits={bits} needs bounds on both factors of each product, and {name} lacks one. "
            "Bound it, or leave bits out."
        )
    gridded, place = np.unique(factor, return_inverse=True)
    steps = np.outer(upper[gridded] - lower[gridded], 2.0 ** np.arange(bits) / (2**bits - 1))
    program, bit = program.with_columns(0, 1, np.zeros(steps.size), integer=True)
    program, share = program.with_columns(-np.inf, np.inf, np.zeros(len(terms) * bits))
    width, term = program.width, np.repeat(np.arange(len(terms)), bits)

    linear = sparse(terms.rows, other, terms.weights * lower[factor], (len(rows), width))
    values = terms.weights[term] * steps[place].ravel()
    linear += sparse(terms.rows[term], share, values, linear.shape)
    rows = replace(rows, products=rows.products.take(~picked)) + Expressions.affine(linear)
    program = replace(
        program, objective=rows.take(np.array([0])), constraints=rows.take(np.arange(1, len(rows)))
    )
    digits = sparse(
        np.repeat(np.arange(len(gridded)), bits), bit, steps.ravel(), (len(gridded), width)
    )
    grid = Expressions.variables(gridded, width) - Expressions.affine(sp.csr_array(digits))
    program = program.subject_to(grid, lower[gridded], lower[gridded])

    on = Expressions.variables(bit.reshape(-1, bits)[place].ravel(), width)
    taken, whole = Expressions.variables(share, width), Expressions.variables(other[term], width)
    low, high = lower[other[term]], upper[other[term]]
    for part, switch in ((taken, on), (whole - taken, (-on).shifted(1.0))):
        program = program.subject_to(part - switch.scaled(low), lower=0.0)
        program = program.subject_to(part - switch.scaled(high), upper=0.0)
    return program
