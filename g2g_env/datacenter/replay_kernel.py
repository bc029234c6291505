"""The power, latency and throughput of the replicas that run, compiled."""

from math import exp, sqrt
from typing import Any

import numpy as np

from g2g_env.datacenter.replay_state import Fleet, ReplayState
from g2g_env.datacenter.training import synthetic_share
from g2g_env.sim import Clock
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.jit import part
from g2g_env.sim.noise import JOB_STREAM, OFFSET_STREAM, mix, normal, uniform
from g2g_env.sim.series import value_at
from g2g_env.sim.stages import stage

MOST_EXACT_REPLICAS = 30
TIMELINE_HZ = 10


@part
def _replayed_kw(timelines_kw: Floats, point: Any, key: np.uint64, replicas: int, time_s: float) -> float:
    """Each replica plays the timeline in a loop, from an offset of its own."""
    length, timeline_kw = point.timeline_length, timelines_kw[point.timeline_start :]
    now = int(time_s * TIMELINE_HZ + 1e-6) % length
    total_kw = 0.0
    for replica in range(replicas):
        at = now + int(uniform(mix(key, replica)) * length)
        total_kw += timeline_kw[at - length if at >= length else at]
    return total_kw


@part
def _exact_itl_s(point: Any, key: np.uint64, replicas: int) -> float:
    total_s = 0.0
    for replica in range(replicas):
        steady = uniform(mix(key, 2 * replica)) < point.steady_weight
        sigma = point.steady_sigma if steady else point.stall_sigma
        scale_s = point.steady_scale_s if steady else point.stall_scale_s
        total_s += scale_s * exp(sigma * normal(mix(key, 2 * replica + 1)))
    return float(point.loc_s + total_s / replicas) if replicas else 0.0


@part
def _serve(fleet: Fleet, state: ReplayState, world: int, d: int, tick_key: np.uint64, time_s: float) -> float:
    """Fill in a deployment's latency and throughput, and give its power."""
    replicas, position = state.replicas[world, d], state.position[world, d]
    lower, root, itl_key = int(position), sqrt(float(replicas)), mix(tick_key, 2 * d + 1)
    power_draw, itl_draw = root * normal(mix(tick_key, 2 * d)), normal(itl_key) / root
    span_error = state._errors[world, d].power_span - 1
    total_kw = total_itl_s = total_tok_s = 0.0
    # Between two rungs, both are drawn with the same luck and then blended.
    for rung in range(lower, lower + 1 + (position > lower)):
        point, weight = fleet.points[d, rung], 1 - abs(position - rung)
        if point.timeline_length:
            offsets_key = mix(mix(np.uint64(state.seeds[world]), OFFSET_STREAM), d)
            power_kw = _replayed_kw(fleet.timelines_kw, point, offsets_key, replicas, time_s)
        else:
            power_kw = replicas * point.power_kw + point.power_std_kw * power_draw
        power_kw += replicas * span_error * (point.power_kw - fleet.points[d, 0].power_kw)
        if replicas > MOST_EXACT_REPLICAS:
            itl_s = point.itl_s + point.itl_std_s * itl_draw
        else:
            itl_s = _exact_itl_s(point, itl_key, replicas)
        total_kw += weight * max(power_kw, 0.0)
        total_itl_s += weight * max(itl_s, 0.0)
        total_tok_s += weight * point.throughput_tok_s
    state.itl_s[world, d], state.throughput_tok_s[world, d] = total_itl_s, replicas * total_tok_s
    return total_kw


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


POWER, POWER_STD, THROUGHPUT = range(3)


def tabulate(deployments: Any, profiles: Any) -> tuple[Floats, None]:
    from g2g_env.datacenter.replay_state import operating_points

    points = operating_points(deployments, profiles)[0]
    return np.stack([points[name] for name in ("power_kw", "power_std_kw", "throughput_tok_s")], -1), None
