"""One tick of the replayed datacenters, compiled."""

from collections.abc import Sequence
from math import exp, sqrt

import numpy as np

from g2g_env.datacenter.profile import Profile
from g2g_env.datacenter.training import synthetic_share
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.jit import Threaded, in_place, prange
from g2g_env.sim.layout import Deployment
from g2g_env.sim.noise import mix, normal, uniform
from g2g_env.sim.series import value_at

MOST_EXACT_REPLICAS = 30
TIMELINE_HZ = 10

# The columns of the tables of operating points, sites and jobs.
(POWER, POWER_STD, THROUGHPUT, ITL, ITL_STD, LOC, STEADY, STEADY_SIGMA, STEADY_SCALE) = range(9)
(STALL_SIGMA, STALL_SCALE, TIMELINE_START, TIMELINE_LENGTH) = range(9, 13)
BASE_KW, GPUS, FIRST_DEPLOYMENT, END_DEPLOYMENT = range(4)
JOB_SITE, JOB_START, JOB_END, JOB_PEAK = range(4)

# Negative counters name the streams that do not depend on the tick.
_OFFSET_STREAM, _JOB_STREAM = -2, -3


def tabulate(deployments: Sequence[Deployment], profiles: Sequence[Profile]) -> tuple[Floats, Floats]:
    """One replica's figures (deployments, rungs, columns), and all timelines end to end in kW."""
    points = np.zeros((len(deployments), max(len(d.ladder) for d in deployments), TIMELINE_LENGTH + 1))
    timelines_kw, start = [np.empty(0)], 0
    for position, (deployment, profile) in enumerate(zip(deployments, profiles, strict=True)):
        for rung, batch_size in enumerate(deployment.ladder):
            point = profile.at(batch_size)
            itl = point.latency
            timelines_kw.append(np.empty(0) if point.timeline_w is None else point.timeline_w / 1000)
            points[position, rung] = (
                *(point.power_w / 1000, point.power_std_w / 1000, point.throughput_tok_s),
                *(itl.mean_s, itl.std_s, itl.loc_s, itl.steady_weight, itl.steady_sigma, itl.steady_scale_s),
                *(itl.stall_sigma, itl.stall_scale_s, start, len(timelines_kw[-1])),
            )
            start += len(timelines_kw[-1])
    return points, np.concatenate(timelines_kw)


@in_place
def _replayed_kw(timeline_kw: Floats, key: np.uint64, replicas: int, time_s: float) -> float:
    """Each replica plays the timeline in a loop, from an offset of its own."""
    length = len(timeline_kw)
    now = int(time_s * TIMELINE_HZ + 1e-6) % length
    total_kw = 0.0
    for replica in range(replicas):
        at = now + int(uniform(mix(key, replica)) * length)
        total_kw += timeline_kw[at - length if at >= length else at]
    return total_kw


@in_place
def _mean_itl_s(points: Floats, deployment: int, rung: int, key: np.uint64, replicas: int) -> float:
    if replicas > MOST_EXACT_REPLICAS:
        spread_s = points[deployment, rung, ITL_STD] / sqrt(float(replicas))
        return float(max(points[deployment, rung, ITL] + spread_s * normal(key), 0.0))
    total_s = 0.0
    for replica in range(replicas):
        steady = uniform(mix(key, 2 * replica)) < points[deployment, rung, STEADY]
        sigma = points[deployment, rung, STEADY_SIGMA if steady else STALL_SIGMA]
        scale_s = points[deployment, rung, STEADY_SCALE if steady else STALL_SCALE]
        total_s += scale_s * exp(sigma * normal(mix(key, 2 * replica + 1)))
    return float(max(points[deployment, rung, LOC] + total_s / replicas, 0.0)) if replicas else 0.0


@in_place
def _evict(replicas: Ints, scheduled: Ints, gpus_per_replica: Ints, excess_gpus: int) -> None:
    """Fit a site's replicas into its GPUs. Those that commands added go first."""
    for added_only in (True, False):
        for deployment in range(len(replicas)):
            floor = scheduled[deployment] if added_only else 0
            while excess_gpus > 0 and replicas[deployment] > floor:
                replicas[deployment] -= 1
                excess_gpus -= gpus_per_replica[deployment]


@Threaded.in_place
def replay(
    worlds: Ints,
    time_s: Floats,
    sites: Floats,
    gpus_per_replica: Ints,
    points: Floats,
    timelines_kw: Floats,
    seeds: Ints,
    knots: Floats,
    cursor: Floats,
    jobs: Floats,
    rung: Ints,
    added: Ints,
    scheduled: Ints,
    replicas: Ints,
    itl_s: Floats,
    throughput_tok_s: Floats,
    power_kw: Floats,
) -> None:
    """The series are each deployment's replicas, then each site's traced training power."""
    deployments = len(gpus_per_replica)
    for row in prange(len(worlds)):
        world = worlds[row]
        now_s, seed = time_s[world], np.uint64(seeds[world])
        tick_key = mix(seed, int(now_s * 1e6 + 0.5))
        for site in range(len(sites)):
            first, end = int(sites[site, FIRST_DEPLOYMENT]), int(sites[site, END_DEPLOYMENT])
            excess_gpus = -int(sites[site, GPUS])
            for d in range(first, end):
                scheduled[world, d] = int(value_at(knots, cursor, world, d, now_s) + 0.5)
                replicas[world, d] = max(scheduled[world, d] + added[world, d], 0)
                excess_gpus += replicas[world, d] * gpus_per_replica[d]
            if excess_gpus > 0:
                _evict(
                    replicas[world, first:end],
                    scheduled[world, first:end],
                    gpus_per_replica[first:end],
                    excess_gpus,
                )

            site_kw = sites[site, BASE_KW] + value_at(knots, cursor, world, deployments + site, now_s)
            for d in range(first, end):
                count, r = replicas[world, d], rung[world, d]
                start, length = int(points[d, r, TIMELINE_START]), int(points[d, r, TIMELINE_LENGTH])
                if length:
                    offsets_key = mix(mix(seed, _OFFSET_STREAM), d)
                    site_kw += _replayed_kw(timelines_kw[start : start + length], offsets_key, count, now_s)
                else:
                    spread_kw = points[d, r, POWER_STD] * sqrt(float(count))
                    site_kw += max(
                        count * points[d, r, POWER] + spread_kw * normal(mix(tick_key, 2 * d)), 0.0
                    )
                itl_s[world, d] = _mean_itl_s(points, d, r, mix(tick_key, 2 * d + 1), count)
                throughput_tok_s[world, d] = count * points[d, r, THROUGHPUT]
            power_kw[world, site] = site_kw

        for job in range(jobs.shape[1]):
            if jobs[world, job, JOB_START] <= now_s < jobs[world, job, JOB_END]:
                job_key, noise_key = mix(mix(seed, _JOB_STREAM), job), mix(tick_key, 2 * deployments + job)
                share = synthetic_share(job_key, noise_key, now_s - jobs[world, job, JOB_START])
                power_kw[world, int(jobs[world, job, JOB_SITE])] += share * jobs[world, job, JOB_PEAK]
