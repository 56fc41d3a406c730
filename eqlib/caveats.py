"""Why a leader's optimum is not proved globally."""

from enum import StrEnum


class Caveat(StrEnum):
    """Why a search proved no global optimum. Compare by member; `str` gives the reason in words."""

    TIME_LIMIT = "the time limit ended the search"
    STALLED = "the bound stopped improving"
    NO_BOUND = "the search proved no bound that meets this point"
    LOCAL_METHOD = "the relaxation is a local method"
    GUESSED_M = "M is guessed, not proved"
    GIVEN_M = "M is given, not proved"
    GRID = "the search kept to a grid"
    REFUTED_BOUND = "a feasible point refuted the solver's bound"
    WIDE_RANGE = "a row with an integer holds numbers too far apart to trust the solver's bound"
    UNBOUNDED_NONCONVEXITY = "its objective is not convex in a variable that has no bounds"
    MISSING_FUNCTION = "the global solver lacks a function that the model uses"
    NO_MULTIPLIERS = (
        "a follower may lack multipliers, where a slope is infinite or a set has no interior"
    )
    MIXED_FOLLOWERS = "a decision after which the followers have no pure equilibrium may pay more"
    FOLLOWER_NOT_OPTIMAL = "a follower is not at its best where the conditions promise a gain"
