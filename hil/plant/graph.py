"""The network as a graph: its islands, and an order of elimination that keeps its matrix sparse."""

import heapq
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from akooc._files.errors import InputError
from edge.site.fleet import Labels

MAX_UPDATES = 2_000_000


def islands(count: int, pairs: Iterable[tuple[int, int]]) -> Labels:
    """For each node, the lowest node that it is joined to."""
    parent = list(range(count))

    def root(node: int) -> int:
        while parent[node] != node:
            parent[node] = parent[parent[node]]
            node = parent[node]
        return node

    for a, b in pairs:
        low, high = sorted((root(a), root(b)))
        parent[high] = low
    return np.array([root(node) for node in range(count)], dtype=np.intp)


@dataclass(frozen=True, slots=True)
class Elimination:
    """The pattern of L D Lᵀ. The matrix is one array: the diagonal, a spare for the ground, then L by columns."""

    position: list[int]  # of each node in the order
    slots: dict[tuple[int, int], int]  # by the two positions, lower first
    columns: NDArray[np.int64]  # where each column starts in the matrix
    rows: NDArray[np.int64]  # of each slot


def eliminate(count: int, pairs: Iterable[tuple[int, int]], origin: str) -> Elimination:
    """Order by least degree. A radial network gets no fill-in, so its cost is linear in its buses."""
    joined: list[set[int]] = [set() for _ in range(count)]
    for a, b in pairs:
        joined[a].add(b)
        joined[b].add(a)
    queue = sorted((len(others), node) for node, others in enumerate(joined))
    order: dict[int, int] = {}
    work = 0
    while queue:
        degree, node = heapq.heappop(queue)
        if node in order or degree != len(joined[node]):
            continue
        order[node] = len(order)
        if (work := work + degree * (degree + 1) // 2) > MAX_UPDATES:
            raise InputError(f"{origin}: the network is too densely meshed to simulate")
        for other in joined[node]:
            joined[other] = (joined[other] | joined[node]) - {node, other}
            heapq.heappush(queue, (len(joined[other]), other))

    below = [sorted(order[other] for other in joined[node]) for node in order]
    entries = [(k, row) for k, column in enumerate(below) for row in column]
    return Elimination(
        position=[order[node] for node in range(count)],
        slots={entry: slot for slot, entry in enumerate(entries, count + 1)},
        columns=np.cumsum([count + 1, *map(len, below)], dtype=np.int64),
        rows=np.array([0] * (count + 1) + [row for _, row in entries], dtype=np.int64),
    )
