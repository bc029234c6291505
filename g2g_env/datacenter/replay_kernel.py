"""The power, latency and throughput of the replicas that run, compiled."""

from math import sqrt
from typing import Any

import numpy as np

from g2g_env.datacenter.replay_state import Fleet, ReplayState
from g2g_env.datacenter.training import synthetic_share
from g2g_env.sim import Clock
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.jit import lane_sum, part
from g2g_env.sim.noise import JOB_STREAM, OFFSET_STREAM, central_normal, mix, normal, uniform
from g2g_env.sim.series import value_at
from g2g_env.sim.stages import stage

MOST_EXACT_REPLICAS = 30
TIMELINE_HZ = 10

_LANES = 16

Mixture = tuple[float, float, float, float, float]
"""A `LatencyMixture` without its `loc_s`."""


@part
def _replayed_kw(
    timelines_kw: Floats, point: Any, key: np.uint64, replicas: int, time_s: float, luck: float
) -> float:
    """Each replica plays the timeline in a loop, from an offset of its own."""
    length, timeline_kw = point.timeline_length, timelines_kw[point.timeline_start :]
    if not length:
        return float(replicas * point.power_kw + point.power_std_kw * luck)
    now = int(time_s * TIMELINE_HZ + 1e-6) % length
    total_kw = 0.0
    for replica in range(replicas):
        at = now + int(uniform(mix(key, replica)) * length)
        total_kw += timeline_kw[at - length if at >= length else at]
    return total_kw


@part
def _exp(x: float) -> float:
    """To 1e-9 of itself from -10 to 10, in arithmetic that vectorises."""
    small, value = x / 128, 1.0
    for order in (6, 5, 4, 3, 2, 1):
        value = 1 + value * small * (1 / order)
    value *= value
    for _ in range(2):
        value *= value
        value *= value
        value *= value
    return value


@part
def _latency_s(mixture: Mixture, key: np.uint64, replica: int, draw: float) -> float:
    steady_weight, steady_sigma, steady_scale_s, stall_sigma, stall_scale_s = mixture
    steady = uniform(mix(key, 2 * replica)) < steady_weight
    return (steady_scale_s if steady else stall_scale_s) * _exp(
        (steady_sigma if steady else stall_sigma) * draw
    )


@lane_sum
def _central_sum_s(mixture: Mixture, key: np.uint64, first: int, replicas: int) -> float:
    """Of up to `_LANES` replicas from `first` on; NaN if one draws from a tail."""
    total_s = 0.0
    for lane in range(_LANES):
        replica = first + lane
        latency_s = _latency_s(mixture, key, replica, central_normal(mix(key, 2 * replica + 1)))
        total_s += latency_s if replica < replicas else 0.0
    return total_s


@part
def _exact_itl_s(point: Any, key: np.uint64, replicas: int) -> float:
    mixture = (
        point.steady_weight,
        point.steady_sigma,
        point.steady_scale_s,
        point.stall_sigma,
        point.stall_scale_s,
    )
    total_s = 0.0
    for first in range(0, replicas, _LANES):
        total_s += _central_sum_s(mixture, key, first, replicas)
    if total_s != total_s:
        total_s = 0.0
        for replica in range(replicas):
            total_s += _latency_s(mixture, key, replica, normal(mix(key, 2 * replica + 1)))
    return float(point.loc_s + total_s / replicas) if replicas else 0.0


@part
def blend(below: float, above: float, share: float) -> float:
    return below + share * (above - below)


@part
def _serve(fleet: Fleet, state: ReplayState, world: int, d: int, tick_key: np.uint64, time_s: float) -> float:
    """Fill in a deployment's latency and throughput, and give its power.

    Between two rungs, both are drawn with the same luck and then blended.
    """
    replicas, lower = state.replicas[world, d], int(state.position[world, d])
    share, root = state.position[world, d] - lower, sqrt(float(replicas))
    below, above = fleet.points[d, np.uint64(lower)], fleet.points[d, np.uint64(lower + (share > 0))]
    mean_kw, itl_key = blend(below.power_kw, above.power_kw, share), mix(tick_key, 2 * d + 1)
    luck = root * normal(mix(tick_key, 2 * d))
    if below.timeline_length or above.timeline_length:
        key = mix(mix(np.uint64(state.seeds[world]), OFFSET_STREAM), d)
        power_kw = _replayed_kw(fleet.timelines_kw, below, key, replicas, time_s, luck)
        if share:
            power_kw = blend(
                power_kw, _replayed_kw(fleet.timelines_kw, above, key, replicas, time_s, luck), share
            )
    else:
        power_kw = replicas * mean_kw + blend(below.power_std_kw, above.power_std_kw, share) * luck
    if replicas > MOST_EXACT_REPLICAS:
        spread_s = blend(below.itl_std_s, above.itl_std_s, share) / root
        itl_s = blend(below.itl_s, above.itl_s, share) + spread_s * normal(itl_key)
    else:
        itl_s = _exact_itl_s(below, itl_key, replicas)
        if share:
            itl_s = blend(itl_s, _exact_itl_s(above, itl_key, replicas), share)
    state.itl_s[world, d] = max(itl_s, 0.0)
    state.throughput_tok_s[world, d] = replicas * blend(below.throughput_tok_s, above.throughput_tok_s, share)
    error_kw = (state._errors[world, d].power_span - 1) * (mean_kw - fleet.points[d, 0].power_kw)
    return float(max(power_kw + replicas * error_kw, 0.0))


@stage
def replay(worlds: Ints, thread: int, fleet: Fleet, state: ReplayState, clock: Clock) -> None:
    deployments = len(fleet.site_of)
    for world in worlds:
        now_s, seed = clock.time_s[world], np.uint64(state.seeds[world])
        tick_key = mix(seed, int(now_s * 1e6 + 0.5))
        for number, site in enumerate(fleet.sites):
            site_kw = site.base_kw + value_at(state.series, world, deployments + number, now_s)
            for d in range(site.first, site.end):
                site_kw += _serve(fleet, state, world, d, tick_key, now_s)
            state.power_kw[world, number] = site_kw
        for number, job in enumerate(state.jobs[world]):
            if job.start_s <= now_s < job.end_s:
                job_key, noise_key = (
                    mix(mix(seed, JOB_STREAM), number),
                    mix(tick_key, 2 * deployments + number),
                )
                share = synthetic_share(job_key, noise_key, now_s - job.start_s, job.period_s)
                state.power_kw[world, job.site] += share * job.peak_kw
