"""The optional controls: each adds action heads, observations and a cost."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from g2g_env.datacenter import ReplayDatacenter
from g2g_env.errors import InputError
from g2g_env.grid.storage import Storage
from g2g_env.scenarios import System
from g2g_env.sim import Command, Plant, ScaleReplicas, SetStoragePower, SetTaps, ShiftReplicas
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.commands import HIGHEST_TAP

STORAGE_LEVELS = np.array([-1.0, -0.5, 0.0, 0.5, 1.0])
REPLICA_STEP_SHARE = 0.05


class Head(NamedTuple):
    """One entry of the action. The choice `hold` leaves things alone."""

    name: str
    site: int
    choices: int
    hold: int


class Feature(NamedTuple):
    """One entry of the observation. `site` is -1 if it belongs to no single site."""

    name: str
    site: int
    low: float
    high: float


class Control(ABC):
    heads: list[Head]
    features: list[Feature]
    _sites: Floats
    """(units, sites): 1 where a site owns the regulator, battery or deployment."""

    @abstractmethod
    def commands(self, plant: Plant[Any, Any], choices: Ints, worlds: Ints) -> Iterator[Command]:
        """What `choices` (len(worlds), heads) ask for."""

    @abstractmethod
    def observe(self, plant: Plant[Any, Any]) -> Floats:
        """(worlds, features)."""

    @abstractmethod
    def _cost(self, plant: Plant[Any, Any], before: Floats) -> Floats:
        """(worlds, units)."""

    def cost(self, plant: Plant[Any, Any], before: Floats) -> Floats:
        """(worlds, sites), of the step since `observe` gave `before`."""
        return self._cost(plant, before) @ self._sites


def _nearest_sites(system: System, buses: Sequence[str]) -> list[int]:
    zone_of = system.feeder.nearest([site.bus for site in system.sites])
    zone_of |= {node.rpartition(".")[0]: site for site, zone in enumerate(system.zones) for node in zone}
    return [zone_of.get(bus, 0) for bus in buses]


class TapControl(Control):
    def __init__(self, system: System, plant: Plant[Any, Any]) -> None:
        names = plant.grid.regulator_names
        if not names or names != system.feeder.regulators:
            raise InputError(
                "controls=['taps'] needs a feeder with regulators, and a grid backend that has them."
            )
        sites = _nearest_sites(system, [bus for bus, _ in system.feeder.regulator_buses])
        self.heads = [Head(f"tap:{name}", site, 3, 1) for name, site in zip(names, sites, strict=True)]
        self.features = [Feature(head.name, head.site, -1, 1) for head in self.heads]
        self._sites, self._weight = np.eye(len(system.sites))[sites], system.reward.tap

    def commands(self, plant: Plant[Any, Any], choices: Ints, worlds: Ints) -> Iterator[Command]:
        if (choices != 1).any():
            yield SetTaps(np.clip(plant.grid.state.taps[worlds] + choices - 1, -HIGHEST_TAP, HIGHEST_TAP))

    def observe(self, plant: Plant[Any, Any]) -> Floats:
        return np.asarray(plant.grid.state.taps / HIGHEST_TAP)

    def _cost(self, plant: Plant[Any, Any], before: Floats) -> Floats:
        return self._weight * HIGHEST_TAP * np.abs(self.observe(plant) - before)


class StorageControl(Control):
    def __init__(self, system: System, plant: Plant[Any, Any]) -> None:
        if not system.batteries:
            raise InputError("controls=['storage'] needs a system with batteries: list them under `storage`.")
        sites = _nearest_sites(system, [battery.bus for battery in system.batteries])
        owned = [(battery.name, site) for battery, site in zip(system.batteries, sites, strict=True)]
        self.heads = [Head(f"storage:{name}", site, len(STORAGE_LEVELS), 2) for name, site in owned]
        self.features = [Feature(f"soc:{name}", site, 0, 1) for name, site in owned]
        self.features += [Feature(f"discharge:{name}", site, -1, 1) for name, site in owned]
        self._sites, self._weight = np.eye(len(system.sites))[sites], system.reward.storage

    def commands(self, plant: Plant[Any, Any], choices: Ints, worlds: Ints) -> Iterator[Command]:
        yield SetStoragePower(STORAGE_LEVELS[choices] * plant.device(Storage).limit_kw)

    def observe(self, plant: Plant[Any, Any]) -> Floats:
        storage = plant.device(Storage)
        return np.hstack([storage.soc, -storage.state.power_kw / storage.limit_kw])

    def _cost(self, plant: Plant[Any, Any], before: Floats) -> Floats:
        return self._weight * np.abs(self.observe(plant)[:, len(self.heads) :])


class ReplicaControl(Control):
    """A head that scales each deployment, then one that shifts for each pair of sites sharing a model."""

    def __init__(self, system: System, plant: Plant[Any, Any]) -> None:
        if not isinstance(plant.datacenter, ReplayDatacenter):
            raise InputError(
                "controls=['replicas'] needs the packaged datacenter backend, or a subclass of it."
            )
        self._deployments = served = system.deployments
        sites = plant.datacenter.site_of.tolist()
        self._pairs = [
            (a, b) for a, b in combinations(range(len(served)), 2) if served[a].model == served[b].model
        ]
        self.heads = [Head(f"scale:{d.name}", site, 3, 1) for d, site in zip(served, sites, strict=True)]
        self.heads += [
            Head(f"shift:{served[a].name}>{served[b].site}", sites[a], 3, 1) for a, b in self._pairs
        ]
        self.features = [
            Feature(f"added:{d.name}", site, -1, 1) for d, site in zip(served, sites, strict=True)
        ]
        self._sites, self._weights = np.eye(len(system.sites))[sites], system.reward
        self._same_model = np.array([[a.model == b.model for a in served] for b in served], np.float64)
        # The unit of steps and costs: the model's largest count at any one site.
        self._nominal = np.maximum((self._same_model * [d.replicas for d in served]).max(axis=1), 1)
        self._step = np.maximum(np.round(REPLICA_STEP_SHARE * self._nominal), 1)
        self._most = np.array(
            [max(system.sites[s].gpus // d.gpus_per_replica, 1) for d, s in zip(served, sites, strict=True)]
        )

    def commands(self, plant: Plant[Any, Any], choices: Ints, worlds: Ints) -> Iterator[Command]:
        count = len(self._deployments)
        if (choices[:, :count] != 1).any():
            yield ScaleReplicas((choices[:, :count] - 1) * self._step)
        for choice, (a, b) in zip(choices[:, count:].T, self._pairs, strict=True):
            first, second = self._deployments[a], self._deployments[b]
            for chosen, source, target in ((choice == 2, first, second), (choice == 0, second, first)):
                if chosen.any():
                    yield ShiftReplicas(chosen * self._step[a], first.model, source.site, target.site)

    def observe(self, plant: Plant[Any, Any]) -> Floats:
        return np.asarray(plant.datacenter.state.added / self._most)

    def _cost(self, plant: Plant[Any, Any], before: Floats) -> Floats:
        moved = np.abs(self.observe(plant) - before) * self._most
        missing = plant.datacenter.state.scheduled - plant.datacenter.state.replicas
        short = np.maximum(missing, 0)
        # What runs at another site is not shed. The rest is charged to the sites that are short.
        shed = short * np.maximum(missing @ self._same_model, 0) / np.maximum(short @ self._same_model, 1)
        return np.asarray(
            (self._weights.replica_move * moved + self._weights.replica_shed * shed) / self._nominal
        )


def build_controls(names: Sequence[str], system: System, plant: Plant[Any, Any]) -> list[Control]:
    kinds: dict[str, Callable[[System, Plant[Any, Any]], Control]] = {
        "taps": TapControl,
        "storage": StorageControl,
        "replicas": ReplicaControl,
    }
    return [kinds[name](system, plant) for name in names]
