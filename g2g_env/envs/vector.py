"""The native Gymnasium vector env."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from g2g_env.envs.agent import Agent
from g2g_env.envs.base import RENDER_FPS, RENDER_MODES, CoreAdapter, reset_options
from g2g_env.envs.driver import Driver
from g2g_env.envs.episodes import world_rngs
from g2g_env.errors import InputError
from g2g_env.sim.arrays import Bools, Floats, Ints, Singles

Step = tuple[Singles, Floats, Bools, Bools, dict[str, Any]]


class G2GVectorEnv(CoreAdapter, VectorEnv[Any, Any, Any]):
    """Many worlds of `G2GEnv` in one process, with the same options, on `grid="auto"` by default.

    A world whose episode has ended is reset by the next step, which ignores its action. World `i` of
    `reset(seed=s)` has the episodes of a single env seeded with `s + i`. `max_episode_steps` truncates
    episodes early. `render` draws every world, but the window of "human" shows the first only.
    """

    metadata = {  # noqa: RUF012
        "render_modes": RENDER_MODES,
        "render_fps": RENDER_FPS,
        "autoreset_mode": AutoresetMode.NEXT_STEP,
    }
    _remembered = ("_rngs", "_ended")

    def __init__(
        self,
        num_envs: int = 1,
        *,
        max_episode_steps: int | None = None,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._open(num_envs, render_mode, options, ("max_episode_steps",))
        self._limit("max_episode_steps", max_episode_steps)
        self.num_envs = num_envs
        self.single_observation_space = self.core.task.observer.space()
        self.single_action_space = self.core.task.actions.space()
        self.observation_space = batch_space(self.single_observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self.observation_names = self.core.task.observer.names
        self.action_names = self.core.task.actions.names
        self._rngs: list[np.random.Generator] = []
        self._ended = 0

    @property
    def voltages_pu(self) -> Floats:
        """(worlds, nodes), by `node_names`."""
        return np.array(self.core.plant.grid.state.voltages_pu)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Singles, dict[str, Any]]:
        """`options` may hold a `scenario` for all worlds or a list of one each, and a `reset_mask`."""
        core, given = self.core, reset_options(options, ("scenario", "reset_mask"))
        mask, scenario = (
            np.asarray(given.get("reset_mask", [True] * self.num_envs), bool),
            given.get("scenario"),
        )
        scenarios = (
            scenario
            if isinstance(scenario, list | tuple | range | np.ndarray)
            else [scenario] * self.num_envs
        )
        if mask.shape != (self.num_envs,) or len(scenarios) != self.num_envs:
            raise InputError(f"A reset_mask, or a list of scenarios, needs {self.num_envs} entries.")
        if seed is not None or not self._rngs:
            fresh = world_rngs(seed, self.num_envs)
            self._rngs = [
                new if chosen else old
                for new, old, chosen in zip(fresh, self._rngs or fresh, mask, strict=True)
            ]
        worlds = np.flatnonzero(mask)
        try:
            if len(worlds):
                core.begin([core.sampler.draw(self._rngs[w], scenarios[w]) for w in worlds], worlds)
        finally:  # so that a world whose reset was refused is never stepped
            self._ended = int((~core.running).sum())
        if self.render_mode == "human" and core.running[0]:
            self._frame()
        return core.observe(), {}

    def step(self, actions: Ints) -> Step:
        core = self.core
        if not self._rngs:
            raise ResetNeeded("Call reset() before step().")
        # Rows: terminated, truncated, diverged, then the mask of each info entry.
        flags = np.zeros((4 + len(core.info_names), self.num_envs), np.bool_)
        if self._ended:
            flags[3:] = running = core.running
            ending = core.step(actions, np.flatnonzero(running)) if running.any() else 0
            core.reset(self._rngs, np.flatnonzero(~running))
            self._ended = ending
        else:
            flags[3:] = True
            self._ended = core.step(actions)

        outcome = core.outcome()
        info: dict[str, Any] = {"diverged": flags[2], "_diverged": flags[3]}
        for row, name in enumerate(core.info_names, 1):
            info[name], info["_" + name] = outcome[row], flags[3 + row]
        if self._ended:
            ended = ~core.running
            flags[0] = flags[2] = core.diverged
            flags[1] = ended & ~flags[0]
            metrics = {name: np.where(ended, values, 0.0) for name, values in core.metrics().items()}
            info["metrics"], info["_metrics"] = (
                metrics | {f"_{name}": ended.copy() for name in metrics},
                ended,
            )
        if self.render_mode == "human":
            self._frame()
        return core.observe(), outcome[0], flags[0], flags[1], info

    def what_if(self, actions: Ints) -> Step:
        """What `step(actions)` would return. The env stays as it is."""
        return self._undone(lambda: self.step(actions))

    def driver(self, agent: str | Agent) -> Driver:
        """Put an agent to work here: `envs.step(driver.act())`."""
        return Driver(agent, self.core)

    def render(self) -> tuple[Any, ...] | None:
        if self.render_mode == "rgb_array":
            return tuple(self._frame(world) for world in range(self.num_envs))
        self._frame()
        return None

    def close_extras(self, **kwargs: Any) -> None:
        self._close()
