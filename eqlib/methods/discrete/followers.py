"""One leader over followers with integer variables, or a pessimistic one."""

import math
from dataclasses import replace

import numpy as np

from eqlib.bilevel.response import Response
from eqlib.caveats import Caveat
from eqlib.errors import ModelError
from eqlib.forms.allowance import Allowance
from eqlib.game.game import SHARED, Game
from eqlib.game.sizes import small_amounts
from eqlib.methods.discrete.search import CutSearch, Found, checked_agents, suits_cuts
from eqlib.methods.outcome import Outcome, Status
from eqlib.methods.stages.decisions import is_small
from eqlib.settings import Settings
from eqlib.verify.certificate import Certificate, certify_followers
from eqlib.verify.diagnosis import crossed_bounds
from eqlib.verify.leaders import with_leaders
from eqsolvers.algebra.arrays import Floats, entry_rows
from eqsolvers.algebra.problems import Proof, Stop
from eqsolvers.search.branch_and_cut import Undecided

NOT_ATTAINED = (
    "The bound may not be attained: at the best decision itself the followers answer otherwise, "
    "so this one stays just short of it."
)
_MOST_DENSE_COLUMNS = 2000


def needs_cuts(game: Game) -> bool:
    """Whether one leader's problem is for branch and cut, and not for an MPEC."""
    if len(game.leaders) != 1:
        return False
    if game.agents.is_pessimistic.any():
        return True
    is_lumpy = game.variables.integer[~game.owned_by(game.agents.is_leader)].any()
    if not (is_lumpy and suits_cuts(game, checked_agents(game))):
        return False
    # Only trying each decision shows those after which rival followers have no pure equilibrium.
    return not (_followers_interact(game) and is_small(game))


def _followers_interact(game: Game) -> bool:
    agents, rows, owner = game.agents, game.constraints, game.variables.owner
    following = np.append(~agents.is_leader, False)
    if len(game.markets) or ((rows.owner == SHARED).any() and following.sum() > 1):
        return True
    for functions, holder in ((agents.costs, np.arange(len(agents))), (rows.bodies, rows.owner)):
        user, chooser = holder[entry_rows(functions.pattern)], owner[functions.pattern.indices]
        if (following[user] & following[np.maximum(chooser, -1)] & (user != chooser)).any():
            return True
    return False


def lead(game: Game, settings: Settings, gap: float) -> Outcome:
    search = _search(game, settings)
    if crossed := crossed_bounds(game):
        return Outcome.diagnosed(crossed, "scip")
    found = search.run(gap)
    if found.x is None:
        return without_decision(game, int(game.leaders[0]), found)
    followers = _followers_certificate(search, found.x)
    return concluded(game, int(game.leaders[0]), found, followers, gap)


def certify_leader(game: Game, x: Floats, settings: Settings) -> Certificate:
    search, leader = _search(game, settings), int(game.leaders[0])
    followers, found = _followers_certificate(search, x), search.run()
    return with_leaders(game, x, followers, {leader: as_response(game, leader, found, 0.0)})


def as_response(game: Game, leader: int, found: Found, gap: float) -> Response:
    cost = math.inf if found.x is None else float(game.agents.costs(found.x)[leader])
    proof, caveat = Proof.GLOBAL, None
    if found.stop is not Stop.CONVERGED:
        proof, caveat = (
            Proof.NONE,
            Caveat.TIME_LIMIT if found.stop is Stop.LIMIT else Caveat.NO_BOUND,
        )
    elif found.is_boxed:
        proof, caveat = Proof.LOCAL, Caveat.NO_BOUND
    elif not game.is_staged and _followers_interact(game) and checked_agents(game).any():
        proof, caveat = Proof.LOCAL, Caveat.MIXED_FOLLOWERS
    bound = -math.inf if found.is_boxed else min(found.bound, cost)
    size = 0.0 if found.x is None else float(game.agents.costs.magnitude(found.x, 1e-2)[leader])
    return Response(
        *(found.stop, "cuts", "", "scip", found.x, found.duals, cost, bound, 1e-7 * size),
        proof=proof,
        caveat=caveat,
        local="is at its best among the decisions that were searched",
        accepted=gap * abs(cost) if gap else 0.0,
    )


def concluded(game: Game, leader: int, found: Found, followers: Certificate, gap: float) -> Outcome:
    assert found.x is not None
    response = as_response(game, leader, found, gap)
    certificate = with_leaders(game, found.x, followers, {leader: response})
    share = (response.cost - response.bound) / (abs(response.cost) or 1.0)
    status: Status = (
        "solved" if certificate.ok else "limit" if found.stop is Stop.LIMIT else "failed"
    )
    sentences = [str(certificate), NOT_ATTAINED if found.is_open else ""]
    if found.stop is Stop.LIMIT:
        sentences.append(f"The gap is {share:.2%}. Accept it with gap=, or allow more time.")
    elif found.stop is Stop.FAILED:
        sentences.append(f"The search stopped, because {found.message}.")
    bound = float(game.agents.sense[leader] * response.bound) + 0.0
    details = {"bound": bound, "gap": share, "caveat": response.caveat}
    message = " ".join(filter(None, sentences))
    return Outcome(status, message, "scip", found.x, found.duals, certificate, details)


def without_decision(game: Game, leader: int, found: Found) -> Outcome:
    name = game.agents.names[leader]
    if found.stop is Stop.INFEASIBLE and not found.is_boxed:
        message = f"No decision of leader '{name}' has an answer that keeps its constraints."
        return Outcome("infeasible", message, "scip")
    details = {"bound": float(game.agents.sense[leader] * found.bound), "gap": math.inf}
    if found.stop is Stop.LIMIT:
        message = "The search ended before any feasible point was found. Allow more time."
        return Outcome("limit", message, "scip", details=details)
    message = (
        f"The search for the best decision of '{name}' stopped, because {found.message}. Bound the "
        "leader's and the followers' variables."
    )
    return Outcome("failed", message, "scip", details=details)


def _search(game: Game, settings: Settings) -> CutSearch:
    agents, checked = game.agents, checked_agents(game)
    if agents.is_pessimistic.any():
        if (obstacle := _obstacle_to_pessimism(game)) is not None:
            raise ModelError(
                f"Leader '{agents.names[game.leaders[0]]}' is pessimistic, but {obstacle}."
            )
        if game.agents.costs.take(~agents.is_leader).pattern.nnz and _has_no_ties(game):
            game = replace(game, agents=replace(agents, is_pessimistic=agents.is_leader & False))
    if not suits_cuts(game, checked):
        raise ModelError(
            "method='cuts' needs linear constraints and at most quadratic objectives of each "
            "follower that is integer or not convex. For few decisions, use method='stages'."
        )
    return CutSearch(game, checked, agents.costs.take(agents.is_leader), settings)


def _obstacle_to_pessimism(game: Game) -> str | None:
    agents, rows, owner = game.agents, game.constraints, game.variables.owner
    following, leader = ~agents.is_leader, game.leaders[0]
    theirs = game.owned_by(following)
    if (owner < 0).any() or (rows.owner == SHARED).any():
        return (
            "that is solved only for followers' own choices, and this game has a market, a shared "
            "constraint or eq.dual. Let one follower clear the market, and pay as bid"
        )
    for row in np.flatnonzero((rows.owner == leader) & rows.bodies.holds(theirs))[:1]:
        return (
            f"its constraint '{rows.names[row]}' holds a follower's variable, which a tie could "
            "break. Charge for that in the objective instead"
        )
    if _followers_interact(game):
        return "its followers depend on each other. Declare them as one agent, if they cooperate"
    terms = agents.costs.take(following).products
    is_curved = (theirs[terms.left] & theirs[terms.right]).any() and not _has_no_ties(game)
    if is_curved or not suits_cuts(game, following) or agents.costs.nonlinear:
        return "that needs followers that are linear or strictly convex, and quadratic objectives"
    return None


def _has_no_ties(game: Game) -> bool:
    """Whether the followers' problems are strictly convex."""
    theirs = np.flatnonzero(game.owned_by(~game.agents.is_leader))
    if game.variables.integer[theirs].any() or len(theirs) > _MOST_DENSE_COLUMNS:
        return False
    hessian = game.agents.costs.take(~game.agents.is_leader).hessian()[theirs][:, theirs].toarray()
    curvatures = np.linalg.eigvalsh(hessian)
    return bool(len(theirs) and curvatures[0] > 1e-9 * curvatures[-1] > 0)


def _followers_certificate(search: CutSearch, x: Floats) -> Certificate:
    """For a pessimistic leader, no other optimum of the followers may be worse for it."""
    game, settings = search.game, search.settings
    deadline = settings.deadline.with_grace()
    check = certify_followers(game, x, tolerance=settings.tolerance, deadline=deadline)
    if not (search.ties and check.ok):
        return check
    try:
        worst = search.worst_tie(x, deadline)
    except Undecided as error:
        return replace(check, faults=(f"the followers' worst optimum is unknown: {error}",))
    given, floor = game.owned_by(game.agents.is_leader), small_amounts(game, x)
    judge = Allowance.at(-search.aim, x, given, game.variables.integer, floor, settings.tolerance)
    if worst is None or not judge.counts(worst)[0]:
        return check
    fault = f"another optimum of the followers costs the leader {judge.gain(worst)[0]:.6g} more"
    return replace(check, faults=(fault,))
