"""What the voltage of a node means: between which conductors it is measured, and on which base."""

from typing import NamedTuple


class Meter(NamedTuple):
    """A node's voltage in pu is |V(first) - V(second)| / base_v. Both conductors are on one bus."""

    first: str
    """A conductor, as in `Network.nodes`."""
    second: str | None
    """Another phase or the neutral; None for the ground."""
    base_v: float
