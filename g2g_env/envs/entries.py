"""The entries of the action and of the observation, and the blocks that an observation is made of."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from g2g_env.sim.arrays import Ints, Records, Singles
from g2g_env.sim.jit import part
from g2g_env.sim.stages import Step
from g2g_env.sim.structs import Struct

NO_SITE = -1

Place = tuple[np.uint64, float, float]


class Head(NamedTuple):
    """One entry of the action. The choice `hold` leaves things alone."""

    name: str
    site: int
    choices: int
    hold: int


class Entry(NamedTuple):
    """One entry of the observation, named "kind:owner". Its values are clipped to `low` and `high`."""

    name: str
    site: int = NO_SITE
    """The position of the site that it belongs to, if there is one."""
    low: float = -1e6
    high: float = 1e6


@dataclass
class Page(Struct):
    observations: Singles
    """(worlds, all entries)."""


@dataclass
class Sheet(Struct):
    """Where a block writes."""

    page: Page
    places: Records
    """The `column`, `low` and `high` of each of the block's entries."""


@part
def place_of(sheet: Sheet, entry: int) -> Place:
    """Take it before a loop over worlds, which would otherwise read it again after every `put`."""
    place = sheet.places[entry]
    return np.uint64(place.column), place.low, place.high


@part
def put(sheet: Sheet, world: int, place: Place, value: float) -> None:
    column, low, high = place
    sheet.page.observations[world, column] = min(max(value, low), high)


@dataclass
class Choices(Struct):
    """The step's action, as a choice for each head."""

    chosen: Ints
    """(worlds, heads)."""
    counts: Ints
    """(heads,): how many choices each has."""


class Block(ABC):
    """Some entries of the observation."""

    entries: Sequence[Entry]

    @abstractmethod
    def observing(self, sheet: Sheet) -> Iterable[Step]:
        """The steps that `put` its entries."""
