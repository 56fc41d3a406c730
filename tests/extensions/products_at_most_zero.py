"""A reformulation from outside the package: each pair's product is at most zero."""

from eqlib.bilevel.reformulations import Reformulation
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.backends import Feature


def build(pairs, _):
    slacks = Expressions.variables(pairs.slack, pairs.program.width)
    return pairs.program.subject_to(slacks.times_variables(pairs.multiplier), upper=0.0), None


REFORMULATION = Reformulation("products", build, Feature.GLOBAL)
