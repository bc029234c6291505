"""Each site's own observation, as a part of the joint one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from g2g_env.envs.core import Core
from g2g_env.envs.padding import named, site_columns
from g2g_env.sim.arrays import Singles


class SiteObservations:
    """`sites` maps each agent's name to its site's index."""

    def __init__(self, core: Core, sites: Mapping[str, int], pad: bool) -> None:
        observer, count = core.task.observer, len(core.system.sites)
        if core.settings.observation == "local":
            columns = site_columns(observer.names, observer.sites, count, pad)
        else:
            columns = [np.arange(len(observer.names))] * count
        # With one more entry at the end, the index `PADDING` reads a zero.
        bounds = [(np.append(observer.low, 0)[own], np.append(observer.high, 0)[own]) for own in columns]
        if pad:
            lows, highs = zip(*bounds, strict=True)
            bounds = [(np.min(lows, axis=0), np.max(highs, axis=0))] * count
        self.columns = {name: columns[site] for name, site in sites.items()}
        self.spaces: dict[str, Any] = {
            name: Box(*np.array(bounds[site], np.float32), dtype=np.float32) for name, site in sites.items()
        }
        self.names = {name: named(observer.names, own) for name, own in self.columns.items()}

        ends = np.cumsum([len(own) for own in self.columns.values()]).tolist()
        self._parts = [
            (name, slice(end - len(self.columns[name]), end)) for name, end in zip(sites, ends, strict=True)
        ]
        order = np.concatenate(list(self.columns.values()))
        self._order = None if np.array_equal(order, np.arange(len(order))) else order
        self._padded = np.zeros(len(observer.names) + 1, np.float32)

    def split(self, joint: Singles) -> dict[str, Singles]:
        """Each agent's part of a fresh observation (entries,). No two share an entry in memory."""
        if self._order is not None:
            self._padded[:-1] = joint
            joint = self._padded[self._order]
        return {name: joint[part] for name, part in self._parts}
