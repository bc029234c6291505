"""Records a few episodes coarsely, for the episode viewer."""

from collections.abc import Sequence

import numpy as np

from g2g_env.benchmark.result import Trace
from g2g_env.envs import Core
from g2g_env.sim import Scenario
from g2g_env.sim.arrays import Ints

_LOWEST, _HIGHEST, _ENERGY, _STEPS = range(4)


class Recorder:
    """Follows some worlds of a rollout. Each of at most `points` stretches keeps its worst voltages."""

    def __init__(self, worlds: Sequence[int], scenarios: Sequence[Scenario], points: int) -> None:
        self._worlds, self._scenarios = worlds, [scenarios[world] for world in worlds]
        self._step_s = [-(-int(scenario.duration_s) // points) for scenario in self._scenarios]
        self._seen_s = [0] * len(worlds)
        self._stretches: list[list[list[float]]] = [[] for _ in worlds]
        self._batch_sizes: list[list[Ints]] = [[] for _ in worlds]
        self._names: Sequence[str] = ()

    def __call__(self, core: Core) -> None:
        plant = core.plant
        self._names = plant.datacenter.deployment_names
        for row, world in enumerate(self._worlds):
            time_s = round(plant.clock.time_s[world])
            if time_s == self._seen_s[row]:  # not begun, or over
                continue
            self._seen_s[row] = time_s
            stretches, batch_sizes = self._stretches[row], self._batch_sizes[row]
            if (time_s - 1) // self._step_s[row] == len(stretches):
                stretches.append([np.inf, -np.inf, 0.0, 0.0])
                batch_sizes.append(plant.datacenter.batch_size[world])
            stretch, voltages_pu = stretches[-1], plant.grid.state.voltages_pu[world]
            stretch[_LOWEST] = min(stretch[_LOWEST], voltages_pu.min())
            stretch[_HIGHEST] = max(stretch[_HIGHEST], voltages_pu.max())
            stretch[_ENERGY] += sum(plant.datacenter.state.power_kw[world].tolist())
            stretch[_STEPS] += 1

    def traces(self) -> list[Trace]:
        return [self._trace(row) for row in range(len(self._worlds))]

    def _trace(self, row: int) -> Trace:
        lowest, highest, energy, steps = np.array(self._stretches[row]).T
        return Trace(
            scenario=self._scenarios[row].name,
            step_s=self._step_s[row],
            min_voltage_pu=lowest.round(4).tolist(),
            max_voltage_pu=highest.round(4).tolist(),
            datacenter_mw=(energy / steps / 1000).round(3).tolist(),
            batch_size=dict(zip(self._names, np.array(self._batch_sizes[row]).T.tolist(), strict=True)),
        )
