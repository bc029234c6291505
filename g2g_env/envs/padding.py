"""Which entries of the joint observation and action are a site's, padded to one shape if asked."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from g2g_env.sim.arrays import Ints

PADDING = -1


def site_columns(names: Sequence[str], sites: Ints, count: int, pad: bool) -> list[Ints]:
    """For each of `count` sites, the positions of its entries among `names`.

    With `pad`, all sites get the same slots, so that a slot means the same at each: the second
    deployment's ITL, say. A slot that a site lacks holds `PADDING`.
    """
    columns = [np.flatnonzero(sites == site) for site in range(count)]
    if not pad:
        return columns
    kinds = [name.partition(":")[0] for name in names]
    by_slot = []
    for own in columns:
        seen: Counter[str] = Counter()
        slots = {}
        for column in own.tolist():
            slots[kinds[column], seen[kinds[column]]] = column
            seen[kinds[column]] += 1
        by_slot.append(slots)
    union = _merged([list(slots) for slots in by_slot])
    return [np.array([slots.get(slot, PADDING) for slot in union], np.int64) for slots in by_slot]


def _merged(orders: list[list[tuple[str, int]]]) -> list[tuple[str, int]]:
    """All slots, each new one placed after the slot that precedes it at its own site."""
    union: list[tuple[str, int]] = []
    for order in orders:
        known, at = set(union), 0
        for slot in order:
            if slot in known:
                at = union.index(slot) + 1
            else:
                union.insert(at, slot)
                at += 1
    return union


def named(names: Sequence[str], columns: Ints) -> tuple[str, ...]:
    return tuple("padding" if column == PADDING else names[column] for column in columns.tolist())
