"""Each independent block of linear followers has a duality gap of zero, in place of its pairs."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.reformulations.record import Reformulation
from eqsolvers.algebra.arrays import linked_columns
from eqsolvers.algebra.problems import Program
from eqsolvers.analysis.propagation import propagated
from eqsolvers.backends import Role


def as_strong_duality(pairs: Pairs) -> Program:
    """Exact, because a gap is a sum of products of slack and multiplier, and none can be negative.

    A gap may multiply a decision by a multiplier that has no bound, and branching on such a product
    need not end. That block keeps its pairs as well.
    """
    mpec = pairs.mpec
    links = mpec.functions.pattern[:, mpec.paired] + sp.eye_array(len(mpec.paired))
    count, block = linked_columns(sp.csr_array(links))
    gaps = pairs.gaps().summed(block, count)
    terms, (lower, upper) = gaps.products, propagated(pairs.program)
    endless = np.isinf(upper - lower)
    loose = terms.rows[(terms.left != terms.right) & (endless[terms.left] | endless[terms.right])]
    kept = np.column_stack([pairs.slack, pairs.multiplier])[np.isin(block[pairs.source], loose)]
    program = pairs.program.subject_to(gaps.take(np.unique(block[pairs.source])), upper=0.0)
    return replace(program, sos1=tuple(kept))


def _refusal(pairs: Pairs) -> str:
    functions, following = pairs.mpec.functions, pairs.mpec.following
    terms = functions.products
    if functions.nonlinear or (following[terms.left] & following[terms.right]).any():
        return (
            "needs followers with linear constraints and linear or quadratic objectives. Use "
            "'sos1' or 'scholtes'"
        )
    return ""


REFORMULATION = Reformulation(
    "strong-duality",
    lambda pairs, _: (as_strong_duality(pairs), None),
    Role.MINLP,
    refusal=_refusal,
)
