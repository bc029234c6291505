"""What an agent observes."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from g2g_env.envs.entries import Block, Page, Sheet
from g2g_env.errors import InputError
from g2g_env.sim.arrays import Ints, Singles, record
from g2g_env.sim.stages import Program, Step

_PLACE = record(column=np.int64, low=float, high=float)
_MOST_COPIED_BYTES = 2**17
"""For more, a new page is cheaper. A copy would also fetch on one core what all the others have written."""


class Observer:
    """One layout of the observation: its blocks' entries in turn, or with `local` sorted site by site."""

    def __init__(self, blocks: Sequence[Block], worlds: int, *, local: bool, threads: int = 1) -> None:
        entries = [entry for block in blocks for entry in block.entries]
        if local:
            entries.sort(key=lambda entry: entry.site)
        self.names = tuple(entry.name for entry in entries)
        name, count = Counter(self.names).most_common(1)[0]
        if count > 1:
            raise InputError(f"features: the observation would have {count} entries named {name!r}.")
        self.sites: Ints = np.array([entry.site for entry in entries], np.int64)
        """The site that each entry belongs to."""
        self.low: Singles = np.array([entry.low for entry in entries], np.float32)
        self.high: Singles = np.array([entry.high for entry in entries], np.float32)
        self._page = Page(np.zeros((worlds, len(entries)), np.float32))

        column = {name: position for position, name in enumerate(self.names)}
        places = [[(column[e.name], e.low, e.high) for e in block.entries] for block in blocks]
        self._blocks, self._worlds = blocks, np.arange(worlds, dtype=np.int64)
        self._sheets = [Sheet(self._page, np.array(own, _PLACE)) for own in places]
        self._program = Program(self.steps, threads)

    def space(self) -> "Box[Any]":
        return Box(self.low, self.high, dtype=np.float32)

    def steps(self) -> Iterator[Step]:
        for block, sheet in zip(self._blocks, self._sheets, strict=True):
            yield from block.observing(sheet)

    def observe(self) -> Singles:
        """A fresh array (worlds, entries)."""
        self._program(self._worlds)
        return self.take()

    def take(self) -> Singles:
        """What `steps` have just written for every world, to keep. It can be taken only once."""
        written = self._page.observations
        if written.nbytes <= _MOST_COPIED_BYTES:
            return written.copy()
        self._page.observations = np.empty(written.shape, np.float32)
        return written
