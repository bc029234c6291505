"""Runs an agent on an env, or as a controller in a bare simulation."""

from collections.abc import Iterator, Sequence
from copy import deepcopy
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from numpy.typing import ArrayLike

from g2g_env.envs.action import checked_actions
from g2g_env.envs.agent import SIGHTS, Agent, View
from g2g_env.envs.core import Core
from g2g_env.envs.observation import Observer
from g2g_env.envs.reward import Ledger
from g2g_env.envs.settings import EnvSettings
from g2g_env.envs.task import Task
from g2g_env.errors import InputError, unknown
from g2g_env.scenarios import System
from g2g_env.sim import BatchController, Command, Episode, Plant
from g2g_env.sim.arrays import Ints


def agent_names() -> list[str]:
    """The packaged agents."""
    return sorted(
        entry.name.removesuffix(".yaml") for entry in (files("g2g_configs") / "reference").iterdir()
    )


def build_agent(agent: str | Agent, **arguments: Any) -> Agent:
    """A packaged agent by name, such as "ofo", or yours as "module.Class". An agent is returned as it is."""
    if isinstance(agent, Agent):
        return agent
    from hydra.errors import InstantiationException
    from hydra.utils import instantiate
    from omegaconf import OmegaConf

    if agent in agent_names():
        config = OmegaConf.create((files("g2g_configs") / "reference" / f"{agent}.yaml").read_text())
    elif isinstance(agent, str) and "." in agent:
        config = OmegaConf.create({"_target_": agent.replace(":", ".")})
    else:
        raise unknown("agent", agent, [*agent_names(), "your_module.YourAgent"])
    try:
        built = instantiate(config, **arguments, _convert_="all")
    except InstantiationException as error:
        raise InputError(f"agent {agent!r} could not be built: {error.__cause__ or error}") from error
    if not isinstance(built, Agent):
        raise InputError(
            f"agent {agent!r} is a {type(built).__name__}, not a subclass of g2g_env.envs.Agent."
        )
    return built


def _observer_for(agent: Agent, task: Task) -> Observer:
    """An agent gets the observation that it asks for, but its actions must be the env's."""
    if agent.sees not in SIGHTS:
        raise unknown("sees", agent.sees, SIGHTS, type(agent).__name__)
    needed = EnvSettings.of(**{**vars(task.settings), **agent.env_options})
    for name in ("action_mode", "controls"):
        if getattr(needed, name) != getattr(task.settings, name):
            raise InputError(
                f"{type(agent).__name__} needs an env with {name}={getattr(needed, name)!r}, "
                f"but this one has {name}={getattr(task.settings, name)!r}."
            )
    return task.observer_for(needed)


class Driver:
    """Asks an agent for its actions on a core, and resets it whenever a world begins an episode.

    It works on its own copy of the agent, so one agent can drive several envs.
    """

    def __init__(self, agent: str | Agent, core: Core) -> None:
        self.agent, self._core = deepcopy(build_agent(agent)), core
        self._observer = _observer_for(self.agent, core.task)
        self._resets = np.zeros_like(core.resets)
        self._view = View(core.task, self._observer, core.plant, core.episodes, self.agent.sees)
        self.agent.setup(self._view)

    def act(self) -> ArrayLike:
        """The actions (worlds, heads). Call it once a step."""
        core = self._core
        if not core.resets.any():
            raise ResetNeeded("No episode has begun: call the env's reset() before act().")
        begun = np.flatnonzero(core.resets != self._resets)
        if len(begun):
            self._resets[begun] = core.resets[begun]
            self.agent.reset(self._view, begun)
        return self.agent.act(self._observer.observe(core.plant, core.ledger), self._view)

    def get_state(self) -> object:
        """A copy of the agent's memory."""
        return self._copy((self.agent, self._resets))

    def set_state(self, state: Any) -> None:
        self.agent, self._resets = self._copy(state)

    def _copy(self, state: Any) -> Any:
        return deepcopy(state, {id(live): live for live in (self._view, self._core.plant)})


@dataclass
class _Memory:
    agents: dict[int, Agent]
    """By cohort: worlds that began their episodes together."""
    cohort: Ints
    episodes: list[Episode | None]
    begun: list[int]
    ledger: Ledger | None = None


class AgentController(BatchController[Any, Any]):
    """A packaged agent, a trained policy or your own agent as a controller of a `Simulation`, at 1 s.

    An agent acts in all worlds at once, and a controller also acts at a reset. So that this leaves the
    running worlds alone, those that are reset apart from them get their own copy of the agent.
    """

    state: _Memory

    def __init__(self, agent: str | Agent, system: System) -> None:
        self._agent = build_agent(agent)
        self._settings = EnvSettings.of(**{**self._agent.env_options, "system": system})
        self._system = system

    def allocate(self, worlds: int) -> None:
        self.state = _Memory({0: deepcopy(self._agent)}, np.zeros(worlds, np.int64), [None] * worlds, [])
        self._task: Task | None = None

    def reset(self, worlds: Ints, episodes: Sequence[Episode]) -> None:
        self.state.begun = worlds.tolist()
        for world, episode in zip(self.state.begun, episodes, strict=True):
            self.state.episodes[world] = episode

    def step(self, plant: Plant[Any, Any], worlds: Ints) -> Iterator[Command]:
        memory = self.state
        task = self._task = self._task or Task(self._system, self._settings, plant)
        view = View(task, task.observer, plant, memory.episodes, self._agent.sees)
        if memory.ledger is None:
            memory.ledger = task.scorer.ledger(view.worlds)
            memory.agents[0].setup(view)
        if memory.begun:
            task.scorer.open(memory.ledger, plant, worlds, [0] * len(worlds))
            self._begin_cohort(plant, worlds)
            for agent in memory.agents.values():
                agent.reset(view, worlds)
            memory.begun = []
        else:
            task.scorer.tally(memory.ledger, plant, worlds, 1.0)
            task.scorer.settle(memory.ledger, plant, worlds)
        actions = np.zeros((view.worlds, len(task.actions.heads)), np.int64)
        for cohort in set(memory.cohort[worlds].tolist()):
            chosen = memory.agents[cohort].act(task.observer.observe(plant, memory.ledger), view)
            members = memory.cohort == cohort
            actions[members] = checked_actions(chosen, task.actions.heads, actions.shape)[members]
        return task.actions.commands(plant, actions, worlds)

    def _begin_cohort(self, plant: Plant[Any, Any], worlds: Ints) -> None:
        memory = self.state
        old, new = int(memory.cohort[worlds[0]]), max(memory.agents) + 1
        memory.cohort[worlds] = new
        agent = memory.agents[old]
        memory.agents[new] = deepcopy(agent, {id(plant): plant}) if old in memory.cohort else agent
        memory.agents = {cohort: memory.agents[cohort] for cohort in set(memory.cohort.tolist())}
