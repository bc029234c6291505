"""What an agent observes."""

from collections.abc import Sequence
from math import ceil
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from g2g_env.envs.controls import Control, Feature
from g2g_env.envs.reward import (
    HIGH_PU,
    HIGHEST,
    LOG2_BATCH,
    LOW_PU,
    LOWEST,
    MOST_REPLICAS,
    OUTSIDE,
    SITE,
    SPAN,
    TARGET_S,
    Ledger,
    Scorer,
)
from g2g_env.scenarios import System
from g2g_env.sim import Plant, Site
from g2g_env.sim.arrays import Floats, Ints, Singles
from g2g_env.sim.jit import Threaded, in_place, prange

MOST_PU, MOST_ITL_RATIO = 2.0, 3.0
_SUMMARY = (("undervoltage", 1.0), ("overvoltage", 1.0), ("share_out_of_band", 1.0))
_MARGINS = (("lowest_pu", MOST_PU), ("highest_pu", MOST_PU))


@in_place
def _copy_voltages(voltages_pu: Floats, out: Singles) -> None:
    for node in range(len(voltages_pu)):
        out[node] = min(voltages_pu[node], MOST_PU)


@Threaded.in_place
def _observe(
    spans: Ints, summaries: Ints, columns: Ints, margins: bool, table: Floats, high: Singles,
    voltages_pu: Floats, zones: Floats, rung: Ints, itl_s: Floats, replicas: Ints, power_kw: Floats,
    change: Floats, out: Singles,
) -> None:  # fmt: skip
    """Rows of `spans`: column, first and end node. Of `summaries`: column, first and end zone, nodes."""
    for world in prange(len(out)):
        for span in range(len(spans)):
            _copy_voltages(voltages_pu[world, spans[span, 1] : spans[span, 2]], out[world, spans[span, 0] :])
        for summary in range(len(summaries)):
            at, lowest, highest, outside = summaries[summary, 0], MOST_PU, 0.0, 0.0
            for zone in range(summaries[summary, 1], summaries[summary, 2]):
                lowest, highest = (
                    min(lowest, zones[world, zone, LOWEST]),
                    max(highest, zones[world, zone, HIGHEST]),
                )
                outside += zones[world, zone, OUTSIDE]
            out[world, at] = max(LOW_PU - lowest, 0.0)
            out[world, at + 1] = min(max(highest - HIGH_PU, 0.0), 1.0)
            out[world, at + 2] = outside / max(summaries[summary, 3], 1)
            if margins:
                out[world, at + 3], out[world, at + 4] = lowest, min(highest, MOST_PU)
        for d in range(len(table)):
            at = columns[d]
            out[world, at] = (table[d, LOG2_BATCH + rung[world, d]] - table[d, LOG2_BATCH]) / table[d, SPAN]
            out[world, at + 1] = min(max(itl_s[world, d] / table[d, TARGET_S], 0.0), MOST_ITL_RATIO)
            out[world, at + 2] = min(replicas[world, d] / table[d, MOST_REPLICAS], 1.0)
            out[world, at + 3] = min(max(power_kw[world, int(table[d, SITE])] / 1000, 0.0), high[at + 3])
            out[world, at + 4] = change[world, d] / table[d, SPAN]


def _deployment_features(name: str, position: int, site: Site) -> list[Feature]:
    # Generous, since a scenario's training jobs come on top of the site's own GPUs.
    most_mw = 10 + ceil(4 * (site.base_kw + site.gpus) / 1000)
    bounds = {
        "batch": (0, 1),
        "itl": (0, MOST_ITL_RATIO),
        "replicas": (0, 1),
        "site_mw": (0, most_mw),
        "change": (-1, 1),
    }
    return [Feature(f"{kind}:{name}", position, low, high) for kind, (low, high) in bounds.items()]


class Observer:
    """One layout of the observation.

    With `local`, it is the sites' own observations one after another, each of its zone and deployments.
    """

    def __init__(
        self,
        system: System,
        scorer: Scorer,
        controls: Sequence[Control],
        *,
        mode: str,
        margins: bool,
        local: bool,
        threads: int = 1,
    ) -> None:
        self._controls, self._margins, self._table, self._threads = controls, margins, scorer.table, threads
        edges, sites = scorer.zone_edges.tolist(), len(system.sites)
        if local or mode == "per-zone":
            scopes = [(site.name, zone, zone, zone + 1) for zone, site in enumerate(system.sites)]
        else:
            scopes = [("system", -1, 0, sites)]

        features: list[Feature] = []
        if mode == "full-voltage":
            features += [
                Feature(f"voltage:{node}", z, 0, MOST_PU)
                for z, zone in enumerate(system.zones)
                for node in zone
            ]
        for scope, site, _, _ in scopes:
            features += [
                Feature(f"{kind}:{scope}", site, 0, high) for kind, high in _SUMMARY + _MARGINS * margins
            ]
        for deployment, site in zip(
            system.deployments, self._table[:, SITE].astype(int).tolist(), strict=True
        ):
            features += _deployment_features(deployment.name, site, system.sites[site])
        features += [feature for control in controls for feature in control.features]
        if local:
            features.sort(key=lambda feature: feature.site)

        self.names = tuple(feature.name for feature in features)
        self.sites: Ints = np.array([feature.site for feature in features], np.int64)
        """The site that each entry belongs to."""
        self.low: Singles = np.array([feature.low for feature in features], np.float32)
        self.high: Singles = np.array([feature.high for feature in features], np.float32)

        column = {name: position for position, name in enumerate(self.names)}
        spans = [
            (column[f"voltage:{zone[0]}"], edges[z], edges[z + 1])
            for z, zone in enumerate(system.zones)
            if zone and mode == "full-voltage"
        ]
        self._spans = np.array(spans, np.int64).reshape(-1, 3)
        self._summaries = np.array(
            [(column[f"undervoltage:{scope}"], a, b, edges[b] - edges[a]) for scope, _, a, b in scopes],
            np.int64,
        )
        self._columns = np.array([column[f"batch:{d.name}"] for d in system.deployments], np.int64)
        self._control_columns = [
            [column[feature.name] for feature in control.features] for control in controls
        ]

    def space(self) -> "Box[Any]":
        return Box(self.low, self.high, dtype=np.float32)

    def observe(self, plant: Plant[Any, Any], ledger: Ledger) -> Singles:
        """A fresh array (worlds, entries)."""
        served = plant.datacenter.state
        out = np.empty((len(served.rung), len(self.names)), np.float32)
        _observe.on(self._threads)(
            self._spans, self._summaries, self._columns, self._margins, self._table, self.high,
            plant.grid.state.voltages_pu, ledger.zones, served.rung, served.itl_s, served.replicas,
            served.power_kw, ledger.change, out,
        )  # fmt: skip
        if self._controls:
            for control, columns in zip(self._controls, self._control_columns, strict=True):
                out[:, columns] = np.clip(control.observe(plant), self.low[columns], self.high[columns])
        return out
