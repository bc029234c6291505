"""Each site's own action, as a part of the joint one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike, NDArray

from g2g_env.envs.action import checked_actions
from g2g_env.envs.controls import Head
from g2g_env.envs.core import Core
from g2g_env.envs.padding import PADDING, named, site_columns
from g2g_env.errors import InputError, unknown
from g2g_env.sim.arrays import Bools, Ints


class SiteActions:
    """`sites` maps each agent's name to its site's index."""

    def __init__(self, core: Core, sites: Mapping[str, int], pad: bool, discrete: bool) -> None:
        self._core, layout = core, core.task.actions
        columns = site_columns(layout.names, layout.sites, len(core.system.sites), pad)
        choices = [np.append(layout.choices, 1)[own] for own in columns]
        if pad:
            choices = [np.max(choices, axis=0)] * len(choices)
        self.columns = {name: columns[site] for name, site in sites.items()}
        self.names = {name: named(layout.names, own) for name, own in self.columns.items()}
        self._heads = {
            name: [
                Head(label, 0, int(n), 0) for label, n in zip(self.names[name], choices[site], strict=True)
            ]
            for name, site in sites.items()
        }
        self.spaces: dict[str, Any] = {name: MultiDiscrete(choices[site]) for name, site in sites.items()}
        # With one more entry at the end, the index `PADDING` writes where nothing reads.
        self._joint = np.zeros(len(layout.heads) + 1, np.int64)
        self._parts = [(name, _as_index(own), self.spaces[name].shape) for name, own in self.columns.items()]
        # A padded head may offer more rungs than this site's ladder has.
        real = [
            (own[own != PADDING], offered[own != PADDING])
            for own, offered in zip(columns, choices, strict=True)
        ]
        self._clipped = any((layout.choices[own] != offered).any() for own, offered in real)

    def join(self, actions: Mapping[str, ArrayLike]) -> NDArray[Any]:
        """The core's actions (1, heads), valid until the next call. The core checks their range."""
        if not self._copied(actions):
            self._copied(self.check(actions))
        joint = self._joint[None, :-1]
        if self._clipped:
            self.check(actions)
            np.minimum(joint, self._core.task.actions.choices - 1, out=joint)
        return joint

    def _copied(self, actions: Mapping[str, ArrayLike]) -> bool:
        """Copy the actions into the joint one. False if they need a closer look."""
        joint = self._joint
        try:
            for name, where, shape in self._parts:
                action = np.asarray(actions[name])
                if action.shape != shape or action.dtype.kind != "i":
                    return False
                joint[where] = action
        except (LookupError, TypeError, ValueError):
            return False
        return len(actions) == len(self._parts)

    def check(self, actions: Mapping[str, ArrayLike]) -> dict[str, NDArray[Any]]:
        """The actions as arrays of their spaces, or an error that names the agent."""
        agents = list(self.spaces)
        if not isinstance(actions, Mapping):
            raise InputError(f"step takes a dict with an action for each of: {', '.join(agents)}.")
        for name in actions.keys() - agents:
            raise unknown("agent", name, agents)
        if missing := [name for name in agents if name not in actions]:
            raise InputError(f"No action for {', '.join(missing)}. Every one of {agents} must act.")
        return {
            name: checked_actions(actions[name], heads, (len(heads),), f"action of {name}")
            for name, heads in self._heads.items()
        }

    def fill(self, joint: NDArray[Any], site: int, whole: ArrayLike) -> None:
        """Take a site's part of `joint` from a neighbour's actions for the `whole` system."""
        layout = self._core.task.actions
        np.copyto(joint, checked_actions(whole, layout.heads, joint.shape), where=layout.sites == site)

    def masks(self) -> dict[str, Bools]:
        raise NotImplementedError


class ActionMasks(dict[str, Bools]):
    """For each agent, which entries of its action are not padding. Called: the choices that are open now."""

    def __init__(self, actions: SiteActions) -> None:
        super().__init__({name: own != PADDING for name, own in actions.columns.items()})
        self._actions = actions

    def __call__(self) -> dict[str, Bools]:
        return self._actions.masks()


def _as_index(columns: Ints) -> slice | Ints:
    """A slice where one will do, since it is several times quicker."""
    first = int(columns[0])
    unbroken = first != PADDING and np.array_equal(columns, np.arange(first, first + len(columns)))
    return slice(first, first + len(columns)) if unbroken else columns
