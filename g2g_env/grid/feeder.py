"""A loaded feeder: its nodes, regulators, map and base case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import dijkstra

from g2g_env.errors import InputError, unknown
from g2g_env.grid.circuit import Recipe
from g2g_env.grid.network import Network
from g2g_env.grid.regulators import Regulator
from g2g_env.sim.arrays import Floats


@dataclass(frozen=True, eq=False)
class Feeder:
    """What `load_feeder` gives. It never changes, and needs neither its files nor an OpenDSS context."""

    path: Path
    digest: str
    """A hash of the circuit's commands, taps and source voltage, whatever the files' names and encoding."""
    node_names: tuple[str, ...] = field(repr=False)
    """Every energised phase conductor, as "671.1"."""
    source_bus: str
    bus_phases: Mapping[str, tuple[int, ...]] = field(repr=False)
    base_voltages_pu: Floats = field(repr=False)
    """(nodes,), with nothing attached."""
    base_kv: Mapping[str, float] = field(repr=False)
    """Each bus's base voltage, from line to neutral."""
    coordinates: Mapping[str, tuple[float, float]] = field(repr=False)
    frequency_hz: float
    notes: tuple[str, ...] = field(repr=False)
    """What was skipped or mended while loading."""
    tap_changers: tuple[Regulator, ...] = field(repr=False)
    recipe: Recipe = field(repr=False)
    network: Network = field(repr=False)

    @property
    def regulators(self) -> tuple[str, ...]:
        """The names of the regulators' transformers."""
        return tuple(regulator.name for regulator in self.tap_changers)

    @property
    def regulator_buses(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """Each regulator's output bus, and the phases that it moves there."""
        return tuple((regulator.bus, regulator.phases) for regulator in self.tap_changers)

    @property
    def taps(self) -> tuple[int, ...]:
        """Each regulator's step in the base case."""
        return tuple(regulator.base_tap for regulator in self.tap_changers)

    @property
    def branches(self) -> tuple[tuple[str, str], ...]:
        """The pairs of buses that a line, switch or transformer joins."""
        return tuple(self._impedances_pu)

    def bus(self, name: object, where: str = "") -> str:
        """The feeder's spelling of an energised bus."""
        bus = str(name).strip().lower()
        if bus not in self.bus_phases:
            if (alone := bus.partition(".")[0]) in self.bus_phases:
                raise InputError(
                    f"{where}{': ' if where else ''}unknown bus {str(name)!r}. Did you mean {alone!r}? "
                    "Name a bus without its phases: all that it has are used."
                )
            raise unknown("bus", str(name), self.bus_phases, where)
        return bus

    def nearest(self, buses: Sequence[str]) -> dict[str, int]:
        """For every bus, the position in `buses` of the one with the least series impedance between them.

        A tie, and a bus on another island, go to the first.
        """
        if not buses:
            raise InputError("Give at least one bus to be near to.")
        index = {bus: position for position, bus in enumerate(self.bus_phases)}
        ends = np.array([[index[a], index[b]] for a, b in self._impedances_pu], np.int32).reshape(-1, 2)
        impedances = np.array(list(self._impedances_pu.values()))
        graph = sparse.csr_array((impedances, (ends[:, 0], ends[:, 1])), shape=(len(index), len(index)))
        distances = dijkstra(graph, directed=False, indices=[index[self.bus(bus)] for bus in buses])
        return dict(zip(index, distances.argmin(axis=0).tolist(), strict=True))

    @cached_property
    def _impedances_pu(self) -> dict[tuple[str, str], float]:
        """The series impedance between neighbouring buses, through their strongest pair of conductors."""
        buses = [node.rpartition(".")[0] for node in self.network.nodes]
        order = {bus: position for position, bus in enumerate(self.bus_phases)}
        entries = self.network.admittance_pu.tocoo()
        impedances: dict[tuple[str, str], float] = {}
        for row, column, admittance in zip(entries.row, entries.col, abs(entries.data), strict=True):
            pair = buses[row], buses[column]
            if admittance > 1e-9 and order.get(pair[0], len(order)) < order.get(pair[1], -1):
                impedances[pair] = min(1 / float(admittance), impedances.get(pair, np.inf))
        return impedances

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self
