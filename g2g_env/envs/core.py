"""The batched environment that every adapter is a thin layer on."""

from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from g2g_env.envs.episodes import EpisodeSampler, ScenarioChoice
from g2g_env.envs.metrics import METRICS, episode_metrics, violation_window_s
from g2g_env.envs.observation import Observer
from g2g_env.envs.reward import COST, DEVICES, DIVERGED, REWARD, REWARD_PARTS, RUNNING, TRUNCATED, Ledger
from g2g_env.envs.settings import EnvSettings, require_count
from g2g_env.envs.task import Task, resolve_system
from g2g_env.errors import InputError
from g2g_env.sim import Episode, Scenario
from g2g_env.sim.arrays import Bools, Floats, Ints, Singles
from g2g_env.sim.loop import Snapshot


@dataclass(frozen=True)
class CoreState:
    simulation: Snapshot
    ledger: Ledger
    episodes: list[Episode | None]
    resets: Ints


class Core:
    """Steps many independent worlds at once. Nothing resets by itself.

    `reset` and `step` take the worlds that they are about, as an ascending index array; all by default.
    Actions and results always have a row for every world.
    """

    def __init__(self, settings: EnvSettings, worlds: int = 1) -> None:
        require_count("The number of envs", worlds)
        self.settings = settings
        self.system = resolve_system(settings)
        self.simulation = self.system.simulation(
            deepcopy(settings.controllers),
            grid=settings.grid,
            datacenter=settings.datacenter,
            tick_s=settings.tick_s,
            worlds=worlds,
            threads=settings.threads,
            regulator_controls=settings.regulator_controls,
            storage="storage" in settings.controls or bool(settings.controllers),
        )
        self.worlds, self.plant = self.simulation.worlds, self.simulation.plant
        self.task = Task(self.system, settings, self.plant)
        self.sampler = EpisodeSampler(self.system, settings, self._uncoordinated_window_s)
        self.ledger = self.task.scorer.ledger(worlds)
        self.episodes: list[Episode | None] = [None] * worlds
        self.resets: Ints = np.zeros(worlds, np.int64)
        """The number of each world's episode. No number is given twice, not even after `set_state`."""
        self._begun = self.resets.copy()
        parts = REWARD_PARTS if settings.controls else REWARD_PARTS[:DEVICES]
        self.info_names = (*parts, "cost")
        """The parts of the reward, then the constraint cost."""
        self.metric_names: tuple[str, ...] = METRICS
        self._rows = [*range(len(parts)), COST]
        self._ticks = range(self.plant.clock.tick_s.denominator)
        self._tick_s = float(self.plant.clock.tick_s)

    def reset(
        self, rngs: Sequence[np.random.Generator], worlds: Ints | None = None, scenario: ScenarioChoice = None
    ) -> None:
        """Begin an episode drawn from each world's generator. `rngs` has one for every world."""
        worlds = self.worlds if worlds is None else worlds
        self.begin([self.sampler.draw(rngs[world], scenario) for world in worlds.tolist()], worlds)

    def begin(self, episodes: Sequence[Episode], worlds: Ints | None = None) -> None:
        """Begin these very episodes, one for each of `worlds`."""
        worlds = self.worlds if worlds is None else worlds
        self.ledger.status[worlds] = TRUNCATED  # so that a reset that fails leaves no half-begun episode
        self.simulation.reset(episodes, worlds)
        self.task.scorer.open(self.ledger, self.plant, worlds, [episode.end_s for episode in episodes])
        self._begun[worlds] += 1
        self.resets[worlds] = self._begun[worlds]
        for world, episode in zip(worlds.tolist(), episodes, strict=True):
            self.episodes[world] = episode

    def step(self, actions: ArrayLike, worlds: Ints | None = None) -> int:
        """Take `actions` (all worlds, heads) and advance 1 s. Returns how many episodes have ended."""
        simulation, plant, task, ledger = self.simulation, self.plant, self.task, self.ledger
        if worlds is None:
            worlds = self.worlds
        before = [control.observe(plant) for control in task.controls] if task.controls else None
        for command in task.actions.commands(plant, actions, worlds):
            simulation.send(command, worlds, "agent")
        for _ in self._ticks:
            simulation.tick(worlds)
            task.scorer.tally(ledger, plant, worlds, self._tick_s)
        if before:
            costs = [control.cost(plant, seen) for control, seen in zip(task.controls, before, strict=True)]
            ledger.by_site[worlds, :, DEVICES] = -np.sum(costs, axis=0)[worlds]
        return task.scorer.settle(ledger, plant, worlds)

    def observe(self, observer: Observer | None = None) -> Singles:
        """A fresh array (worlds, entries), in the task's own layout or in another."""
        return (observer or self.task.observer).observe(self.plant, self.ledger)

    @property
    def reward(self) -> Floats:
        """(worlds,), of the last step."""
        return np.array(self.ledger.outcome[REWARD])

    def outcome(self) -> Floats:
        """A fresh array (1 + info names, worlds) of the last step: the reward, then each of `info_names`."""
        return np.array(self.ledger.outcome[[REWARD, *self._rows]])

    def site_outcome(self) -> Floats:
        """Like `outcome`, but (1 + info names, worlds, sites): each site's own share."""
        return np.moveaxis(self.ledger.by_site[..., [REWARD, *self._rows]], -1, 0)

    @property
    def running(self) -> Bools:
        """(worlds,): whether an episode has begun and not yet ended."""
        return np.equal(self.ledger.status, RUNNING)

    @property
    def diverged(self) -> Bools:
        """(worlds,): whether the episode was ended by a power flow that failed."""
        return np.equal(self.ledger.status, DIVERGED)

    def metrics(self) -> dict[str, Floats]:
        """Each metric (worlds,) of the episodes so far."""
        return episode_metrics(self.ledger)

    def hold(self) -> Ints:
        """The actions that change nothing."""
        rung = self.plant.datacenter.state.rung
        return self.task.actions.toward(rung, rung)

    def get_state(self) -> CoreState:
        return CoreState(
            self.simulation.get_state(), deepcopy(self.ledger), list(self.episodes), self.resets.copy()
        )

    def set_state(self, state: CoreState) -> None:
        if not isinstance(state, CoreState):
            raise InputError(f"set_state takes what get_state returned; got a {type(state).__name__}.")
        self.simulation.set_state(state.simulation)
        self.ledger, self.resets = deepcopy(state.ledger), state.resets.copy()
        self._begun = np.maximum(self._begun, self.resets)
        self.episodes[:] = state.episodes  # in place, since agents' views share the list

    def close(self) -> None:
        self.simulation.close()

    def _uncoordinated_window_s(self, scenario: Scenario) -> tuple[int, int] | None:
        core = Core(replace(self.settings, system=self.system, workloads=None, episode="full", scenarios=()))
        core.begin([Episode.whole(scenario)])
        while not core.step(core.hold()):
            pass
        core.close()
        return violation_window_s(core.ledger, 0)
