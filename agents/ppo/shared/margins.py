"""Each zone's margins to the band, filtered, as they will be once the present batch sizes have settled.

The effect of the policy's own batch sizes is taken out of the voltages before they are filtered and put back
afterwards, so a filter does not lag behind a move.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from g2g_env.datacenter.outlook import HORIZONS_S
from g2g_env.grid.band import HIGH_PU, LOW_PU
from g2g_env.scenarios import System
from g2g_env.sim.arrays import Floats, Ints, Singles
from g2g_env.sim.jit import part

from .levers import HIGH, LOW, VOLTAGE, Levers

NOW, FAST, SLOW, WORST, AHEAD = range(5)
"""A margin as it is read, filtered quickly and slowly, the worst of late, and that after each outlook."""
SIGNALS = AHEAD + len(HORIZONS_S)
FILTERS_S = (1e-9, 5.0, 40.0, 90.0)
POWER, OUTLOOK = 2, 3
"""Of a site's columns, after the `LOW` and the `HIGH` voltage of its zone."""
BATCH, REPLICAS, RUNNING, BACKLOG, ARRIVALS = range(5)
"""Of a deployment's columns."""
ABSENT = -1
_NODES_OUT = 3.0
"""How many nodes are taken to leave the band with a zone's worst."""


class Columns(NamedTuple):
    """Where the observation has what is read, or `ABSENT`."""

    sites: Ints
    """(sites, 6)."""
    deployments: Ints
    """(deployments, 5)."""

    @classmethod
    def of(cls, system: System, names: Sequence[str]) -> "Columns":
        def found(rows: list[list[str]]) -> Ints:
            return np.array([[column.get(name, ABSENT) for name in row] for row in rows], np.int64)

        column = {name: position for position, name in enumerate(names)}
        member = {deployment.site: deployment.name for deployment in system.deployments}
        sites = [
            [f"lowest_pu:{site.name}", f"highest_pu:{site.name}", f"site_mw:{member.get(site.name)}"]
            + [f"outlook_{horizon_s}s_mw:{site.name}" for horizon_s in HORIZONS_S]
            for site in system.sites
        ]
        kinds = ("batch", "replicas", "running", "backlog", "arrivals")
        return cls(found(sites), found([[f"{kind}:{d.name}" for kind in kinds] for d in system.deployments]))


class Reading(NamedTuple):
    """What is worked out from one world's observation."""

    rungs: Ints
    """(deployments,)."""
    drawn_mw: Floats
    settled_mw: Floats
    """(sites,): the deployments' power by their profiles, now and once the running requests have drained."""
    margins_pu: Floats
    """(2, zones, SIGNALS): above the band's `LOW` edge, and below its `HIGH` one."""


@part
def entry(row: Singles, column: int) -> float:
    return float(row[column]) if column != ABSENT else 0.0


@part
def read_power(levers: Levers, columns: Columns, row: Singles, reading: Reading) -> None:
    for site in range(len(levers.base_mw)):
        reading.drawn_mw[site] = reading.settled_mw[site] = 0.0
    for d in range(len(levers.site)):
        rung, at, slots, ladder_mw = 0, columns.deployments[d], levers.slots[d], levers.power_mw[d]
        for above in range(1, levers.top[d] + 1):
            rung += row[at[BATCH]] > levers.position[d, above] - 1e-4
        running, power_mw = entry(row, at[RUNNING]), ladder_mw[rung]
        for below in range(rung, levers.top[d]):
            if running <= slots[below] + 1e-6:
                break
            share = (running - slots[below]) / max(slots[below + 1] - slots[below], 1e-9)
            power_mw += min(share, 1.0) * (ladder_mw[below + 1] - ladder_mw[below])
        reading.rungs[d] = rung
        reading.drawn_mw[levers.site[d]] += row[at[REPLICAS]] * power_mw
        reading.settled_mw[levers.site[d]] += row[at[REPLICAS]] * ladder_mw[rung]


@part
def read_margins(
    levers: Levers, columns: Columns, row: Singles, gains: Floats, margin_pu: float, kept_pu: Floats,
    reading: Reading,
) -> None:  # fmt: skip
    """`kept_pu` (2, zones, AHEAD) are the filters, which move by the shares `gains` toward what is read."""
    sites = len(levers.base_mw)
    for side in range(2):
        sign = 1.0 if side == LOW else -1.0
        for zone in range(sites):
            drops, kept = levers.drop_pu_per_mw[side, zone], kept_pu[side, zone]
            read_pu, margins_pu = row[columns.sites[zone, side]], reading.margins_pu[side, zone]
            bare_pu, load_pu = (read_pu - LOW_PU if side == LOW else HIGH_PU - read_pu), margin_pu
            for site in range(sites):
                bare_pu += sign * drops[site] * reading.drawn_mw[site]
                load_pu += sign * drops[site] * reading.settled_mw[site]
            for signal in range(AHEAD):
                kept[signal] = (1 - gains[signal]) * kept[signal] + gains[signal] * bare_pu
                if signal == WORST:
                    kept[WORST] = min(kept[WORST], kept[FAST])
                margins_pu[signal] = kept[signal] - load_pu
            for horizon in range(SIGNALS - AHEAD):
                planned_pu = 0.0
                for site in range(sites):
                    planned_pu += sign * drops[site] * entry(row, columns.sites[site, OUTLOOK + horizon])
                margins_pu[AHEAD + horizon] = margins_pu[WORST] - max(planned_pu, 0.0)


@part
def penalty(levers: Levers, reading: Reading, signal: int, site: int, more_mw: float) -> float:
    """A second's voltage penalty, roughly, if this site drew more."""
    total, drops, margins_pu = 0.0, levers.drop_pu_per_mw, reading.margins_pu
    for zone in range(len(levers.base_mw)):
        under = max(drops[LOW, zone, site] * more_mw - margins_pu[LOW, zone, signal], 0.0)
        over = max(-drops[HIGH, zone, site] * more_mw - margins_pu[HIGH, zone, signal], 0.0)
        total += under * under + over * over
    return float(_NODES_OUT * levers.weights[VOLTAGE] * total)
