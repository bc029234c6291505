"""How a port's power is connected to the conductors of its bus. Both backends take it from here."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import splu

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
    try:
        factors = splu((network.admittance_pu + network.stamp(network.branches)).tocsc())
    except RuntimeError:  # singular: a conductor floats freely, which says nothing about these buses
        return set()
    found = set()
    for bus in buses:
        nodes = [network.nodes.index(f"{bus}.{phase}") for phase in feeder.bus_phases[bus][:2]]
        if len(nodes) == 2:
            currents = np.zeros((len(network.nodes), 2), np.complex128)
            currents[nodes, [0, 1]] = 1
            z = factors.solve(currents)[nodes]
            between = z[0, 0] + z[1, 1] - z[0, 1] - z[1, 0]
            if abs(z[0, 0]) > max(_UNGROUNDED_PU, _UNGROUNDED_RATIO * abs(between)):
                found.add(bus)
    return found
