"""The reward, the constraint cost and the metrics."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from g2g_env.grid.band import HIGH_PU as HIGH_PU
from g2g_env.grid.band import LOW_PU as LOW_PU
from g2g_env.scenarios import System
from g2g_env.sim import Plant
from g2g_env.sim.arrays import Bools, Floats, Ints
from g2g_env.sim.jit import Threaded, prange, reduction

REWARD_PARTS = ("reward_voltage", "reward_throughput", "reward_latency", "reward_switching", "reward_devices")
VOLTAGE, THROUGHPUT, LATENCY, SWITCHING, DEVICES, COST, REWARD = range(7)
"""The outcome of a step: the reward's parts, the constraint cost and the reward."""
LOWEST, HIGHEST, OUTSIDE, SQUARED_S, EXCESS_S = range(5)
"""Per zone: extreme voltages and nodes out of band now, and integrals over the step so far."""
(STEPS, VIOLATION, TOKENS, LATE, SWITCHES, RETURN, ENERGY, MIN_PU, MAX_PU, FIRST_S, LAST_S) = range(11)
"""Per episode."""
RUNNING, TRUNCATED, DIVERGED = range(3)
SITE, TARGET_S, TOP_TOK_S, MOST_REPLICAS, SPAN, LOG2_BATCH = range(6)
"""Per deployment. From `LOG2_BATCH` on there is one column for each rung."""

_FRESH = (0, 0, 0, 0, 0, 0, 0, np.inf, -np.inf, np.inf, -np.inf)
# What a deployment's step is charged at, in units of w_L, once the power flow has failed.
_BLACKOUT_LATENESS = 100.0


@dataclass
class Ledger:
    """Everything that scoring remembers, by the indices above."""

    zones: Floats
    """(worlds, sites, 5)."""
    by_site: Floats
    """(worlds, sites, 7): the last step's outcome for each site."""
    outcome: Floats
    """(7, worlds): its sum over the sites."""
    totals: Floats
    """(worlds, 11)."""
    last_rung: Ints
    change: Floats
    """(worlds, deployments): the last step's change of log2(batch)."""
    end_s: Floats
    status: Ints


@reduction
def _extremes(voltages_pu: Floats) -> tuple[float, float]:
    lowest, highest = 10.0, 0.0
    for node in range(len(voltages_pu)):
        lowest, highest = min(lowest, voltages_pu[node]), max(highest, voltages_pu[node])
    return lowest, highest


@reduction
def exceedance(voltages_pu: Floats) -> tuple[float, float, float]:
    """How many of these voltages are out of band, by how much in sum, and by how much in squares."""
    outside = total = squares = 0.0
    for node in range(len(voltages_pu)):
        excess = max(max(LOW_PU - voltages_pu[node], voltages_pu[node] - HIGH_PU), 0.0)
        outside += 1.0 if excess > 0 else 0.0
        total += excess
        squares += excess * excess
    return outside, total, squares


@Threaded.in_place
def _tally(
    worlds: Ints, tick_s: float, edges: Ints, time_s: Floats, voltages_pu: Floats, converged: Bools,
    power_kw: Floats, zones: Floats, totals: Floats, status: Ints,
) -> None:  # fmt: skip
    for row in prange(len(worlds)):
        world = worlds[row]
        for zone in range(len(edges) - 1):
            nodes = voltages_pu[world, edges[zone] : edges[zone + 1]]
            lowest, highest = _extremes(nodes) if len(nodes) else (1.0, 1.0)
            outside, excess, squares = (
                exceedance(nodes) if lowest < LOW_PU or highest > HIGH_PU else (0.0, 0.0, 0.0)
            )
            zones[world, zone, LOWEST], zones[world, zone, HIGHEST] = lowest, highest
            zones[world, zone, OUTSIDE] = outside
            zones[world, zone, EXCESS_S] += excess * tick_s
            zones[world, zone, SQUARED_S] += squares * tick_s
            totals[world, ENERGY] += power_kw[world, zone] * tick_s
            if tick_s > 0 and len(nodes):
                totals[world, MIN_PU] = min(totals[world, MIN_PU], lowest)
                totals[world, MAX_PU] = max(totals[world, MAX_PU], highest)
            if outside:
                totals[world, FIRST_S] = min(totals[world, FIRST_S], time_s[world])
                totals[world, LAST_S] = time_s[world]
        if tick_s > 0 and not converged[world]:
            status[world] = DIVERGED


@Threaded.in_place
def _settle(
    worlds: Ints, weights: Floats, table: Floats, blackout: Floats, time_s: Floats, rung: Ints,
    replicas: Ints, itl_s: Floats, throughput_tok_s: Floats, zones: Floats, by_site: Floats, outcome: Floats,
    totals: Floats, last_rung: Ints, change: Floats, end_s: Floats, status: Ints,
) -> int:  # fmt: skip
    ended = 0
    for row in prange(len(worlds)):
        world = worlds[row]
        for site in range(by_site.shape[1]):
            by_site[world, site, VOLTAGE] = -weights[VOLTAGE] * zones[world, site, SQUARED_S]
            by_site[world, site, COST] = zones[world, site, EXCESS_S]
            by_site[world, site, THROUGHPUT] = by_site[world, site, LATENCY] = by_site[
                world, site, SWITCHING
            ] = 0.0
            zones[world, site, SQUARED_S] = zones[world, site, EXCESS_S] = 0.0
            if status[world] == DIVERGED:
                steps_left = end_s[world] - time_s[world] + 1
                by_site[world, site, VOLTAGE] = -blackout[site, 0] * steps_left
                by_site[world, site, COST] = blackout[site, 1] * steps_left

        for d in range(len(table)):
            site = int(table[d, SITE])
            change[world, d] = (
                table[d, LOG2_BATCH + rung[world, d]] - table[d, LOG2_BATCH + last_rung[world, d]]
            )
            by_site[world, site, SWITCHING] -= weights[SWITCHING] * abs(change[world, d])
            totals[world, SWITCHES] += rung[world, d] != last_rung[world, d]
            last_rung[world, d] = rung[world, d]
            if replicas[world, d] > 0:
                share = throughput_tok_s[world, d] / (replicas[world, d] * table[d, TOP_TOK_S])
                lateness = max(itl_s[world, d] / table[d, TARGET_S] - 1, 0.0)
                by_site[world, site, THROUGHPUT] += weights[THROUGHPUT] * share
                by_site[world, site, LATENCY] -= weights[LATENCY] * lateness
                totals[world, TOKENS] += throughput_tok_s[world, d]
                totals[world, LATE] += lateness > 0

        for site in range(by_site.shape[1]):
            reward = 0.0
            for part in range(COST):
                reward += by_site[world, site, part]
            by_site[world, site, REWARD] = reward
        for column in range(REWARD + 1):
            total = 0.0
            for site in range(by_site.shape[1]):
                total += by_site[world, site, column]
            outcome[column, world] = total
        totals[world, STEPS] += 1
        totals[world, RETURN] += outcome[REWARD, world]
        totals[world, VIOLATION] += outcome[COST, world]
        if status[world] == RUNNING and time_s[world] >= end_s[world]:
            status[world] = TRUNCATED
        ended += int(status[world] != RUNNING)
    return ended


def deployment_table(system: System) -> Floats:
    """(deployments, columns), by the indices above."""
    rungs = max(len(deployment.ladder) for deployment in system.deployments)
    position = {site.name: index for index, site in enumerate(system.sites)}
    rows = []
    for deployment, profile in zip(system.deployments, system.profiles, strict=True):
        log2 = np.pad(np.log2(deployment.ladder), (0, rungs - len(deployment.ladder)), mode="edge")
        site, top = position[deployment.site], profile.at(deployment.ladder[-1])
        most = max(system.sites[site].gpus // deployment.gpus_per_replica, 1)
        rows.append(
            (site, deployment.itl_target_s, top.throughput_tok_s, most, log2[-1] - log2[0] or 1, *log2)
        )
    return np.array(rows, np.float64)


class Scorer:
    """Scores a plant into a `Ledger`: `tally` after each tick, `settle` after each control step."""

    def __init__(self, system: System, threads: int = 1) -> None:
        self.table = deployment_table(system)
        self.zone_edges: Ints = np.cumsum([0, *map(len, system.zones)], dtype=np.int64)
        self._threads = threads
        w = system.reward
        self._weights = np.array([w.voltage, w.throughput, w.latency, w.switching])
        # A failed power flow counts as a blackout, every node at 0 V, for the rest of the episode. No
        # step that converges scores lower, so failing is no way out.
        nodes = np.diff(self.zone_edges)
        worst_service = 1 + w.latency * _BLACKOUT_LATENESS + w.switching * self.table[:, SPAN]
        service = np.bincount(self.table[:, SITE].astype(int), worst_service, len(nodes))
        self._blackout = np.column_stack([w.voltage * nodes * LOW_PU**2 + service, nodes * LOW_PU])

    def ledger(self, worlds: int) -> Ledger:
        sites, deployments = len(self.zone_edges) - 1, len(self.table)
        return Ledger(
            zones=np.zeros((worlds, sites, EXCESS_S + 1)),
            by_site=np.zeros((worlds, sites, REWARD + 1)),
            outcome=np.zeros((REWARD + 1, worlds)),
            totals=np.zeros((worlds, len(_FRESH))),
            last_rung=np.zeros((worlds, deployments), np.int64),
            change=np.zeros((worlds, deployments)),
            end_s=np.zeros(worlds),
            status=np.full(worlds, TRUNCATED, np.int64),
        )

    def open(self, ledger: Ledger, plant: Plant[Any, Any], worlds: Ints, end_s: list[int]) -> None:
        """Begin these worlds' episodes, from a plant that has just been reset."""
        ledger.zones[worlds] = ledger.by_site[worlds] = ledger.change[worlds] = ledger.outcome[:, worlds] = 0
        ledger.totals[worlds] = _FRESH
        ledger.last_rung[worlds] = plant.datacenter.state.rung[worlds]
        ledger.end_s[worlds] = end_s
        ledger.status[worlds] = RUNNING
        self.tally(ledger, plant, worlds, 0.0)

    def tally(self, ledger: Ledger, plant: Plant[Any, Any], worlds: Ints, tick_s: float) -> None:
        grid = plant.grid.state
        _tally.on(self._threads)(
            worlds, tick_s, self.zone_edges, plant.clock.time_s, grid.voltages_pu, grid.converged,
            plant.datacenter.state.power_kw, ledger.zones, ledger.totals, ledger.status,
        )  # fmt: skip

    def settle(self, ledger: Ledger, plant: Plant[Any, Any], worlds: Ints) -> int:
        """Returns how many of these worlds' episodes are over."""
        served = plant.datacenter.state
        return _settle.on(self._threads)(
            worlds, self._weights, self.table, self._blackout, plant.clock.time_s, served.rung,
            served.replicas, served.itl_s, served.throughput_tok_s, ledger.zones, ledger.by_site,
            ledger.outcome, ledger.totals, ledger.last_rung, ledger.change, ledger.end_s, ledger.status,
        )  # fmt: skip
