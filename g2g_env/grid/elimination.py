"""The pattern of a sparse L D L^T factorisation, as lists of operations that a kernel can replay.

SciPy factorises one matrix at a time. With the pattern fixed, a kernel factorises a matrix for each
world at once, which is what per-world taps need, and can skip the nodes that carry no load.
"""

import heapq
from collections.abc import Collection
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from numpy.typing import NDArray

from g2g_env.sim.arrays import Ints

ENTRY = np.dtype([("row", np.uint32), ("column", np.uint32), ("slot", np.uint32)])
UPDATE = np.dtype([("target", np.uint32), ("left", np.uint32), ("right", np.uint32), ("pivot", np.uint32)])

# An unloaded node goes first if it has at most so many neighbours. On a three-phase bus it has 5 at the
# end of a line and 8 along it. Which is better depends on the feeder.
_EARLY_DEGREES = (5, 8)
_WINDOW = 768  # entries whose nodes fit in the first-level cache together


@dataclass(frozen=True)
class Pattern:
    """Nodes are numbered in the order of elimination. Slot n holds D[n]; later slots hold L's entries."""

    position: Ints
    """(nodes,): each original node's new number."""
    first_inner: int
    """Nodes before this one pass no load current on, so the iteration leaves them out."""
    slots: dict[tuple[int, int], int]
    """(row, column) with row >= column -> slot."""
    outer: NDArray[Any]
    inner: NDArray[Any]
    """L's entries in the columns before and from `first_inner`, in an order fit for substitution."""
    updates: NDArray[Any]
    """The factorisation: `a[target] -= a[left] * a[right] / a[pivot]`, sorted by pivot."""


def analyse(neighbours: list[set[int]], loaded: Collection[int]) -> Pattern:
    """Order the nodes of a graph by minimum degree, and lay out the factors."""
    tried = [_eliminate([set(each) for each in neighbours], loaded, degree) for degree in _EARLY_DEGREES]
    columns = min(tried, key=lambda columns: _work(columns, loaded))
    inner = _inner(columns, loaded)
    order = sorted(
        _by_subtree(columns), key=lambda node: node in inner
    )  # stable, so dependencies keep their order
    position = {node: number for number, node in enumerate(order)}
    first_inner = len(order) - len(inner)

    slots = {(node, node): node for node in range(len(order))}
    below = [sorted(position[row] for row in columns[node]) for node in order]
    for column, rows in enumerate(below):
        for row in rows:
            slots[row, column] = len(slots)
    entries = [(row, column, slot) for (row, column), slot in slots.items() if row != column]
    updates = [
        (slots[second, first], slots[second, pivot], slots[first, pivot], pivot)
        for pivot, rows in enumerate(below)
        for first, second in combinations_with_replacement(rows, 2)
    ]
    return Pattern(
        position=np.array([position[node] for node in range(len(order))], np.int64),
        first_inner=first_inner,
        slots=slots,
        outer=_interleaved([entry for entry in entries if entry[1] < first_inner]),
        inner=_interleaved([entry for entry in entries if entry[1] >= first_inner]),
        updates=np.array(updates, UPDATE),
    )


def _eliminate(neighbours: list[set[int]], loaded: Collection[int], early_degree: int) -> dict[int, set[int]]:
    """Each node with the neighbours that it has when its turn comes, in the order of the turns."""

    def rank(node: int) -> tuple[bool, int, int]:
        degree = len(neighbours[node])
        return node in loaded or degree > early_degree, degree, node

    queue = sorted(map(rank, range(len(neighbours))))
    columns: dict[int, set[int]] = {}
    while queue:
        entry = heapq.heappop(queue)
        node = entry[-1]
        if node in columns or entry != rank(node):
            continue
        columns[node] = neighbours[node]
        for other in columns[node]:
            neighbours[other] |= columns[node]
            neighbours[other] -= {node, other}
            heapq.heappush(queue, rank(other))
    return columns


def _inner(columns: dict[int, set[int]], loaded: Collection[int]) -> set[int]:
    """The nodes that the loads' currents reach on their way through L."""
    inner = set(loaded)
    for node, later in columns.items():
        if node in inner:
            inner |= later
    return inner


def _work(columns: dict[int, set[int]], loaded: Collection[int]) -> int:
    """A solve passes an inner entry twice in each of about five iterations, and an outer one once."""
    inner = _inner(columns, loaded)
    return sum(len(later) * (10 if node in inner else 1) for node, later in columns.items())


def _by_subtree(columns: dict[int, set[int]]) -> list[int]:
    """An equivalent order that finishes one part of the feeder before the next, to stay in the cache."""
    turn = {node: number for number, node in enumerate(columns)}
    children: dict[int | None, list[int]] = {}
    for node, later in columns.items():
        children.setdefault(min(later, key=turn.__getitem__, default=None), []).append(node)
    order, waiting = [], children[None]
    while waiting:
        order.append(waiting.pop())
        waiting += children.get(order[-1], ())
    return order[::-1]


def _interleaved(entries: list[tuple[int, int, int]]) -> NDArray[Any]:
    """Put independent entries side by side, so that the processor need not wait for each result."""
    busy_until: dict[int, int] = {}
    turns = []
    for number, (row, column, _) in enumerate(entries):
        if number % _WINDOW == 0:
            busy_until.clear()
        turns.append(max(busy_until.get(row, 0), busy_until.get(column, 0)))
        busy_until[row] = busy_until[column] = turns[-1] + 1
    return np.array(entries, ENTRY)[np.lexsort(np.array([turns, np.arange(len(entries)) // _WINDOW]))]
