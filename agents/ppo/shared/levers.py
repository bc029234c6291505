"""What a system's description says about each deployment's rungs, before any episode has begun."""

import warnings
from contextlib import closing
from typing import NamedTuple

import numpy as np

from g2g_env.datacenter.queueing import output_tokens_of, reference_tok_s, slots_of
from g2g_env.envs.ladders import Ladders
from g2g_env.errors import InputError
from g2g_env.scenarios import Scenario, System
from g2g_env.sim import Episode
from g2g_env.sim.arrays import Floats, Ints

from ...planning.lateness import expected_lateness

LOW, HIGH = 0, 1
VOLTAGE, SWITCHING, REACH_PU = range(3)
"""The reach is how far all batch sizes together can move a voltage: the yardstick of the features."""
_NUDGE, _LEAST_REACH_PU = 0.1, 1e-4


class Levers(NamedTuple):
    """Rewards are in units of `reward_unit`. A short ladder repeats its top."""

    site: Ints
    top: Ints
    """(deployments,): the highest rung."""
    position: Floats
    """(deployments, rungs), as the observation gives it."""
    power_mw: Floats
    """(deployments, rungs), of as many replicas as the site has room for."""
    service: Floats
    """(deployments, rungs): a second's reward for throughput, less that for the expected lateness."""
    slots: Floats
    """(deployments, rungs): the running requests, over those at the top rung."""
    capacity: Floats
    """(deployments, rungs): the most demand that is served."""
    drain_s: Floats
    """(deployments, rungs): the mean life of a request; 0 without queues."""
    base_mw: Floats
    """(sites,)."""
    drop_pu_per_mw: Floats
    """(2, zones, sites): how far a site's power lowers a zone's lowest node, and its highest."""
    weights: Floats
    """The reward's weights of `VOLTAGE` and `SWITCHING`, and the `REACH_PU`."""


def reward_unit(system: System) -> float:
    """About what a switch costs, or a few seconds' tokens where switching is nearly free."""
    return max(system.reward.switching, 4 * system.reward.throughput) or 1.0


def levers_of(system: System, *, by_tokens: bool = False) -> Levers:
    """With `by_tokens`, a deployment's throughput counts by its tokens, and not as much as any other's."""
    ladders, unit, reward = Ladders.of(system), reward_unit(system), system.reward
    power_mw, share, lateness, slots, capacity, drain_s = np.zeros((6, *ladders.position.shape))
    for d, (deployment, profile) in enumerate(zip(system.deployments, system.profiles, strict=True)):
        spare = ladders.position.shape[1] - len(deployment.ladder)
        ladder, replicas = deployment.ladder + deployment.ladder[-1:] * spare, max(deployment.replicas, 1)
        points = [profile.at(batch_size) for batch_size in ladder]
        tok_s = np.array([point.throughput_tok_s for point in points])
        power_mw[d] = [point.power_w * ladders.deployments["most_replicas"][d] / 1e6 for point in points]
        share[d], capacity[d] = tok_s / tok_s[-1], tok_s / reference_tok_s(profile)
        lateness[d] = [expected_lateness(p.latency, deployment.itl_target_s, replicas)[-1] for p in points]
        running = slots_of(profile, ladder)
        slots[d] = running / running[-1]
        if system.serving == "queue":
            drain_s[d] = running * output_tokens_of(profile) / tok_s
    if by_tokens:
        tok_s = top_tok_s(system)
        share *= (tok_s / tok_s.mean())[:, None]
    site, drops = np.array(ladders.deployments["site"]), _drops_pu_per_mw(system)
    filled = [max(d.replicas, 1) for d in system.deployments] / ladders.deployments["most_replicas"]
    reach_pu = max((drops[..., site] @ (filled * np.ptp(power_mw, axis=1))).max(), _LEAST_REACH_PU)
    return Levers(
        site,
        np.array([len(deployment.ladder) - 1 for deployment in system.deployments], np.int64),
        ladders.position,
        power_mw,
        (reward.throughput * share - reward.latency * lateness) / unit,
        slots,
        capacity,
        drain_s,
        np.array([site.base_kw / 1e3 for site in system.sites]),
        drops,
        np.array([reward.voltage / unit, reward.switching / unit, reach_pu]),
    )


def top_tok_s(system: System) -> Floats:
    """(deployments,): the throughput of the nominal replicas at the top rung."""
    replicas = [max(deployment.replicas, 1) for deployment in system.deployments]
    return np.asarray(Ladders.of(system).deployments["top_tok_s"] * replicas)


def _drops_pu_per_mw(system: System) -> Floats:
    """By finite differences on the bare system, at the sites' nominal power and at their base load."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the env has said so already if the feeder needs OpenDSS
        simulation = system.simulation()
    sites = len(system.sites)
    with closing(simulation):
        simulation.reset([Episode.whole(Scenario(duration_s=1))])
        nominal_kw = np.array(simulation.plant.power_kw[0])
        light_kw = np.concatenate([[site.base_kw for site in system.sites], nominal_kw[sites:]])
        nudges_kw = np.maximum(_NUDGE * nominal_kw[:sites], 1.0)
        steps_kw = np.vstack([np.zeros(len(nominal_kw)), nudges_kw[:, None] * np.eye(sites, len(nominal_kw))])
        heavy, light = (
            np.array(simulation.plant.grid.probe(0, kw - steps_kw)) for kw in (nominal_kw, light_kw)
        )
    if not np.isfinite(light).all():
        raise InputError(f"{system.name}: the power flow fails with the sites at their base load.")
    drops, edges = np.zeros((2, sites, sites)), np.cumsum([0, *map(len, system.zones)])
    for side, probed in ((LOW, heavy if np.isfinite(heavy).all() else light), (HIGH, light)):
        for zone in np.flatnonzero(np.diff(edges)):
            own = probed[:, edges[zone] : edges[zone + 1]]
            node = own[0].argmin() if side == LOW else own[0].argmax()
            drops[side, zone] = 1e3 * (own[1:, node] - own[0, node]) / nudges_kw
    return drops
