"""The planner that knows the scenario's future."""

from functools import partial

import numpy as np

from g2g_env.envs import Agent, View
from g2g_env.envs.settings import require_count
from g2g_env.sim.arrays import Floats, Ints, Singles

from .foresight import block_starts, foresee, unrest
from .planner import Planner

_BLOCKS_PER_SWING = 10.0
_PASSES = ((4, 99, 99, 0), (1, 99, 1, 0), (1, 1, 1, 1))


class Oracle(Agent):
    """Maximises the expected return, knowing the scenario and the models but not the noise."""

    sees = "future"

    def __init__(self, block_s: int = 10, horizon_s: int = 3600) -> None:
        require_count("block_s", block_s)
        require_count("horizon_s", horizon_s)
        self.block_s, self.horizon_s = block_s, horizon_s

    def setup(self, view: View) -> None:
        self._planner = Planner(view.system)
        self._plans = np.zeros((view.worlds, self.horizon_s, view.rung.shape[1]), np.int16)
        self._planned_s, self._expires_s = np.zeros(view.worlds), np.full(view.worlds, np.inf)

    def reset(self, view: View, worlds: Ints) -> None:
        self._expires_s[worlds] = -np.inf

    def act(self, observation: Singles, view: View) -> Ints:
        time_s = view.plant.clock.time_s
        for world in np.flatnonzero(time_s >= self._expires_s).tolist():
            self._replan(view, world, float(time_s[world]))
        step = np.minimum(time_s - self._planned_s, self.horizon_s - 1).astype(np.int64)
        return view.toward(self._plans[np.arange(view.worlds), step])

    def _replan(self, view: View, world: int, now_s: float) -> None:
        left_s = max(int(view.episode(world).end_s - now_s), 1)
        # An action takes effect on the next tick.
        plan = self._plan(view, world, now_s + 1 + np.arange(min(left_s, self.horizon_s)))
        self._plans[world, : len(plan)], self._plans[world, len(plan) :] = plan, plan[-1]
        self._planned_s[world] = now_s
        self._expires_s[world] = np.inf if left_s <= self.horizon_s else now_s + self.horizon_s / 2

    def _plan(self, view: View, world: int, time_s: Floats) -> Ints:
        """The rungs (seconds, deployments)."""
        planner, start = self._planner, view.rung[world]
        outlook, probe = foresee(view, world, planner, time_s), partial(view.plant.grid.probe, world)
        density = 1 / self.block_s + _BLOCKS_PER_SWING * unrest(outlook, planner)
        plan = np.tile(start, (len(time_s), 1))
        for turn, (stretch, reach, leeway, near) in enumerate(_PASSES):
            starts = block_starts(density / stretch + near * _near_moves(start, plan, self.block_s))
            blocks = outlook.merged(starts)
            seconds = blocks.seconds.astype(np.int64)
            rungs = planner.improve(blocks, probe, start, plan[starts + seconds // 2], reach, leeway, turn)
            plan = np.repeat(rungs, seconds, axis=0)
        return plan


def _near_moves(start: Ints, plan: Ints, within_s: int) -> Floats:
    """(seconds,): at least 1 within `within_s` of a move, else 0."""
    moves = np.diff(plan, axis=0, prepend=start[None]).any(axis=1)
    return np.convolve(moves, np.ones(2 * within_s + 1))[within_s:-within_s]
