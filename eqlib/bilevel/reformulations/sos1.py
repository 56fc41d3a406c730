"""Each pair as a set of which at most one member is not zero. Exact, and needs no bounds."""

from dataclasses import replace

import numpy as np

from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.reformulations.record import Reformulation
from eqsolvers.algebra.problems import Program
from eqsolvers.backends import Feature


def as_sos1(pairs: Pairs) -> Program:
    return replace(pairs.program, sos1=tuple(np.column_stack([pairs.slack, pairs.multiplier])))


REFORMULATION = Reformulation("sos1", lambda pairs, _: (as_sos1(pairs), None), Feature.SOS1)
