"""How many replicas run: the scenario's, with those that commands start, stop and shift."""

from dataclasses import dataclass

import numpy as np

from g2g_env.datacenter.replay_state import Fleet, ReplayState
from g2g_env.sim import Clock
from g2g_env.sim.arrays import Ints
from g2g_env.sim.jit import part
from g2g_env.sim.native import local_array
from g2g_env.sim.series import value_at
from g2g_env.sim.stages import stage
from g2g_env.sim.structs import Struct
from g2g_env.sim.team import SPAN


@dataclass
class Orders(Struct):
    """Replicas to start or stop, and then replicas to shift."""

    scale: Ints
    """(worlds, deployments)."""
    pairs: Ints
    """(pairs, 2): two deployments of one model."""
    shift: Ints
    """(worlds, pairs): from the first to the second, or back if negative."""


@part
def _evict(fleet: Fleet, state: ReplayState, world: int, first: int, end: int, excess_gpus: int) -> None:
    """Fit a site's replicas into its GPUs. Those that commands added go first."""
    for added_only in (True, False):
        for d in range(first, end):
            floor, gpus = state.scheduled[world, d] if added_only else 0, fleet.gpus_per_replica[d]
            stopped = max(min(-(-excess_gpus // gpus), state.replicas[world, d] - floor), 0)
            state.replicas[world, d] -= stopped
            excess_gpus -= stopped * gpus


@stage
def schedule(worlds: Ints, thread: int, fleet: Fleet, state: ReplayState, clock: Clock) -> None:
    used_gpus = local_array(SPAN, np.int64)
    for site in fleet.sites:
        for row in range(len(worlds)):
            used_gpus[row] = 0
        for d in range(site.first, site.end):
            gpus = fleet.gpus_per_replica[d]
            for row, world in enumerate(worlds):
                state.scheduled[world, d] = int(value_at(state.series, world, d, clock.time_s[world]) + 0.5)
                state.replicas[world, d] = replicas = _wanted(state, world, d)
                used_gpus[row] += replicas * gpus
        for row, world in enumerate(worlds):
            if used_gpus[row] > site.gpus:
                _evict(fleet, state, world, site.first, site.end, used_gpus[row] - site.gpus)


@part
def _wanted(state: ReplayState, world: int, d: int) -> int:
    wanted: int = max(state.scheduled[world, d] + state.added[world, d], 0)
    return wanted


@part
def _free_gpus(fleet: Fleet, state: ReplayState, world: int, number: int) -> int:
    site = fleet.sites[number]
    free_gpus: int = site.gpus
    for d in range(site.first, site.end):
        free_gpus -= _wanted(state, world, d) * fleet.gpus_per_replica[d]
    return free_gpus


@part
def _fitting(asked: int, free_gpus: int, gpus_per_replica: int) -> int:
    # In floats, which divide faster than a branch on a random action could spare the division.
    return min(asked, int(max(free_gpus, 0) / gpus_per_replica))


@part
def _change(state: ReplayState, world: int, d: int, by: int) -> None:
    added = state.added[world, d]
    state.added[world, d] = added + by + (by != 0) * max(-state.scheduled[world, d] - added, 0)


@stage
def carry_out(worlds: Ints, thread: int, fleet: Fleet, state: ReplayState, orders: Orders) -> None:
    gpus, free = fleet.gpus_per_replica, local_array(SPAN, np.int64)
    for site in fleet.sites:
        for row in range(len(worlds)):
            free[row] = site.gpus
        for d in range(site.first, site.end):  # stops come first, since they free GPUs for the starts
            for row, world in enumerate(worlds):
                wanted = _wanted(state, world, d)
                stopped = min(max(-orders.scale[world, d], 0), wanted)
                _change(state, world, d, -stopped)
                free[row] -= (wanted - stopped) * gpus[d]
        for d in range(site.first, site.end):
            for row, world in enumerate(worlds):
                started = _fitting(max(orders.scale[world, d], 0), free[row], gpus[d])
                _change(state, world, d, started)
                free[row] -= started * gpus[d]
    for pair in range(len(orders.pairs)):
        for world in worlds:
            count = orders.shift[world, pair]
            source, target = orders.pairs[pair, int(count < 0)], orders.pairs[pair, int(count >= 0)]
            free_gpus = _free_gpus(fleet, state, world, fleet.site_of[target])
            moved = _fitting(min(abs(count), _wanted(state, world, source)), free_gpus, gpus[target])
            _change(state, world, source, -moved)
            _change(state, world, target, moved)
