"""Products made linear: exactly if one factor is binary, or by putting one factor on a grid."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from eqlib.errors import ModelError
from eqsolvers.algebra.arrays import Floats, Mask, sparse
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.analysis.propagation import propagated


def linearized(program: Program, caps: Floats | None = None) -> Program:
    """Each product of a binary and a bounded column as a column, made exact by four inequalities.

    `caps[k]`, if given, bounds whatever the binary k multiplies, as long as that binary is 1.
    """
    rows, (lower, upper) = program.functions, propagated(program)
    terms, bounded = rows.products, np.isfinite(upper - lower)
    binary = np.isin(np.arange(program.width), program.integer) & (lower > -1) & (upper < 2)
    switch = np.where(binary[terms.left], terms.left, terms.right)
    other = terms.left + terms.right - switch
    picked = binary[switch] & bounded[other] & (switch != other)
    if not picked.any():
        return program
    keys, place = np.unique((switch * program.width + other)[picked], return_inverse=True)
    switch, other = np.divmod(keys, program.width)
    low, high, start = lower[other], upper[other], program.start[switch] * program.start[other]
    most = high if caps is None else np.minimum(high, caps[switch])
    program, product = program.with_columns(np.minimum(low, 0), np.maximum(most, 0), start)
    own = terms.take(picked)
    linear = sparse(own.rows, product[place], own.weights, (len(rows), program.width))
    program = program.with_functions(
        replace(rows, products=terms.take(~picked)) + Expressions.affine(linear)
    )
    on, taken, whole = (Expressions.variables(k, program.width) for k in (switch, product, other))
    for part, state, top in ((taken, on, most), (whole - taken, (-on).shifted(1.0), high)):
        program = program.subject_to(part - state.scaled(low), lower=0.0)
        program = program.subject_to(part - state.scaled(top), upper=0.0)
    return program


def expanded(program: Program, chosen: Mask, bits: int, names: Sequence[str]) -> Program:
    """In each product with another column, a `chosen` one is low + step * sum(2**k * bit[k]).

    The grid holds both of its bounds.
    """
    rows, (lower, upper) = program.functions, propagated(program)
    terms = rows.products
    picked = (terms.left != terms.right) & (chosen[terms.left] | chosen[terms.right])
    if not picked.any():
        return program
    own = terms.take(picked)
    factor = np.where(chosen[own.left], own.left, own.right)
    other = own.left + own.right - factor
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
    digits = Expressions.variables(bit, program.width).scaled(steps.ravel())
    grid = digits.summed(np.arange(len(bit)) // bits, len(gridded)).shifted(lower[gridded])
    products = (
        grid.take(place).times_variables(other).scaled(own.weights).summed(own.rows, len(rows))
    )
    program = program.with_functions(replace(rows, products=terms.take(~picked)) + products)
    return linearized(
        program.subject_to(Expressions.variables(gridded, program.width) - grid, 0.0, 0.0)
    )
