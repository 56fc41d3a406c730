"""Sums over a forest, in as many passes as the logarithm of its depth.

Node j has the parent `parent[j]`, and a root has the parent `len(parent)`.
"""

from collections.abc import Iterator

import numpy as np

from eqsolvers.algebra.arrays import Floats, Ints, group_sums


def ancestor_tables(parent: Ints) -> Iterator[Ints]:
    """Each node's ancestor 1, 2, 4, ... steps up, for as long as some node has one."""
    ancestors = np.append(parent, len(parent))
    while (ancestors != len(parent)).any():
        yield ancestors
        ancestors = ancestors[ancestors]


def path_sums(parent: Ints, values: Floats) -> Floats:
    """Over each node and its ancestors."""
    sums = np.append(values, 0.0)
    for ancestors in ancestor_tables(parent):
        sums += sums[ancestors]
    return sums[:-1]


def subtree_sums(parent: Ints, values: Floats) -> Floats:
    """Over each node and its descendants."""
    sums = np.append(values, 0.0)
    for ancestors in ancestor_tables(parent):
        sums += group_sums(ancestors, sums, len(sums))
    return sums[:-1]


def heights(parent: Ints) -> Ints:
    """The length of the longest path down from each node."""
    tallest = np.zeros(len(parent) + 1, dtype=np.int64)
    for doublings, ancestors in enumerate(ancestor_tables(parent)):
        np.maximum.at(tallest, ancestors, tallest + 2**doublings)
    return tallest[:-1]
