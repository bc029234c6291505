"""The planner that knows only the present and the past."""

from functools import partial

import numpy as np

from g2g_env.envs import Agent, View
from g2g_env.envs.reward import exceedance
from g2g_env.envs.settings import require_count
from g2g_env.sim.arrays import Bools, Floats, Ints, Singles
from g2g_env.sim.jit import kernel

from .planner import Outlook, Planner

# What is remembered of each site's uncontrolled power.
_MEAN, _VARIANCE, _SAMPLES = range(3)
_MEMORY_S, _JUMP_SPREADS = 50.0, 4.0
_ALARM_RATIO = 2.0


@kernel
def _track(measured_kw: Floats, noise_kw2: Floats, memory: Floats) -> None:
    """Update the running mean and variance in `memory` (worlds, sites, 3). A jump starts them afresh."""
    for world in range(len(memory)):
        for site in range(memory.shape[1]):
            kept = memory[world, site]
            surprise_kw = measured_kw[world, site] - kept[_MEAN]
            if surprise_kw**2 > _JUMP_SPREADS**2 * max(kept[_VARIANCE], noise_kw2[world, site]):
                kept[_SAMPLES] = 0
            kept[_SAMPLES] = min(kept[_SAMPLES] + 1, _MEMORY_S)
            gain = 1 / kept[_SAMPLES]
            kept[_MEAN] += gain * surprise_kw
            kept[_VARIANCE] = (1 - gain) * (kept[_VARIANCE] + gain * surprise_kw**2)


@kernel
def _squared_excess(voltages_pu: Floats) -> Floats:
    return np.array([exceedance(voltages_pu[world])[2] for world in range(len(voltages_pu))])


class MPC(Agent):
    """Plans as the oracle does, but expects the present to last for `horizon_s`."""

    def __init__(self, horizon_s: int = 600, replan_s: int = 20, doubt: float = 0.03) -> None:
        require_count("horizon_s", horizon_s)
        require_count("replan_s", replan_s)
        self.horizon_s, self.replan_s, self.doubt = horizon_s, replan_s, doubt

    def setup(self, view: View) -> None:
        self._planner = Planner(view.system)
        self._wanted = view.rung.copy()
        self._memory = np.zeros((view.worlds, len(view.system.sites), _SAMPLES + 1))
        self._due_s, self._alarm = np.full(view.worlds, np.inf), np.full(view.worlds, np.inf)

    def reset(self, view: View, worlds: Ints) -> None:
        self._memory[worlds] = 0
        self._due_s[worlds] = -np.inf

    def act(self, observation: Singles, view: View) -> Ints:
        planner, served, time_s = self._planner, view.plant.datacenter.state, view.plant.clock.time_s
        uncontrolled_kw = served.power_kw - planner.inference_kw(served.replicas, served.rung)
        noise_kw2 = planner.inference_variance_kw2(served.replicas, served.rung)
        _track(uncontrolled_kw, noise_kw2, self._memory)
        penalty = planner.weights.voltage * _squared_excess(view.voltages_pu)
        due: Bools = (time_s >= self._due_s) | (penalty > self._alarm)
        for world in np.flatnonzero(due).tolist():
            self._wanted[world] = self._plan(view, world, noise_kw2[world])
            self._due_s[world] = time_s[world] + self.replan_s
            self._alarm[world] = _ALARM_RATIO * penalty[world] + planner.weights.switching / self.horizon_s
        return view.toward(self._wanted)

    def _plan(self, view: View, world: int, noise_kw2: Floats) -> Ints:
        """The rungs (deployments,) to head for."""
        planner, plant, memory = self._planner, view.plant, self._memory[world]
        replicas, rung = plant.datacenter.state.replicas[world : world + 1], view.rung[world]
        others_kw = [device.state.power_kw[world] for device in plant.devices[1:]]
        variance_kw2 = np.maximum(memory[:, _VARIANCE] - noise_kw2, 0) + (self.doubt * planner.swing_kw) ** 2
        outlook = Outlook(
            seconds=np.array([float(self.horizon_s)]),
            replicas=replicas * 1.0,
            service=planner.service(replicas),
            ports_kw=np.concatenate([memory[:, _MEAN], *others_kw])[None],
            variance_kw2=variance_kw2[None],
        )
        anywhere = int(planner.top_rung.max())
        plan = planner.improve(
            outlook, partial(plant.grid.probe, world), rung, rung[None], anywhere, anywhere
        )
        return np.asarray(plan[0])
