"""How many replicas run: the scenario's, with those that commands start, stop and shift."""

from dataclasses import dataclass

from g2g_env.datacenter.replay_state import Fleet, ReplayState
from g2g_env.sim import Clock
from g2g_env.sim.arrays import Ints
from g2g_env.sim.jit import part
from g2g_env.sim.series import value_at
from g2g_env.sim.stages import stage
from g2g_env.sim.structs import Struct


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
    for world in worlds:
        for site in fleet.sites:
            excess_gpus = -site.gpus
            for d in range(site.first, site.end):
                state.scheduled[world, d] = int(value_at(state.series, world, d, clock.time_s[world]) + 0.5)
                state.replicas[world, d] = replicas = _wanted(state, world, d)
                excess_gpus += replicas * fleet.gpus_per_replica[d]
            if excess_gpus > 0:
                _evict(fleet, state, world, site.first, site.end, excess_gpus)


@part
def _wanted(state: ReplayState, world: int, d: int) -> int:
    wanted: int = max(state.scheduled[world, d] + state.added[world, d], 0)
    return wanted


@part
def _room(fleet: Fleet, state: ReplayState, world: int, d: int, asked: int) -> int:
    """For how many of `asked` more replicas of a deployment its site has GPUs."""
    site, gpus = fleet.sites[fleet.site_of[d]], fleet.gpus_per_replica
    free_gpus = site.gpus
    for other in range(site.first, site.end):
        free_gpus -= _wanted(state, world, other) * gpus[other]
    return asked if asked * gpus[d] <= free_gpus else int(max(free_gpus // gpus[d], 0))


@part
def _change(state: ReplayState, world: int, d: int, by: int) -> None:
    if by:
        state.added[world, d] = _wanted(state, world, d) + by - state.scheduled[world, d]


@stage
def carry_out(worlds: Ints, thread: int, fleet: Fleet, state: ReplayState, orders: Orders) -> None:
    for world in worlds:
        scale = orders.scale[world]
        for d in range(len(scale)):  # stops come first, since they free GPUs for the starts
            _change(state, world, d, max(min(scale[d], 0), -_wanted(state, world, d)))
        for d in range(len(scale)):
            if scale[d] > 0:
                _change(state, world, d, _room(fleet, state, world, d, scale[d]))
        for pair, count in enumerate(orders.shift[world]):
            source, target = orders.pairs[pair, int(count < 0)], orders.pairs[pair, int(count >= 0)]
            moved = _room(fleet, state, world, target, min(abs(count), _wanted(state, world, source)))
            _change(state, world, source, -moved)
            _change(state, world, target, moved)
