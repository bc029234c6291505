"""The packaged datacenter backend: it replays measured profiles."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from g2g_env.datacenter.profile import Profile
from g2g_env.datacenter.replay_kernel import replay, tabulate
from g2g_env.datacenter.training import traced_kw
from g2g_env.errors import InputError
from g2g_env.sim import (
    Clock,
    Command,
    DatacenterBackend,
    DatacenterState,
    Deployment,
    Episode,
    ScaleReplicas,
    Scenario,
    Series,
    SetBatchSize,
    ShiftReplicas,
    Site,
)
from g2g_env.sim.arrays import Floats, Ints
from g2g_env.sim.clock import Period
from g2g_env.sim.commands import index_of, merged
from g2g_env.sim.series import PackedSeries, SeriesTable


@dataclass
class ReplayState(DatacenterState):
    seeds: Ints
    series: SeriesTable
    jobs: Floats
    """(worlds, jobs, 4): site, start, end and peak kW of the jobs with the synthetic shape."""
    scheduled: Ints
    """(worlds, deployments): the scenario's replicas."""
    added: Ints
    """(worlds, deployments): what commands have added to them, or taken away."""


class ReplayDatacenter(DatacenterBackend):
    """Sites whose replicas draw the power, and show the latency, measured for their batch size.

    `profiles` has one entry per deployment, and the deployments are listed site by site.
    """

    accepts = (SetBatchSize, ScaleReplicas, ShiftReplicas)
    state: ReplayState

    def __init__(
        self,
        sites: Sequence[Site],
        deployments: Sequence[Deployment],
        profiles: Sequence[Profile],
        *,
        period_s: Period = 1,
    ) -> None:
        super().__init__(sites, deployments, period_s=period_s)
        if (np.diff(self.site_of) < 0).any():
            raise InputError("List the deployments site by site, in the order of the sites.")
        self.profiles = tuple(profiles)
        self._points, self._timelines_kw = tabulate(deployments, profiles)
        self._gpus_per_replica = np.array([d.gpus_per_replica for d in deployments], np.int64)
        edges = np.searchsorted(self.site_of, np.arange(len(sites) + 1))
        self._sites = np.array(
            [(site.base_kw, site.gpus, *edges[i : i + 2]) for i, site in enumerate(sites)], np.float64
        )

    def allocate(self, worlds: int) -> None:
        super().allocate(worlds)
        self.state = ReplayState(
            **vars(self.state),
            seeds=np.zeros(worlds, np.int64),
            series=SeriesTable(worlds, len(self.deployments) + len(self.sites)),
            jobs=np.zeros((worlds, 1, 4)),
            scheduled=np.zeros_like(self.state.replicas),
            added=np.zeros_like(self.state.replicas),
        )

    def reset(self, worlds: Ints, episodes: Sequence[Episode]) -> None:
        super().reset(worlds, episodes)
        state, key = self.state, ("replay", self._layout_key)
        state.seeds[worlds] = [episode.seed for episode in episodes]
        state.added[worlds] = 0
        state.jobs[worlds] = 0
        for world, episode in zip(worlds.tolist(), episodes, strict=True):
            series, jobs = episode.scenario.prepared(key, self._prepare)
            state.series.load(world, series)
            if len(jobs) > state.jobs.shape[1]:
                state.jobs = np.pad(state.jobs, ((0, 0), (0, len(jobs) - state.jobs.shape[1]), (0, 0)))
            if len(jobs):
                state.jobs[world, : len(jobs)] = jobs

    def step(self, clock: Clock, worlds: Ints) -> None:
        s = self.state
        replay.on(self.threads)(
            worlds, clock.time_s, self._sites, self._gpus_per_replica, self._points, self._timelines_kw,
            s.seeds, s.series.knots, s.series.cursor, s.jobs, s.rung, s.added,
            s.scheduled, s.replicas, s.itl_s, s.throughput_tok_s, s.power_kw,
        )  # fmt: skip

    def apply(self, command: Command, worlds: Ints) -> None:
        if isinstance(command, ScaleReplicas):
            none = np.zeros((len(worlds), len(self.deployments)))
            by = merged(none, command.by, command.deployment, self.deployment_names, "deployment", whole=True)
            self._scale(worlds, by)
        elif isinstance(command, ShiftReplicas):
            self._shift(command, worlds)
        else:
            super().apply(command, worlds)

    def replica_series(self, scenario: Scenario) -> list[Series]:
        """Each deployment's replicas under a scenario, checked against the sites' GPUs."""
        where = f"{scenario.name}: replicas"
        given = self.by_deployment(scenario.replicas, where)
        series = [Series.of(given.get(i, d.replicas)) for i, d in enumerate(self.deployments)]
        for deployment, counts in zip(self.deployments, series, strict=True):
            if counts.values.min() < 0:
                raise InputError(f"{where}.{deployment.site}.{deployment.model}: a count is negative.")
        for position, site in enumerate(self.sites):
            served = np.flatnonzero(self.site_of == position)
            times_s = np.concatenate([[0.0], *(series[d].times_s for d in served)])
            gpus = sum((series[d](times_s) * self._gpus_per_replica[d] for d in served), 0 * times_s)
            if gpus.max() > site.gpus + 1e-6:
                raise InputError(
                    f"{where}.{site.name}: at {times_s[gpus.argmax()]:g} s the replicas need "
                    f"{gpus.max():g} GPUs, but the site has {site.gpus}."
                )
        return series

    def _prepare(self, scenario: Scenario) -> tuple[PackedSeries, Floats]:
        jobs = [(self.site_index(job.site, f"{scenario.name}: training"), job) for job in scenario.training]
        traces = [traced_kw([job for at, job in jobs if at == site]) for site in range(len(self.sites))]
        synthetic = [(at, job.start_s, job.end_s, job.peak_kw) for at, job in jobs if job.shape is None]
        return PackedSeries.of(self.replica_series(scenario) + traces), np.reshape(synthetic, (-1, 4))

    def _wanted(self, worlds: Ints) -> Ints:
        return np.asarray(np.maximum(self.state.scheduled[worlds] + self.state.added[worlds], 0))

    def _room(self, wanted: Ints, deployment: int) -> Ints:
        """(worlds,): how many more replicas of a deployment its site has GPUs for."""
        site = self.site_of[deployment]
        free_gpus = self.sites[site].gpus - wanted @ (self._gpus_per_replica * (self.site_of == site))
        return np.asarray(np.maximum(free_gpus // self._gpus_per_replica[deployment], 0))

    def _scale(self, worlds: Ints, by: Floats) -> None:
        before = self._wanted(worlds)
        # Stops come first, since they free GPUs for the starts.
        wanted = np.maximum(before + np.minimum(by, 0), 0).astype(np.int64)
        for deployment in np.flatnonzero((by > 0).any(axis=0)).tolist():
            starts = np.clip(by[:, deployment], 0, self._room(wanted, deployment))
            wanted[:, deployment] += starts.astype(np.int64)
        self._commit(worlds, before, wanted)

    def _shift(self, command: ShiftReplicas, worlds: Ints) -> None:
        source, target = (
            index_of(f"{site}/{command.model}", self.deployment_names, "deployment")
            for site in (command.from_site, command.to_site)
        )
        count = merged(np.zeros((len(worlds), 1)), command.count, 0, ["count"], "replica", whole=True)[:, 0]
        if source == target or (count < 0).any():
            raise InputError(f"{command!r} needs two different sites and a count that is not negative.")
        before = self._wanted(worlds)
        wanted = before.copy()
        moved = np.minimum(count, np.minimum(wanted[:, source], self._room(wanted, target))).astype(np.int64)
        wanted[:, source] -= moved
        wanted[:, target] += moved
        self._commit(worlds, before, wanted)

    def _commit(self, worlds: Ints, before: Ints, wanted: Ints) -> None:
        state = self.state
        state.added[worlds] = np.where(
            wanted == before, state.added[worlds], wanted - state.scheduled[worlds]
        )
