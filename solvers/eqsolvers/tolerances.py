"""The tolerances and size limits that several modules share, each named for what it means.

A number that tunes one algorithm stands in that algorithm's file. "Fitted units" are those in
which a problem's columns and rows have sizes near 1.
"""

# A sum is zero if it is this small beside its terms, after...
ARITHMETIC_ERROR = 1e-13  # a few operations on exact data;
FACTORIZATION_ERROR = 1e-11  # a linear system was solved;
CANCELLATION_ERROR = 1e-10  # terms were made to cancel by multiples that were computed.

# In fitted units, what is this near to a limit...
ZERO = 1e-9  # is on it;
FEASIBILITY = 1e-8  # keeps it, from either side;
MIP_FEASIBILITY = 1e-7  # keeps it, as far as branch and bound can tell.

# In fitted units, a solver's point that is further out than this has diverged.
DIVERGED = 1e9
# Solvers take a coefficient or a bound of this size for infinity.
SOLVERS_INFINITY = 1e20

# From this many columns, a problem is too large for methods that solve it hundreds of times.
LARGE_COLUMNS = 3000
