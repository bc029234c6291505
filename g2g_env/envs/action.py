"""From actions to commands."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from gymnasium.spaces import MultiDiscrete
from numpy.typing import ArrayLike

from g2g_env.envs.controls import Control, Head
from g2g_env.errors import InputError
from g2g_env.sim import Command, DatacenterBackend, Plant, SetBatchSize
from g2g_env.sim.arrays import Ints
from g2g_env.sim.jit import in_place

DOWN, HOLD, UP = range(3)
_INT64 = np.dtype(np.int64)


@in_place
def _batch_sizes(
    worlds: Ints, actions: Ints, choices: Ints, delta: bool, rung: Ints, ladders: Ints, sizes: Ints
) -> bool:
    """Fills `sizes` (len(worlds), deployments). Returns whether these worlds' actions are all in range."""
    top = ladders.shape[1] - 1
    for row in range(len(worlds)):
        world = worlds[row]
        for head in range(len(choices)):
            if not 0 <= actions[world, head] < choices[head]:
                return False
        for d in range(len(ladders)):
            wanted = rung[world, d] + actions[world, d] - HOLD if delta else actions[world, d]
            sizes[row, d] = ladders[d, min(max(wanted, 0), top)]
    return True


def checked_actions(
    given: ArrayLike, heads: Sequence[Head], shape: tuple[int, ...], what: str = "action"
) -> Ints:
    """`given` as integers of `shape`, or an error that says which entry is wrong and what it may be."""
    try:
        values = np.asarray(given)
        if values.dtype.kind not in "iuf":
            raise TypeError
    except (TypeError, ValueError):
        raise InputError(
            f"The {what} must be an array of whole numbers of shape {shape}; got {given!r}."
        ) from None
    if values.shape != shape:
        names = ", ".join(head.name for head in heads)
        raise InputError(
            f"The {what} has shape {values.shape}, but needs shape {shape}, with entries for: {names}."
        )
    valid = (values >= 0) & (values < [head.choices for head in heads]) & (values == np.round(values))
    for index in np.argwhere(~valid)[:1].tolist():
        value, head = values[tuple(index)], heads[index[-1]]
        cause = (
            "not finite" if not np.isfinite(value) else "not a whole number" if value % 1 else "out of range"
        )
        raise InputError(
            f"The {what}{index}, for {head.name}, is {value}, which is {cause}. "
            f"Valid choices: {', '.join(map(str, range(head.choices)))}."
        )
    return values.astype(np.int64)


class ActionMap:
    """The action's heads: one for each deployment's batch size, then those of the controls."""

    def __init__(self, datacenter: DatacenterBackend, mode: str, controls: Sequence[Control]) -> None:
        self.controls = controls
        self._delta = mode == "delta"
        self.heads = [
            Head(f"batch:{deployment.name}", site, 3 if self._delta else len(deployment.ladder), HOLD)
            for deployment, site in zip(datacenter.deployments, datacenter.site_of.tolist(), strict=True)
        ]
        self.heads += [head for control in controls for head in control.heads]
        self.names = tuple(head.name for head in self.heads)
        self.sites: Ints = np.array([head.site for head in self.heads], np.int64)
        """The site that each head belongs to."""
        self.choices: Ints = np.array([head.choices for head in self.heads], np.int64)
        self._holds: Ints = np.array([head.hold for head in self.heads], np.int64)

    def space(self) -> MultiDiscrete:
        return MultiDiscrete(self.choices)

    def toward(self, rung: Ints, wanted: ArrayLike) -> Ints:
        """Actions that move `rung` (worlds, deployments) one rung toward `wanted`, and hold all else."""
        actions = np.empty((len(rung), len(self.heads)), np.int64)
        actions[:] = self._holds
        actions[:, : rung.shape[1]] = np.sign(np.subtract(wanted, rung)) + (HOLD if self._delta else rung)
        return actions

    def commands(self, plant: Plant[Any, Any], given: ArrayLike, worlds: Ints) -> Iterator[Command]:
        """What the actions (all worlds, heads) ask for in `worlds`. Wrong actions fail before any command."""
        datacenter = plant.datacenter
        rung = datacenter.state.rung
        shape = (len(rung), len(self.heads))
        if type(given) is np.ndarray and given.dtype is _INT64 and given.shape == shape:
            actions = given
        else:
            actions = checked_actions(given, self.heads, shape)
        first = rung.shape[1]
        sizes = np.empty((len(worlds), first), np.int64)
        if not _batch_sizes(worlds, actions, self.choices, self._delta, rung, datacenter.ladders, sizes):
            checked_actions(actions, self.heads, shape)
        yield SetBatchSize(sizes)
        for control in self.controls:
            yield from control.commands(plant, actions[worlds, first : first + len(control.heads)], worlds)
            first += len(control.heads)
