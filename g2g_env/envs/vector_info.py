"""The vector env's infos: arrays over the worlds, each with a mask `_name` of the worlds that have it."""

from typing import Any

import numpy as np

from g2g_env.envs.core import Core
from g2g_env.sim.arrays import Bools, Floats, Singles

Info = dict[str, Any]
_FIRST_MASK = 3


class InfoLayout:
    """With `fixed`, every world has every entry at every step and at a reset, and none has `metrics`."""

    def __init__(self, core: Core, fixed: bool) -> None:
        self._core, self._fixed = core, fixed
        self._names = (*core.info_names, "diverged")
        self._keys = (*self._names, *(f"_{name}" for name in self._names))
        # Rows: terminated, truncated, diverged, then the masks. One copy makes them all, at every step.
        self._flags = np.ones((_FIRST_MASK + len(self._names), len(core.worlds)), np.bool_)
        self._flags[:_FIRST_MASK] = False

    def at_reset(self, chosen: Bools) -> Info:
        if not self._fixed:
            return {}
        parts = np.zeros((len(self._names) - 1, len(chosen)))
        masks = np.tile(chosen, (len(self._names), 1))
        return dict(zip(self._keys, (*parts, np.zeros_like(chosen), *masks), strict=True))

    def at_step(self, stepped: Bools | None, any_ended: bool) -> tuple[Floats, Bools, Bools, Info]:
        """The rewards, terminations, truncations and info. `stepped` is None if all worlds were."""
        core, flags = self._core, self._flags.copy()
        rewards, *parts = core.outcome()
        terminated, truncated, *others = flags
        info = dict(zip(self._keys, parts + others))  # noqa: B905
        if stepped is not None and not self._fixed:
            flags[_FIRST_MASK:] = stepped
        if any_ended:
            ended = ~core.running
            terminated[:] = info["diverged"][:] = core.diverged
            truncated[:] = ended & ~terminated
            if not self._fixed:
                info["metrics"], info["_metrics"] = _masked(core.metrics(), ended), ended
        return rewards, terminated, truncated, info

    def without(self, info: Info, ended: Bools) -> Info:
        """`info` once the `ended` worlds have been reset."""
        kept = _masked({name: info[name] for name in self._names}, ~ended)
        return kept | {f"_{name}": np.ones_like(ended) for name in self._names if self._fixed}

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
