"""What the oracle and MPC share: the best rungs for an outlook, under the system's own models."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from g2g_env.datacenter.replay_kernel import POWER, POWER_STD, THROUGHPUT, tabulate
from g2g_env.envs.reward import LOG2_BATCH, MOST_REPLICAS, SITE, TOP_TOK_S, deployment_table
from g2g_env.scenarios import System
from g2g_env.sim.arrays import Floats, Ints, Singles

from .lateness import expected_lateness
from .penalty import expected_rewards
from .search import best_path

MOST_STATES = 20_000
"""Ladders with more joint settings than this are planned in groups, one group at a time."""
ANY_RUNGS = 1000
"""A `reach` or `leeway` that sets no limit."""

Probe = Callable[[Floats], Floats]
"""The voltages (cases, nodes) at the ports' powers (cases, ports)."""

# Slopes are taken over about a rung of power, which also keeps the solver's tolerance out of them.
_NUDGE_SHARE, _LEAST_NUDGE_KW = 0.2, 5.0
_VOLTAGES_AT_ONCE = 200_000
_MOST_TABULATED_REPLICAS = 10_000
_COLLAPSED_PU, _COLLAPSE_PER_NUDGE_PU = 0.5, -0.005


@dataclass(frozen=True)
class Outlook:
    """What a planner expects in consecutive blocks of time. The first axis is the block."""

    seconds: Floats
    replicas: Floats
    """(blocks, deployments)."""
    service: Floats
    """(blocks, deployments, rungs): the reward per second for throughput and latency."""
    ports_kw: Floats
    """(blocks, ports): all power but the deployments'. The sites' ports come first."""
    variance_kw2: Floats
    """(blocks, sites): the variance of that power."""

    def merged(self, starts: Ints) -> Self:
        """Single seconds joined in blocks that begin at `starts`. Change within one counts as noise."""
        seconds = np.diff(starts, append=len(self.seconds)).astype(np.float64)

        def mean(values: Floats) -> Floats:
            return np.ascontiguousarray((np.add.reduceat(values, starts).T / seconds).T)

        sites_kw = self.ports_kw[:, : self.variance_kw2.shape[1]]
        variance_kw2 = mean(self.variance_kw2) + np.maximum(mean(sites_kw**2) - mean(sites_kw) ** 2, 0)
        return type(self)(seconds, mean(self.replicas), mean(self.service), mean(self.ports_kw), variance_kw2)


class Planner:
    """A system's deployments and reward as tables. It never changes, so copies of an agent share it."""

    def __init__(self, system: System) -> None:
        table, (points, _) = deployment_table(system), tabulate(system.deployments, system.profiles)
        self.weights = weights = system.reward
        self.top_rung: Ints = np.array([len(d.ladder) - 1 for d in system.deployments], np.int64)
        self.joint = len(_groups(self.top_rung + 1, 0)) == 1
        """Whether all deployments are planned together."""
        self.membership: Floats = np.equal.outer(np.arange(len(system.sites)), table[:, SITE]) * 1.0
        """(sites, deployments): 1 where a deployment is at a site."""
        self._each = np.arange(len(table))
        self._nodes = len(system.node_names)
        self._height = weights.switching * table[:, LOG2_BATCH:]
        self._power_kw, self._variance_kw2 = points[..., POWER], points[..., POWER_STD] ** 2
        self._most = most = min(int(table[:, MOST_REPLICAS].max()), _MOST_TABULATED_REPLICAS)
        self._service = np.zeros((len(table), most + 1, points.shape[1]))
        swing_kw = np.zeros(len(table))
        for d, (deployment, profile) in enumerate(zip(system.deployments, system.profiles, strict=True)):
            self._service[d, 1:] = weights.throughput * points[d, :, THROUGHPUT] / table[d, TOP_TOK_S]
            for rung, batch_size in enumerate(deployment.ladder):
                lateness = expected_lateness(profile.at(batch_size).latency, deployment.itl_target_s, most)
                self._service[d, :, rung] -= weights.latency * lateness
            swing_kw[d] = deployment.replicas * np.ptp(self._power_kw[d, : len(deployment.ladder)])
        self.swing_kw: Floats = self.membership @ swing_kw
        """(sites,): how far the batch sizes can move each site's power, at the system's replica counts."""
        self._nudge_kw = np.maximum(_NUDGE_SHARE * self.swing_kw, _LEAST_NUDGE_KW)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def service(self, replicas: Ints) -> Floats:
        """(..., deployments, rungs): the expected reward per second of `replicas` (..., deployments)."""
        return self._service[self._each, np.minimum(replicas, self._most)]

    def inference_kw(self, replicas: Floats | Ints, rung: Ints) -> Floats:
        """(..., sites): the mean power of `replicas` at `rung`, both (..., deployments)."""
        return np.asarray((replicas * self._power_kw[self._each, rung]) @ self.membership.T)

    def inference_variance_kw2(self, replicas: Floats | Ints, rung: Ints) -> Floats:
        """(..., sites): the variance of that power."""
        return np.asarray((replicas * self._variance_kw2[self._each, rung]) @ self.membership.T)

    def improve(
        self, outlook: Outlook, probe: Probe, start: Ints, plan: Ints, reach: int, leeway: int, turn: int = 0
    ) -> Ints:
        """The best rungs (blocks, deployments) from `start`, with the voltages linearised about `plan`.

        A deployment moves at most `reach` rungs a block, and at most `leeway` rungs beyond those that it
        has in `plan`. If groups are needed, `turn` varies who is grouped with whom.
        """
        low = np.maximum(np.minimum(plan.min(axis=0), start) - leeway, 0)
        sizes = np.minimum(np.maximum(plan.max(axis=0), start) + leeway, self.top_rung) - low + 1
        plan = plan.copy()
        for group in _groups(sizes, turn):
            rungs = np.minimum(low[group, None] + np.arange(sizes[group].max()), self.top_rung[group, None])
            rewards = self._rewards(outlook, probe, plan, group, rungs, sizes[group])
            height = self._height[group[:, None], rungs]
            plan[:, group] = low[group] + best_path(
                rewards, sizes[group], height, (start - low)[group], reach
            )
        return plan

    def _rewards(
        self, outlook: Outlook, probe: Probe, plan: Ints, group: Ints, rungs: Ints, sizes: Ints
    ) -> Singles:
        """(blocks, states) for the `rungs` (group, rungs) of a group, while all others follow `plan`."""
        sites, choices = len(self.membership), (group[:, None], rungs)
        ports_kw = outlook.ports_kw.copy()
        ports_kw[:, :sites] += self.inference_kw(outlook.replicas, plan)
        variance_kw2 = outlook.variance_kw2 + self.inference_variance_kw2(outlook.replicas, plan)
        change_kw = self._power_kw[choices] - self._power_kw[group, plan[:, group]][:, :, None]
        change_kw = np.ascontiguousarray(change_kw * outlook.replicas[:, group, None])
        service = np.ascontiguousarray(outlook.service[:, group[:, None], rungs])
        membership = np.ascontiguousarray(self.membership[:, group])
        rewards = np.empty((len(plan), sizes.prod()), np.float32)
        at_once = max(_VOLTAGES_AT_ONCE // ((sites + 1) * self._nodes), 1)
        for first in range(0, len(plan), at_once):
            part = slice(first, first + at_once)
            expected_rewards(
                sizes, membership, outlook.seconds[part], service[part], change_kw[part],
                *self._linearise(probe, ports_kw[part]), variance_kw2[part], float(self.weights.voltage),
                rewards[part],
            )  # fmt: skip
        return rewards

    def _linearise(self, probe: Probe, ports_kw: Floats) -> tuple[Floats, Floats]:
        """The voltages (blocks, nodes) at `ports_kw`, and their slopes (blocks, sites, nodes) in pu/kW."""
        (blocks, ports), sites = ports_kw.shape, len(self.membership)
        cases_kw = np.repeat(ports_kw[:, None], sites + 1, axis=1)
        cases_kw[:, 1:, :sites] -= np.diag(self._nudge_kw)
        probed = probe(cases_kw.reshape(-1, ports)).reshape(blocks, sites + 1, -1)
        voltages_pu, per_nudge_pu = probed[:, 0].copy(), probed[:, :1] - probed[:, 1:]
        # A power flow that fails counts as a collapse, which less power at any site would ease.
        failed = np.isnan(probed[:, :, 0]).any(axis=1)
        voltages_pu[failed], per_nudge_pu[failed] = _COLLAPSED_PU, _COLLAPSE_PER_NUDGE_PU
        return voltages_pu, per_nudge_pu / self._nudge_kw[:, None]


def _groups(sizes: Ints, turn: int) -> list[Ints]:
    """The deployments, in groups of at most `MOST_STATES` joint settings."""
    groups: list[list[int]] = [[]]
    states = 1
    for position in range(len(sizes)):
        deployment = (position + 2 * turn) % len(sizes)
        if groups[-1] and states * sizes[deployment] > MOST_STATES:
            groups.append([])
            states = 1
        groups[-1].append(deployment)
        states *= int(sizes[deployment])
    return [np.array(sorted(group), np.int64) for group in groups]
