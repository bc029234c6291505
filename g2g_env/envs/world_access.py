"""Lets a vector env's worlds be addressed as if each were an env: generators, attributes and methods."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gymnasium.utils import seeding

from g2g_env.envs.base import RENDER_MODES, CoreAdapter
from g2g_env.envs.episodes import world_rngs
from g2g_env.errors import InputError
from g2g_env.sim.arrays import Ints

_BY_WORLD = ("np_random", "np_random_seed", "voltages_pu", "running_requests", "waiting_requests")
_METHODS_BY_WORLD = ("action_masks", "metrics", "render")
_SHARED = {
    "observation_space": "single_observation_space",
    "action_space": "single_action_space",
    **{name: name for name in ("observation_names", "action_names", "node_names", "system", "core")},
    **{name: name for name in ("render_mode", "fixed_info", "metadata", "spec")},
}
_UNKNOWN_SEED = -1  # Gymnasium's mark for a generator that was handed in


class WorldAccess(CoreAdapter):
    """`SyncVectorEnv`'s `np_random`, `call`, `get_attr` and `set_attr`, though no world is an object."""

    _remembered: tuple[str, ...] = ("_rngs", "_seeds")
    _shown = slice(None)

    def _make_room(self, worlds: int) -> None:
        self.num_envs = worlds
        # Made at their first use, so that copies of a fresh env do not all play the same episodes.
        self._rngs: list[np.random.Generator] = []
        self._seeds: list[int] = []
        self._attributes: dict[str, dict[int, Any]] = {}

    def _generators(self) -> list[np.random.Generator]:
        if not self._rngs:
            self._rngs, self._seeds = map(
                list, zip(*(seeding.np_random() for _ in range(self.num_envs)), strict=True)
            )
        return self._rngs

    def _seed(self, seed: int | Sequence[int | None] | None, worlds: Ints) -> None:
        if seed is None:
            return
        rngs, kept = world_rngs(seed, self.num_envs), self._generators()
        seeds: Any = (
            range(int(seed), int(seed) + self.num_envs) if isinstance(seed, int | np.integer) else seed
        )
        for world in worlds.tolist():
            if seeds[world] is not None:
                kept[world], self._seeds[world] = rngs[world], int(seeds[world])

    @property
    def np_random(self) -> tuple[np.random.Generator, ...]:
        """Each world's generator, from which its episodes are drawn."""
        return tuple(self._generators())

    @np_random.setter
    def np_random(self, rngs: np.random.Generator | Sequence[np.random.Generator]) -> None:
        self.set_attr("np_random", rngs)

    @property
    def np_random_seed(self) -> tuple[int, ...]:
        """The seed of each world's generator."""
        self._generators()
        return tuple(self._seeds)

    def call(self, name: str, *args: Any, **kwargs: Any) -> tuple[Any, ...]:
        """For each world, what a `G2GEnv`'s method of this name would return, or its attribute."""
        return tuple(self.call_in(range(self.num_envs), name, *args, **kwargs))

    def get_attr(self, name: str) -> tuple[Any, ...]:
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Set `np_random`, `render_mode` or an attribute of your own: to one value, or a list of one each."""
        values = values if isinstance(values, list | tuple) else [values] * self.num_envs
        if len(values) != self.num_envs:
            raise InputError(f"set_attr takes one value or {self.num_envs} of them; got {len(values)}.")
        self.set_in(dict(enumerate(values)), name)

    def call_in(self, worlds: Iterable[int], name: str, /, *args: Any, **kwargs: Any) -> list[Any]:
        """`call`, for some worlds."""
        if name == "get_wrapper_attr":
            return self.get_in(worlds, *args)
        if name == "set_wrapper_attr":
            values = dict.fromkeys(worlds, args[1])
            self.set_in(values, args[0])
            return [True] * len(values)
        if name == "render":
            shown = self.render_mode == "rgb_array"
            return [self._frame(world) if shown or world == 0 else None for world in worlds]
        if name == "metrics":
            metrics = self.core.metrics()
            rows = np.transpose(list(metrics.values()))[list(worlds)].tolist()
            return [dict(zip(metrics, row, strict=True)) for row in rows]
        if name == "action_masks":
            masks = self.core.action_masks()
            return [masks[world] for world in worlds]
        return [value(*args, **kwargs) if callable(value) else value for value in self.get_in(worlds, name)]

    def get_in(self, worlds: Iterable[int], name: str) -> list[Any]:
        """Some worlds' attribute. A method is given as it is, not called."""
        if name in _SHARED:
            return [getattr(self, _SHARED[name]) for _ in worlds]
        if name in _METHODS_BY_WORLD:
            return [lambda *args, world=world: self.call_in([world], name, *args)[0] for world in worlds]
        values = getattr(self, name) if name in _BY_WORLD else self._attributes.get(name, {})
        try:
            return [values[world] for world in worlds]
        except KeyError:
            known = ", ".join(sorted((*_BY_WORLD, *_METHODS_BY_WORLD, *_SHARED, *self._attributes)))
            raise AttributeError(f"A world of the vector env has no {name!r}. It has: {known}.") from None

    def set_in(self, values: dict[int, Any], name: str) -> None:
        """Set an attribute, from a value for each of some worlds."""
        if name == "np_random":
            if not all(isinstance(rng, np.random.Generator) for rng in values.values()):
                raise InputError("np_random takes NumPy generators, such as np.random.default_rng(0).")
            for world, rng in values.items():
                self._generators()[world], self._seeds[world] = rng, _UNKNOWN_SEED
        elif name == "render_mode":
            if list(values.values()) not in ([mode] * self.num_envs for mode in (None, *RENDER_MODES)):
                raise InputError(f"All worlds share one render_mode: None, or one of {RENDER_MODES}.")
            self._close_renderers()
            self.render_mode = values[0]
        elif name in (*_BY_WORLD, *_METHODS_BY_WORLD, *_SHARED, *vars(self.core.settings)):
            raise InputError(f"{name} cannot be set in a world. Make another env with the options you want.")
        else:
            self._attributes.setdefault(name, {}).update(values)
