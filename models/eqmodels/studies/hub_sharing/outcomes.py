"""Solves the hubs' problems, and asks whether the answers are equilibria."""

from typing import Any

import pyomo.environ as pyo

import eqlib as eq
from eqmodels.studies.hub_sharing.model import Cluster, build_game, build_joint

# MW that count as no flow.
_NO_FLOW = 1e-6


def joint_optimum(
    cluster: Cluster, scheme: str, solver: str | None = None, time_limit: float | None = None
) -> eq.Result:
    """The least total cost under a scheme, which the paper takes for the equilibrium."""
    return eq.solve(build_joint(cluster, scheme), "centralized", solver, time_limit)


def game_at(cluster: Cluster, scheme: str, joint: Any) -> Any:
    """The game among the hubs, holding the values of the solved joint problem."""
    game = build_game(cluster, scheme)
    for number, hub in game.hub.items():
        source = joint.cluster.hub[number]
        for family in source.component_objects(pyo.Var):
            copy = hub.find_component(family.getname(fully_qualified=True, relative_to=source))
            copy.set_values(family.extract_values(), skip_validation=True)
        hub.net_purchase.set_values({state: hub.purchase[state]() for state in cluster.states})
    for w, t in cluster.states:
        price = pyo.value(joint.cluster.market[w, t].price)
        for hub in game.hub.values():
            cluster.curves[t].initialize(hub.market[w, t], price)
    return game


def disputed_prices(cluster: Cluster, game: Any) -> list[tuple[int, int]]:
    """Where the total sits on a jump of the curve, and traders take different sides of it."""

    def prices(w: int, t: int) -> set[float]:
        traders = [hub for hub in game.hub.values() if abs(hub.net_purchase[w, t].value) > _NO_FLOW]
        return {pyo.value(hub.market[w, t].price) for hub in traders}

    return [state for state in cluster.states if len(prices(*state)) > 1]


def nash_equilibrium(
    cluster: Cluster, game: Any, time_limit: float | None = None
) -> tuple[str, dict[str, float]]:
    """Best responses in turn under the individual scheme: what they found, and its figures."""
    rounds = cluster.case.settings.nash_rounds
    result = eq.solve(game, "diagonalization", None, time_limit, max_rounds=rounds)
    none = "Diagonalization found no Nash equilibrium of the individual scheme"
    if not result.solved:
        return f"{none}: play ended as '{result.status}', though one may exist.", {}
    if disputed := disputed_prices(cluster, game):
        return (
            f"{none}: play came to rest on a jump of the curve, in scenario {disputed[0][0]} and "
            f"period {disputed[0][1]}, where buyers and sellers count on different prices."
        ), {}
    cost = sum(result.objective(game.hub).values())
    return (
        f"Diagonalization certified a Nash equilibrium of the individual scheme in {result.rounds} "
        f"round(s), at a total cost of {cost:,.2f}."
    ), {"cost_nash": cost, "nash_rounds": result.rounds or 0}
