"""A leader that puts prices on the arcs of networks, whose users take the cheapest paths.

A user's flow on an arc is all or nothing, so price times flow is a binary times a bounded column,
and strong duality is a linear row (Labbe, Marcotte and Savard, 1998). The bounds come from the
users' own problems: nobody pays more on an arc than it would cost to go round.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra

from eqlib.bilevel.problem import MPEC
from eqlib.bilevel.reformulations.linearization import linearized
from eqsolvers.algebra.arrays import (
    Floats,
    Ints,
    Mask,
    Matrix,
    diagonal,
    finite_or,
    floats,
    linked_columns,
    members,
    sparse,
)
from eqsolvers.algebra.expressions import Expressions
from eqsolvers.algebra.problems import Program
from eqsolvers.analysis.propagation import interval
from eqsolvers.tolerances import ZERO


class _Network(NamedTuple):
    """One user's graph. It sends `amount` from the node `source` to the node `sink`."""

    tails: Ints
    heads: Ints
    source: int
    sink: int
    amount: float


def path_pricing(mpec: MPEC, decided: Mask) -> Program | None:
    """A MILP with the leader's optimum and its first columns, if the problem is of this kind.

    `decided` marks the columns that an agent chooses. Flows are in shares of each user's amount.
    """
    program, functions, is_flow = mpec.program, mpec.functions, decided[mpec.paired]
    flows, labels, cost = mpec.paired[is_flow], mpec.paired[~is_flow], program.objective.summed()
    if not (len(flows) and len(labels) and _has_linear_users(mpec, is_flow)):
        return None
    rows, lengths = functions.take(~is_flow), functions.take(is_flow)
    lengths = lengths.substitute(diagonal(floats(~mpec.following)))
    lengths.linear.eliminate_zeros()
    tolled, (low, high) = (
        np.diff(lengths.linear.indptr) > 0,
        interval(lengths, program.lower, program.upper),
    )
    toll, weight = lengths.linear.indices, lengths.linear.data
    if not (_earns_tolls(mpec, flows[tolled], lengths) and (lengths.constant >= 0).all()):
        return None
    amounts, longest, (count, user) = np.ones(program.width), np.zeros(len(flows)), _users(mpec)
    for arcs, network in _networks(mpec, is_flow):
        if network is None or (program.upper[flows[arcs]] < network.amount).any():
            return None
        amounts[flows[arcs]], longest[arcs] = (
            network.amount,
            _longest(network, low[arcs], high[arcs]),
        )
    usable, caps = longest >= low - ZERO * abs(longest), np.full(program.width, np.inf)
    caps[flows[tolled]] = np.maximum((longest - lengths.constant)[tolled] / weight, 0.0)
    # Above what anyone would pay, a price earns nothing. So it may as well stop there.
    upper, most = program.upper.copy(), program.lower.copy()
    np.maximum.at(most, toll[usable[tolled]], caps[flows[tolled & usable]])
    is_free = np.isin(np.arange(program.width), toll) & (cost.linear.toarray()[0] >= 0)
    is_free[program.constraints.pattern.indices] = False
    most[program.integer] = np.ceil(most[program.integer])
    upper[is_free], upper[flows] = np.minimum(upper, most)[is_free], usable
    if not np.isfinite(upper[toll]).all():
        return None
    gaps = functions.times_variables(mpec.paired)
    milp = program.subject_to(rows, 0.0, 0.0).subject_to(
        functions.take(np.flatnonzero(is_flow)[usable]), 0.0
    )
    milp = milp.subject_to(gaps.summed(user, count), upper=0.0)
    amounts[flows[~usable]] = 0.0
    milp = milp.with_functions(milp.functions.substitute(diagonal(amounts)))
    whole = np.union1d(program.integer, flows[tolled & usable])
    milp = linearized(replace(milp, upper=upper, integer=whole), caps)
    return milp if milp.is_linear else None


def cost_step(mpec: MPEC, decided: Mask) -> float:
    """A number of which the leader's least cost, but for its constant, is a multiple; or 0.

    There is one if the cost has whole weights, on integers and on whole flows along paths.
    """
    program, cost, is_flow = mpec.program, mpec.program.objective.summed(), decided[mpec.paired]
    flows, weights = mpec.paired[is_flow], np.r_[cost.linear.data, cost.products.weights]
    if cost.nonlinear or is_flow.all() or not _has_linear_users(mpec, is_flow):
        return 0.0
    rows, terms = mpec.functions.take(~is_flow), cost.products
    numbers = np.r_[weights, rows.constant, finite_or(program.upper[flows])]
    networks = (network for _, network in _networks(mpec, is_flow))
    is_whole = (
        (numbers == np.round(numbers)).all()
        and np.isin(cost.pattern.indices, np.r_[program.integer, flows]).all()
        and not (mpec.following[terms.left] & mpec.following[terms.right]).any()
        and not program.constraints.holds(mpec.following).any()
        and all(networks)
    )
    return float(math.gcd(*map(int, weights))) if is_whole else 0.0


def _networks(mpec: MPEC, is_flow: Mask) -> Iterator[tuple[Ints, _Network | None]]:
    """Each independent user's arcs, as places among the flows, and its graph if it has one."""
    rows, (count, user) = mpec.functions.take(~is_flow), _users(mpec)
    incidence = rows.linear[:, mpec.paired[is_flow]]
    for arcs, nodes in zip(
        members(user[is_flow], count), members(user[~is_flow], count), strict=True
    ):
        yield arcs, _as_network(incidence[nodes][:, arcs], -rows.constant[nodes])


def _users(mpec: MPEC) -> tuple[int, Ints]:
    return linked_columns(mpec.functions.pattern[:, mpec.paired] + sp.eye_array(len(mpec.paired)))


def _has_linear_users(mpec: MPEC, is_flow: Mask) -> bool:
    """Whether the conditions are those of LPs in flows from 0 up, with equations for rows."""
    functions, paired = mpec.functions, mpec.paired
    inner = functions.linear[:, paired]
    return bool(
        functions.is_affine
        and not (inner + inner.T).count_nonzero()
        and not inner[is_flow][:, is_flow].count_nonzero()
        and not functions.take(~is_flow)
        .holds(~np.isin(np.arange(functions.width), paired[is_flow]))
        .any()
        and (mpec.floor == np.where(is_flow, 0.0, -np.inf)).all()
        and np.isinf(mpec.cap[~is_flow]).all()
    )


def _earns_tolls(mpec: MPEC, tolled: Ints, lengths: Expressions) -> bool:
    """Whether each arc has one price at most, and flows are only income or cost to the leader.

    Then some best answer of each user is a single path, also where it has several.
    """
    program, cost, prices = mpec.program, mpec.program.objective.summed(), lengths.linear
    terms, slopes = cost.products, cost.linear.toarray()[0]
    toll_of = np.full(program.width, -1)
    if (np.diff(prices.indptr) > 1).any() or (prices.data < 0).any() or not terms:
        return False
    toll_of[tolled] = prices.indices
    flows = mpec.following & (program.lower == 0)
    return bool(
        ((toll_of[terms.left] == terms.right) | (toll_of[terms.right] == terms.left)).all()
        and (program.lower[prices.indices] >= 0).all()
        and (slopes[flows] >= 0).all()
        and not (slopes[mpec.following & ~flows].any() or cost.nonlinear)
        and not program.constraints.holds(mpec.following).any()
    )


def _as_network(matrix: Matrix, supplies: Floats) -> _Network | None:
    """If, with some rows' signs changed, these are the balances of one flow between two nodes."""
    matrix, size = sp.csc_array(matrix), len(supplies)
    entries, first = np.diff(matrix.indptr), matrix.indptr[:-1]
    if not size or (abs(matrix.data) != 1).any() or not np.isin(entries, (1, 2)).all():
        return None
    # Node k + size is row k with the other sign. Each arc says which signs go together.
    one, two = first[entries == 2], first[entries == 2] + 1
    ends = matrix.indices[one], matrix.indices[two] + size * (matrix.data[one] == matrix.data[two])
    links = sparse(
        np.r_[ends[0], ends[0] + size],
        np.r_[ends[1], (ends[1] + size) % (2 * size)],
        1.0,
        (2 * size,) * 2,
    )
    side = connected_components(links, directed=False)[1]
    signs = np.where(side[:size] == side[0], 1.0, -1.0)
    # A balance that the others imply may have been left out. It is that of one more node.
    supplies, entry = np.r_[signs * supplies, -signs @ supplies], (diagonal(signs) @ matrix).tocoo()
    if side[0] == side[size] or np.count_nonzero(supplies) != 2:
        return None
    tails, heads = np.full((2, matrix.shape[1]), size)
    for end, own in ((tails, entry.data > 0), (heads, entry.data < 0)):
        end[entry.col[own]] = entry.row[own]
    return _Network(tails, heads, int(supplies.argmax()), int(supplies.argmin()), supplies.max())


def _longest(network: _Network, low: Floats, high: Floats) -> Floats:
    """By arc, the most that its length can be while it is on a cheapest path."""
    tails, heads, source, sink, _ = network
    size = max(tails.max(), heads.max(), source, sink) + 1

    def distances(lengths: Floats) -> tuple[Floats, Floats]:
        """From the source, and to the sink. Of parallel arcs the shortest counts."""
        order = np.argsort(lengths)
        kept = order[np.unique((tails * size + heads)[order], return_index=True)[1]]
        graph = sp.csr_array(
            (lengths[kept], (tails[kept].astype(np.int32), heads[kept].astype(np.int32))),
            (size, size),
        )
        return dijkstra(graph, indices=source), dijkstra(graph.T, indices=sink)

    (before, after), (most_before, most_after) = distances(low), distances(high)
    detours = (
        most_before[sink] - before[tails] - after[heads],
        most_before[heads] - before[tails],
        most_after[tails] - after[heads],
    )
    on_a_path = np.isfinite(before[tails] + after[heads])
    return np.where(on_a_path, np.fmin.reduce([high, *detours]), -np.inf)
