"""Declare market agents in Pyomo; derive, solve and certify their equilibrium."""

from eqlib import plots, scenarios
from eqlib.api import certify, cross_check, sensitivity, solve
from eqlib.batch.multistart import equilibria
from eqlib.batch.sampling import sample_curve
from eqlib.batch.sweeps import sweep
from eqlib.calibration import Calibration, calibrate
from eqlib.caveats import Caveat
from eqlib.decentralization import decentralize, write_back
from eqlib.declare.agents import Agent, Leader
from eqlib.declare.curve import Curve
from eqlib.declare.duals import dual
from eqlib.declare.expansion import binary_expansion
from eqlib.declare.kinks import maximum, minimum
from eqlib.declare.market import Market
from eqlib.declare.risk import cvar
from eqlib.errors import InputError, ModelError, SolverError
from eqlib.explain.conditions import kkt
from eqlib.interchange.files import export
from eqlib.result import Result
from eqlib.rolling import solve_rolling
from eqlib.settings import TimeBudget
from eqlib.stats import StageStats
from eqlib.uplift import Pricing, pricing
from eqlib.verify.certificate import Certificate
from eqlib.verify.crosscheck import CrossCheck

__version__ = "0.1.0"

# A curve lies below the solvers, and sampling one calls them.
Curve.sample = staticmethod(sample_curve)

__all__ = [
    "Agent",
    "Calibration",
    "Caveat",
    "Certificate",
    "CrossCheck",
    "Curve",
    "InputError",
    "Leader",
    "Market",
    "ModelError",
    "Pricing",
    "Result",
    "SolverError",
    "StageStats",
    "TimeBudget",
    "binary_expansion",
    "calibrate",
    "certify",
    "cross_check",
    "cvar",
    "decentralize",
    "dual",
    "equilibria",
    "export",
    "kkt",
    "maximum",
    "minimum",
    "plots",
    "pricing",
    "scenarios",
    "sensitivity",
    "solve",
    "solve_rolling",
    "sweep",
    "write_back",
]
