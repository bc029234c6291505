"""The tables and the state of the replayed datacenters."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass

import numpy as np

from g2g_env.datacenter.profile import LatencyMixture, Profile
from g2g_env.sim import DatacenterState, Deployment, Site
from g2g_env.sim.arrays import Floats, Ints, Records, record
from g2g_env.sim.series import SeriesTable
from g2g_env.sim.structs import Struct

POINT = record(
    power_kw=float, power_std_kw=float, throughput_tok_s=float, itl_s=float, itl_std_s=float,
    timeline_start=np.int64, timeline_length=np.int64, **dict.fromkeys(LatencyMixture.__annotations__, float),
)  # fmt: skip
"""One replica at one rung."""
SITE = record(base_kw=float, gpus=np.int64, first=np.uint32, end=np.uint32)
"""Its deployments are those from `first` to before `end`."""
JOB = record(site=np.int64, start_s=float, end_s=float, peak_kw=float, period_s=float)
"""A training job with the synthetic shape."""
ERROR = record(output_tokens=float, power_span=float)
"""A `ModelError`."""


@dataclass
class Fleet(Struct):
    """What never changes."""

    sites: Records
    site_of: Ints
    gpus_per_replica: Ints
    points: Records
    """(deployments, rungs)."""
    timelines_kw: Floats
    """All timelines, end to end."""

    @classmethod
    def of(
        cls, sites: Sequence[Site], deployments: Sequence[Deployment], profiles: Sequence[Profile]
    ) -> "Fleet":
        site_of = np.array([[site.name for site in sites].index(d.site) for d in deployments], np.int64)
        edges = np.searchsorted(site_of, np.arange(len(sites) + 1))
        return cls(
            np.array([(site.base_kw, site.gpus, *edges[i : i + 2]) for i, site in enumerate(sites)], SITE),
            site_of,
            np.array([deployment.gpus_per_replica for deployment in deployments], np.int64),
            *operating_points(deployments, profiles),
        )


@dataclass
class ReplayState(DatacenterState):
    seeds: Ints
    series: SeriesTable
    """Each deployment's replicas, then each site's traced training power."""
    jobs: Records
    """(worlds, jobs)."""
    scheduled: Ints
    """(worlds, deployments): the scenario's replicas."""
    added: Ints
    """(worlds, deployments): what commands have added to them, or taken away."""
    position: Floats
    """(worlds, deployments): where on its ladder a deployment runs; above its rung while it drains."""
    _errors: Records
    """(worlds, deployments). No telemetry would show them."""


def operating_points(
    deployments: Sequence[Deployment], profiles: Sequence[Profile]
) -> tuple[Records, Floats]:
    """`POINT`s (deployments, rungs), zero above a short ladder, and all timelines end to end in kW."""
    points = np.zeros((len(deployments), max(len(d.ladder) for d in deployments)), POINT)
    timelines_kw, start = [np.empty(0)], 0
    for position, (deployment, profile) in enumerate(zip(deployments, profiles, strict=True)):
        for rung, batch_size in enumerate(deployment.ladder):
            point = profile.at(batch_size)
            timelines_kw.append(np.empty(0) if point.timeline_w is None else point.timeline_w / 1000)
            points[position, rung] = (
                *(point.power_w / 1000, point.power_std_w / 1000, point.throughput_tok_s),
                *(point.latency.mean_s, point.latency.std_s, start, len(timelines_kw[-1])),
                *asdict(point.latency).values(),
            )
            start += len(timelines_kw[-1])
    return points, np.concatenate(timelines_kw)
