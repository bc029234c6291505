"""One balanced load of constant power, moved from bus to bus of a feeder in OpenDSS."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from g2g_env.grid import Feeder, circuit
from g2g_env.grid import engine as engines
from g2g_env.grid.branches import GROUND
from g2g_env.grid.ports import Leg, connect
from g2g_env.grid.script import quoted
from g2g_env.sim.arrays import Floats
from g2g_env.sim.layout import Port

POWER_FACTOR = 0.95

_PHASES = 3
_MOST_ITERATIONS = 300
# A node may begin a hair inside the band, so the first is tight. Stiff switches can keep it out of reach.
_TOLERANCES_PU = (1e-8, 1e-6)


class Flow(NamedTuple):
    """A solved power flow."""

    voltages_pu: Floats
    """By the feeder's `node_names`."""
    loading: Floats
    """By `TrialLoad.elements`: the largest phase current over the normal rating; 0 without a rating."""


class TrialLoad:
    """Taps and capacitors stay where they settled, and every solve starts from the base case."""

    def __init__(self, feeder: Feeder, buses: Sequence[str], engine: engines.Engine) -> None:
        self.feeder, self.engine = feeder, engine
        self._legs: dict[str, list[Leg]] = {}
        for leg in connect(feeder, [Port(bus, bus, POWER_FACTOR) for bus in buses]):
            self._legs.setdefault(leg.bus, []).append(leg)
        circuit.build(engine, feeder.recipe)
        engine.Solution.MaxIterations(_MOST_ITERATIONS)
        self._base_v = dict(zip(self._conductors(), engines.voltages_v(engine).tolist(), strict=True))
        self._order: list[str] = []
        names = [name.lower() for name in engine.PDElements.AllNames()]
        self._rated = np.flatnonzero(
            [name.startswith(("line.", "transformer.", "autotrans.")) for name in names]
        )
        self.elements = [names[position] for position in self._rated]
        self._read_order()
        self.base = self._flow()
        self._first_load = engine.Loads.Count() + 1
        for leg in range(_PHASES):
            engine.Text.Command(
                f"new load.g2g_trial_{leg} bus1={quoted(feeder.source_bus)} phases=1 model=1 status=fixed "
                f"kw=0 pf={POWER_FACTOR} vlowpu=0 vminpu=0 vmaxpu=10"
            )

    def move_to(self, bus: str) -> None:
        """Connect the load as a datacenter would be at this three-phase bus."""
        for number, leg in enumerate(self._legs[bus]):
            terminal = quoted(f"{bus}.{leg.phases[0]}.{leg.phases[1]}")
            self.engine.Text.Command(f"edit load.g2g_trial_{number} bus1={terminal} kv={leg.rated_kv!r} kw=0")
        self.engine.Solution.BuildYMatrix(2, True)
        self._read_order()

    def solve(self, power_kw: float) -> Flow | None:
        """None if the feeder cannot carry it."""
        engine = self.engine
        for leg in range(_PHASES):
            engine.Loads.Idx(self._first_load + leg)
            engine.Loads.kW(power_kw / _PHASES)
        engines.voltages_v(engine)[:] = self._start_v
        for tolerance_pu in _TOLERANCES_PU:
            engine.Solution.Convergence(tolerance_pu)
            engine.Solution.MaxIterations(_MOST_ITERATIONS if tolerance_pu == _TOLERANCES_PU[0] else 5)
            engine.Solution.SolveNoControl()
            if engine.Solution.Converged() and np.isfinite(engines.voltages_v(engine)).all():
                return self._flow()
        return None

    def _conductors(self) -> list[str]:
        return [name.lower() for name in self.engine.Circuit.YNodeOrder()]

    def _read_order(self) -> None:
        """OpenDSS numbers the nodes anew whenever an element moves."""
        if (order := self.engine.Circuit.YNodeOrder()) != self._order:
            self._order, conductors = order, self._conductors()
            self._start_v = np.array([self._base_v.get(name, 0j) for name in conductors])
            self._meters = self.feeder.meter_arrays(self.feeder.node_names, conductors)

    def _flow(self) -> Flow:
        volts, (first, second, base_v) = engines.voltages_v(self.engine), self._meters
        voltages_pu = abs(volts[first] - np.where(second == GROUND, 0, volts[second])) / base_v
        percent = np.asarray(self.engine.PDElements.AllPctNorm(False), np.float64)[self._rated]
        return Flow(voltages_pu, np.where(np.isfinite(percent) & (percent > 0), percent / 100, 0))


@contextmanager
def trial_load(feeder: Feeder, buses: Sequence[str]) -> Iterator[TrialLoad]:
    """A load that can be moved to any of these three-phase buses."""
    with engines.borrowed() as engine:
        yield TrialLoad(feeder, buses, engine)
