"""Each pair relaxed to slack * multiplier <= relaxation: a smooth problem for a local solver."""

from eqlib.bilevel.pairs import Pairs
from eqlib.bilevel.reformulations.record import Context, Reformulation
from eqlib.caveats import Caveat
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program, Proof
from eqsolvers.backends import Role


def _build(pairs: Pairs, context: Context) -> tuple[Program, Caveat]:
    slacks = Expressions.variables(pairs.slack, pairs.program.width)
    products = slacks.times_variables(pairs.multiplier)
    program = pairs.program.subject_to(products, upper=context.relaxation)
    return program, Caveat.LOCAL_METHOD


def _refusal(pairs: Pairs) -> str:
    if len(pairs.program.integer):
        return "takes no integer variables. Fix the leader's, or use 'sos1'"
    return ""


REFORMULATION = Reformulation("scholtes", _build, Role.NLP, Proof.LOCAL, _refusal, options=())
