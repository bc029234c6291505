"""The PettingZoo env: one agent per datacenter."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from numpy.typing import ArrayLike
from pettingzoo import AECEnv, ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec

from g2g_env.envs.action import checked_actions
from g2g_env.envs.agent import Agent
from g2g_env.envs.base import RENDER_FPS, RENDER_MODES, CoreAdapter, reset_options
from g2g_env.envs.controls import Head
from g2g_env.envs.driver import Driver
from g2g_env.envs.episodes import world_rngs
from g2g_env.envs.padding import PADDING, site_columns
from g2g_env.envs.settings import EnvSettings
from g2g_env.errors import InputError, unknown
from g2g_env.sim.arrays import Bools, Ints, Singles

REWARD_MODES = ("shared", "local")

Infos = dict[str, dict[str, Any]]
Step = tuple[dict[str, Singles], dict[str, float], dict[str, bool], dict[str, bool], Infos]


class G2GParallelEnv(CoreAdapter, ParallelEnv[str, Singles, Ints]):
    """Each datacenter is an agent, `dc_0`, `dc_1` and so on, that acts on its own deployments.

    It takes the options of `G2GEnv`, and these:

    - `observation`: "local" (default) is the site's own zone and deployments; "global" is everything.
    - `reward_mode`: "shared" (default), or "local" for the site's own zone and service terms. The local
      rewards of all sites sum to the shared one. An agent's `info` holds the parts of its reward.
    - `pad`: give all agents one observation and one action space. Padded observations are 0 and padded
      actions are ignored; `observation_masks` and `action_masks` are true for an agent's real entries.
    - `neighbours`: sites to hand to other agents, such as `{"dc_1": "ofo-local"}`. They leave `agents`.
    - `max_cycles`: truncate after this many steps.
    - `info_metrics`: put the episode's `metrics` into the last step's infos (default). Turn it off for a
      trainer that needs the same keys at every step, and call `metrics()` instead.

    `state()` is the global observation with one summary per zone, or with every voltage in that mode.
    """

    metadata = {  # noqa: RUF012
        "name": "g2g_v0",
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "is_parallelizable": True,
    }
    _remembered = ("_rng", "agents")

    def __init__(
        self,
        *,
        reward_mode: str = "shared",
        pad: bool = False,
        neighbours: Mapping[str, str | Agent] | None = None,
        max_cycles: int | None = None,
        info_metrics: bool = True,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        if reward_mode not in REWARD_MODES:
            raise unknown("reward_mode", reward_mode, REWARD_MODES)
        if not isinstance(neighbours or {}, Mapping):
            raise InputError(
                f"neighbours maps sites to agents, as {{'dc_1': 'ofo'}} does; got {neighbours!r}."
            )
        own = ("reward_mode", "pad", "neighbours", "max_cycles", "info_metrics")
        self._open(1, render_mode, {"grid": "opendss", "observation": "local", **options}, own)
        self._limit("max_cycles", max_cycles)
        self.reward_mode, self.max_cycles, self._info_metrics = reward_mode, max_cycles, info_metrics
        self._sites = {site.name: index for index, site in enumerate(self.system.sites)}
        for name in (neighbours or {}).keys() - self._sites.keys():
            raise unknown("site", name, self._sites, "neighbours")
        self._neighbours = {
            self._sites[name]: Driver(agent, self.core) for name, agent in (neighbours or {}).items()
        }
        self.possible_agents = [name for name, site in self._sites.items() if site not in self._neighbours]
        if not self.possible_agents:
            raise InputError("neighbours takes every site. Leave at least one to be an agent.")
        self.agents: list[str] = []
        self._rng = world_rngs(None, 1)[0]
        self._lay_out_observations(pad)
        self._lay_out_actions(pad)

    def _lay_out_observations(self, pad: bool) -> None:
        task, settings = self.core.task, self.core.settings
        observer = task.observer
        if settings.observation == "local":
            columns = site_columns(observer.names, observer.sites, len(self._sites), pad)
        else:
            columns = [np.arange(len(observer.names))] * len(self._sites)
        # With one more entry at the end, the index `PADDING` reads a zero.
        bounds = [(np.append(observer.low, 0)[own], np.append(observer.high, 0)[own]) for own in columns]
        if pad:
            bounds = [
                (np.min([low for low, _ in bounds], axis=0), np.max([high for _, high in bounds], axis=0))
            ] * len(bounds)
        self._observed = {name: columns[self._sites[name]] for name in self.possible_agents}
        self.observation_spaces = {
            name: Box(*np.array(bounds[self._sites[name]], np.float32), dtype=np.float32)
            for name in self.possible_agents
        }
        self.observation_names = {name: _named(observer.names, own) for name, own in self._observed.items()}
        self.observation_masks: dict[str, Bools] = {
            name: own != PADDING for name, own in self._observed.items()
        }

        mode = "full-voltage" if (settings.obs_mode or self.system.obs_mode) == "full-voltage" else "per-zone"
        self._state_observer = task.observer_for(
            EnvSettings(self.system, obs_mode=mode, margins=settings.margins)
        )
        self.state_space, self.state_names = self._state_observer.space(), self._state_observer.names

    def _lay_out_actions(self, pad: bool) -> None:
        actions = self.core.task.actions
        columns = site_columns(actions.names, actions.sites, len(self._sites), pad)
        choices = [np.append(actions.choices, 1)[own] for own in columns]
        if pad:
            choices = [np.max(choices, axis=0)] * len(choices)
        self._acted = {name: columns[self._sites[name]] for name in self.possible_agents}
        self.action_spaces = {
            name: MultiDiscrete(choices[self._sites[name]]) for name in self.possible_agents
        }
        self.action_names = {name: _named(actions.names, own) for name, own in self._acted.items()}
        self.action_masks: dict[str, Bools] = {name: own != PADDING for name, own in self._acted.items()}
        self._heads = {
            name: [
                Head(label, 0, int(count), 0)
                for label, count in zip(labels, choices[self._sites[name]], strict=True)
            ]
            for name, labels in self.action_names.items()
        }

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[self._known(agent)]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[self._known(agent)]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Singles], Infos]:
        if seed is not None:
            self._rng = world_rngs(seed, 1)[0]
        # PettingZoo's own checks pass an option named "options".
        given = reset_options({name: value for name, value in (options or {}).items() if name != "options"})
        self.core.reset([self._rng], scenario=given.get("scenario"))
        self.agents = list(self.possible_agents)
        if self.render_mode == "human":
            self._frame()
        return self._observations(), {name: self._info(name, False) for name in self.agents}

    def step(self, actions: Mapping[str, ArrayLike]) -> Step:
        self._require_running()
        ended = self.core.step(self._joint(actions))
        diverged, metrics = self._ending() if ended else (False, {})
        agents, self.agents = self.agents, [] if ended else self.agents
        infos = {name: self._info(name, diverged) for name in agents}
        if ended and self._info_metrics:
            infos = {name: {**info, "metrics": dict(metrics)} for name, info in infos.items()}
        if self.render_mode == "human":
            self._frame()
        rewards = {name: self._outcome(name)[0] for name in agents}
        truncated = ended > 0 and not diverged
        return (
            self._observations(),
            rewards,
            dict.fromkeys(agents, diverged),
            dict.fromkeys(agents, truncated),
            infos,
        )

    def state(self) -> Singles:
        state: Singles = self.core.observe(self._state_observer)[0]
        return state

    def metrics(self) -> dict[str, float]:
        """The whole system's metrics of the episode so far."""
        return self._ending()[1]

    def what_if(self, actions: Mapping[str, ArrayLike]) -> Step:
        """What `step(actions)` would return. The env stays as it is."""
        return self._undone(lambda: self.step(actions))

    def get_state(self) -> dict[str, Any]:
        return super().get_state() | {
            "neighbours": {site: d.get_state() for site, d in self._neighbours.items()}
        }

    def set_state(self, state: Mapping[str, Any]) -> None:
        super().set_state(state)
        for site, driver in self._neighbours.items():
            driver.set_state(state["neighbours"][site])

    def render(self) -> Any:
        return self._frame()

    def close(self) -> None:
        self._close()

    def _known(self, agent: str) -> str:
        if agent not in self._acted:
            raise unknown("agent", agent, self.possible_agents)
        return agent

    def _joint(self, actions: Mapping[str, ArrayLike]) -> Ints:
        if not isinstance(actions, Mapping):
            raise InputError(f"step takes a dict with an action for each of: {', '.join(self.agents)}.")
        missing = set(self.agents) - {self._known(name) for name in actions}
        if missing:
            raise InputError(
                f"No action for {', '.join(sorted(missing))}. Every one of {self.agents} must act."
            )
        layout = self.core.task.actions
        joint = np.zeros((1, len(layout.heads)), np.int64)
        for name, heads in self._heads.items():
            action = checked_actions(actions[name], heads, (len(heads),), f"action of {name}")
            joint[0, self._acted[name][self.action_masks[name]]] = action[self.action_masks[name]]
        # A padded head may offer more rungs than this site's ladder has.
        np.minimum(joint, layout.choices - 1, out=joint)
        for site, driver in self._neighbours.items():
            np.copyto(
                joint, checked_actions(driver.act(), layout.heads, joint.shape), where=layout.sites == site
            )
        return joint

    def _observations(self) -> dict[str, Singles]:
        joint = np.append(self.core.observe()[0], np.float32(0))
        return {name: joint[own] for name, own in self._observed.items()}

    def _outcome(self, agent: str) -> list[float]:
        core, local = self.core, self.reward_mode == "local"
        outcome = core.site_outcome()[:, 0, self._sites[agent]] if local else core.outcome()[:, 0]
        return [float(value) for value in outcome.tolist()]

    def _info(self, agent: str, diverged: bool) -> dict[str, Any]:
        return {
            **dict(zip(self.core.info_names, self._outcome(agent)[1:], strict=True)),
            "diverged": diverged,
        }


def _named(names: tuple[str, ...], columns: Ints) -> tuple[str, ...]:
    return tuple("padding" if column == PADDING else names[column] for column in columns.tolist())


def as_aec(env: G2GParallelEnv) -> AECEnv[str, Singles, Any]:
    """The turn-based form, in which the world moves once the last agent has acted."""
    parallel: ParallelEnv[str, Singles, Any] = env
    return parallel_to_aec(parallel)
