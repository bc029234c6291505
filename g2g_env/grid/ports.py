"""How a port's power is connected to the conductors of its bus. Both backends take it from here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from g2g_env.errors import InputError
from g2g_env.grid.feeder import Feeder
from g2g_env.sim.layout import Port

# Only stray capacitance ties a three-wire system to the ground, so current that returns there meets
# an impedance that is large in itself, and far larger than the one between two phases.
_UNGROUNDED_PU = 1.0
_UNGROUNDED_RATIO = 20.0


@dataclass(frozen=True)
class Leg:
    """A single-phase load that takes a `share` of a port's power, from phase to ground (0) or phase."""

    port: int
    bus: str
    phases: tuple[int, int]
    share: float
    rated_kv: float
    power_factor: float

    @property
    def kvar_per_kw(self) -> float:
        """Reactive over active power. A negative power factor leads, as in OpenDSS."""
        return math.copysign(math.sqrt(1 / self.power_factor**2 - 1), self.power_factor)


def connect(feeder: Feeder, ports: Sequence[Port]) -> tuple[Leg, ...]:
    """Split each port evenly: in wye, or in delta on a bus that has no path back through the ground."""
    buses = [feeder.bus(port.bus, port.name) for port in ports]
    ungrounded = _ungrounded(feeder, set(buses))
    legs = []
    for index, (port, bus) in enumerate(zip(ports, buses, strict=True)):
        if not 0 < abs(port.power_factor) <= 1:
            raise InputError(f"{port.name}: a power factor is in (0, 1]; got {port.power_factor!r}.")
        phases, rated_kv = feeder.bus_phases[bus], feeder.base_kv[bus]
        pairs = [(phase, 0) for phase in phases]
        if bus in ungrounded:
            pairs = [(1, 2), (2, 3), (3, 1)] if len(phases) == 3 else [(phases[0], phases[1])]
            rated_kv *= math.sqrt(3)
        legs += [Leg(index, bus, pair, 1 / len(pairs), rated_kv, port.power_factor) for pair in pairs]
    return tuple(legs)


def _ungrounded(feeder: Feeder, buses: set[str]) -> set[str]:
    network = feeder.network
    tested = [bus for bus in buses if len(feeder.bus_phases[bus]) > 1]
    pairs = [
        [network.nodes.index(f"{bus}.{phase}") for phase in feeder.bus_phases[bus][:2]] for bus in tested
    ]
    nodes = [node for pair in pairs for node in pair]
    currents_pu = np.zeros((len(network.nodes), len(nodes)), np.complex128)
    currents_pu[nodes, range(len(nodes))] = 1
    z = network.response_pu(currents_pu)[nodes]
    to_ground = z.diagonal()[::2]
    between = to_ground + z.diagonal()[1::2] - z.diagonal(1)[::2] - z.diagonal(-1)[::2]
    return set(
        compress(tested, abs(to_ground) > np.maximum(_UNGROUNDED_PU, _UNGROUNDED_RATIO * abs(between)))
    )
