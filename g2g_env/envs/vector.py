"""The native Gymnasium vector env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from g2g_env.envs.agent import Agent
from g2g_env.envs.base import RENDER_FPS, RENDER_MODES, reset_options
from g2g_env.envs.driver import Driver
from g2g_env.envs.vector_info import Info, InfoLayout
from g2g_env.envs.world_access import WorldAccess
from g2g_env.errors import InputError, unknown
from g2g_env.sim.arrays import Bools, Floats, Singles

Step = tuple[Singles, Floats, Bools, Bools, Info]


def _autoreset_mode(given: AutoresetMode | str) -> AutoresetMode:
    for mode in AutoresetMode:
        if given is mode or "".join(filter(str.isalpha, str(given).lower())) == mode.value.lower():
            return mode
    raise unknown("autoreset_mode", given, [mode.value for mode in AutoresetMode])


class G2GVectorEnv(WorldAccess, VectorEnv[Any, Any, Any]):  # type: ignore[misc]
    """Many worlds of `G2GEnv` in one process, with the same options, on `grid="auto"` by default.

    It behaves as Gymnasium's `SyncVectorEnv` does: world `i` of `reset(seed=s)` has the episodes of a single
    env seeded with `s + i`. `render` draws every world, but the window of "human" shows the first only.

    - `autoreset_mode`: an `AutoresetMode` or its name. A world whose episode has ended is reset by the
      "NextStep" (default), which ignores its action; by the "SameStep", whose info then has `final_obs` and
      `final_info`; or, if "Disabled", by your `reset(options={"reset_mask": ended})`.
    - `max_episode_steps`: truncate episodes after this many steps.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _remembered = (*WorldAccess._remembered, "_waiting", "_begun")

    def __init__(
        self,
        num_envs: int = 1,
        *,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        fixed_info: bool = False,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self.metadata = {**self.metadata, "autoreset_mode": _autoreset_mode(autoreset_mode)}
        self._open(num_envs, render_mode, fixed_info, options, ("autoreset_mode", "max_episode_steps"))
        self._limit("max_episode_steps", max_episode_steps)
        self._make_room(num_envs)
        self.single_observation_space = self.core.task.observer.space()
        self.single_action_space = self.core.task.actions.space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_names = self.core.task.observer.names
        self.action_names = self.core.task.actions.names
        self._infos = InfoLayout(self.core, fixed_info)
        self._always_final = fixed_info and self.autoreset_mode is AutoresetMode.SAME_STEP
        self._begun = False
        self._waiting = num_envs
        """How many worlds wait for a reset."""

    @property
    def autoreset_mode(self) -> AutoresetMode:
        mode: AutoresetMode = self.metadata["autoreset_mode"]
        return mode

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, Info]:
        """`options` may hold a `scenario` for all worlds or a list of one each, and a `reset_mask`.

        A world whose seed is None keeps its generator.
        """
        core, given = self.core, reset_options(options, ("scenario", "reset_mask"))
        mask = np.array(given["reset_mask"], bool) if "reset_mask" in given else np.ones(self.num_envs, bool)
        scenario = given.get("scenario")
        listed = isinstance(scenario, list | tuple | range | np.ndarray)
        scenarios: Any = scenario if listed else [scenario] * self.num_envs
        if mask.shape != (self.num_envs,) or len(scenarios) != self.num_envs:
            raise InputError(f"A reset_mask, or a list of scenarios, needs {self.num_envs} entries.")
        worlds = np.flatnonzero(mask)
        self._seed(seed, worlds)
        self._begun = True
        try:
            if len(worlds):
                rngs = self._generators()
                core.begin([core.sampler.draw(rngs[w], scenarios[w]) for w in worlds.tolist()], worlds)
        finally:  # so that a world whose reset was refused is never stepped
            self._waiting = int((~core.running).sum())
        if self.render_mode == "human" and core.running[0]:
            self._frame()
        observations, info = core.observe(), self._infos.at_reset(mask)
        if self._always_final:
            info |= self._infos.final(observations, info, np.zeros_like(mask))
        return observations, info

    def step(self, actions: ArrayLike) -> Step:
        core, stepped = self.core, None
        if self._waiting:
            stepped = self._step_some(actions)
        else:
            self._waiting = core.step(actions, observe=True)
        observations = core.observe()
        rewards, terminated, truncated, info = self._infos.at_step(stepped, self._waiting > 0)
        if self._always_final or (self._waiting and self.autoreset_mode is AutoresetMode.SAME_STEP):
            ended = terminated | truncated
            info = self._infos.without(info, ended) | self._infos.final(observations, info, ended)
            if self._waiting:
                core.reset(self._generators(), np.flatnonzero(ended))
                observations, self._waiting = core.observe(), 0
        if self.render_mode == "human":
            self._frame()
        return observations, rewards, terminated, truncated, info

    def _step_some(self, actions: ArrayLike) -> Bools:
        """Step the worlds that run and reset the others. Returns which were stepped."""
        core = self.core
        running = core.running
        if not self._begun:
            raise ResetNeeded("Call reset() before step().")
        if self.autoreset_mode is not AutoresetMode.NEXT_STEP:
            raise ResetNeeded(
                f"No episode is running in world {np.argmin(running)}, and autoreset_mode is "
                f"{self.autoreset_mode.value}: call reset(options={{'reset_mask': ended}}) before step()."
            )
        ending = core.step(actions, np.flatnonzero(running)) if running.any() else 0
        core.reset(self._generators(), np.flatnonzero(~running))
        self._waiting = ending
        return running

    def action_masks(self) -> Bools:
        """(worlds, choices): see `G2GEnv.action_masks`."""
        masks: Bools = self.core.action_masks()
        return masks

    def metrics(self) -> dict[str, Floats]:
        """Each metric (worlds,) of the episodes so far."""
        return self.core.metrics()

    def what_if(self, actions: ArrayLike) -> Step:
        """What `step(actions)` would return. The env stays as it is."""
        return self._undone(lambda: self.step(actions))

    def driver(self, agent: str | Agent) -> Driver:
        """Put an agent to work here: `envs.step(driver.act())`."""
        return Driver(agent, self.core)

    def render(self, mode: object = None) -> tuple[Any, ...] | None:
        """A frame of each world. `mode` is ignored: some trainers still pass it."""
        if self.render_mode == "rgb_array":
            return tuple(self._frame(world) for world in range(self.num_envs))
        self._frame()
        return None

    def close_extras(self, **kwargs: Any) -> None:
        self._close()
