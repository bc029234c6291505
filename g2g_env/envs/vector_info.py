"""The vector env's infos: arrays over the worlds, each with a mask `_name` of the worlds that have it."""

from typing import Any

import numpy as np

from g2g_env.envs.core import Core
from g2g_env.sim.arrays import Bools, Floats, Singles

Info = dict[str, Any]


class InfoLayout:
    """With `fixed`, every world has every entry at every step and at a reset, and none has `metrics`."""

    def __init__(self, core: Core, fixed: bool) -> None:
        self._core, self._fixed = core, fixed
        self._names = (*core.info_names, "diverged")
        self._mask_names = tuple(f"_{name}" for name in self._names)
        self._rows = tuple(enumerate(core.info_names, 1))
        # Rows: terminated, truncated, diverged and the entries' mask. One copy makes them all at each step.
        self._flags = np.zeros((4, len(core.worlds)), np.bool_)
        self._flags[3] = True
        self._blank: Info = dict.fromkeys((*self._names, *self._mask_names))

    def at_reset(self, chosen: Bools) -> Info:
        if not self._fixed:
            return {}
        zeros = {name: np.zeros(len(chosen), bool if name == "diverged" else float) for name in self._names}
        return _masked(zeros, chosen)

    def at_step(self, stepped: Bools | None, any_ended: bool) -> tuple[Floats, Bools, Bools, Info]:
        """The rewards, terminations, truncations and info. `stepped` is None if all worlds were."""
        core, flags, info = self._core, self._flags.copy(), self._blank.copy()
        outcome, terminated, truncated, info["diverged"] = core.outcome(), flags[0], flags[1], flags[2]
        for row, name in self._rows:
            info[name] = outcome[row]
        mask = flags[3] if stepped is None or self._fixed else stepped
        for name in self._mask_names:
            info[name] = mask
        if any_ended:
            ended = ~core.running
            terminated[:] = info["diverged"][:] = core.diverged
            truncated[:] = ended & ~terminated
            if not self._fixed:
                info["metrics"], info["_metrics"] = _masked(core.metrics(), ended), ended
        return outcome[0], terminated, truncated, info

    def without(self, info: Info, ended: Bools) -> Info:
        """`info` once the `ended` worlds have been reset."""
        kept = _masked({name: info[name] for name in self._names}, ~ended)
        return kept | {name: np.ones_like(ended) for name in self._mask_names if self._fixed}

    def final(self, observations: Singles, info: Info, ended: Bools) -> Info:
        """The last observation and info of the `ended` worlds."""
        last = _masked({name: info[name] for name in self._names}, ended)
        if self._fixed:
            final: Any = observations.copy()
        else:
            last |= {"metrics": info["metrics"], "_metrics": info["_metrics"]}
            final = np.full(len(ended), None, object)
            for world in np.flatnonzero(ended).tolist():
                final[world] = observations[world]
        return {
            "final_obs": final,
            "_final_obs": ended.copy(),
            "final_info": last,
            "_final_info": ended.copy(),
        }


def _masked(arrays: Info, mask: Bools) -> Info:
    values = {name: np.where(mask, array, array.dtype.type(0)) for name, array in arrays.items()}
    return values | {f"_{name}": mask.copy() for name in arrays}
