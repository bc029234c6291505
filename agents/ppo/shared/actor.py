"""The shared network's decision, without torch."""

from collections.abc import Sequence

import numpy as np

from g2g_env.envs import Agent, View
from g2g_env.envs.action import DOWN, HOLD, UP
from g2g_env.sim.arrays import Ints, Singles

from ..tensor_files import Tensors
from .features import CAN_LOWER, CAN_RAISE, FEATURES, Reader
from .levers import REACH_PU, Levers
from .margins import Columns

MOST_LOGIT, _ENOUGH = 20.0, 5.0

Layers = Sequence[tuple[Singles, Singles]]
"""Each layer's weight (outputs, inputs) and bias (outputs,)."""


def layers_of(tensors: Tensors, network: str) -> Layers:
    """Those of the "actor" or the "critic", from `NETWORK.weights.N` and `NETWORK.biases.N`."""
    depth = sum(key.startswith(f"{network}.weights.") for key in tensors)
    return [(tensors[f"{network}.weights.{n}"], tensors[f"{network}.biases.{n}"]) for n in range(depth)]


def outputs(layers: Layers, features: Singles) -> Singles:
    """(outputs, rows) for features (rows, FEATURES). The actor's are its preferences for down and for up."""
    signal = features.T
    for depth, (weight, bias) in enumerate(layers):
        signal = weight @ (np.maximum(signal, 0, out=signal) if depth else signal)
        signal += bias[:, None]
    return signal


class SharedRule(Agent):
    """Makes a move once the evidence for it is enough: at once if strongly preferred, later if slightly.

    Each second adds exp(preference - threshold) - 1 to the evidence, which is never negative, and any move
    clears all of it. So noise makes no moves, and deployments do not all take the same room at once.
    """

    sees = "observation"

    def __init__(
        self, layers: Layers, levers: Levers, columns: Columns, threshold: float, margin_pu: float = 0.0
    ) -> None:
        self._layers, self._levers, self._columns = layers, levers, columns
        self._threshold, self._margin_pu = threshold, margin_pu

    @classmethod
    def stored(cls, tensors: Tensors, threshold: float, margin_pu: float) -> "SharedRule":
        """From a policy file's arrays: the layers, `levers.NAME` and `columns.NAME`."""
        levers = Levers(*(tensors[f"levers.{name}"] for name in Levers._fields))
        columns = Columns(*(tensors[f"columns.{name}"] for name in Columns._fields))
        return cls(layers_of(tensors, "actor"), levers, columns, threshold, margin_pu)

    def check(self, entries: int, choices: Sequence[int]) -> None:
        """Raise if the arrays do not fit an observation of this length and heads with these choices.

        The compiled features trust every index.
        """
        levers, count = self._levers, len(choices)
        sites, rungs = len(levers.base_mw), levers.position.shape[-1]
        shapes = [(count,)] * 2 + [(count, rungs)] * 6 + [(sites,), (2, sites, sites), (REACH_PU + 1,)]
        if [array.shape for array in (*levers, *self._columns)] != [*shapes, (sites, 6), (count, 5)]:
            raise ValueError("an array has the wrong shape")
        ranges = [(levers.site, 0, sites), (levers.top, 0, rungs), *((c, -1, entries) for c in self._columns)]
        if any(a.dtype != np.int64 or a.min() < least or a.max() >= end for a, least, end in ranges):
            raise ValueError("an index is out of range")
        if any(array.dtype != np.float64 for array in levers[2:]):
            raise ValueError("an array has the wrong type")
        if outputs(self._layers, np.ones((1, FEATURES), np.float32)).shape != (2, 1):
            raise ValueError("the network has the wrong outputs")

    def setup(self, view: View) -> None:
        self._reader = Reader(self._levers, self._columns, view.worlds, 1.0, self._margin_pu)
        self._features = np.zeros((view.worlds, len(self._levers.site), FEATURES), np.float32)
        self._evidence = np.zeros((2, *self._features.shape[:2]))

    def reset(self, view: View, worlds: Ints) -> None:
        self._reader.forget(worlds)
        self._evidence[:, worlds] = 0

    def act(self, observation: Singles, view: View) -> Ints:
        self._reader.read(observation, self._features)
        rows = self._features.reshape(-1, FEATURES)
        odds = np.exp(np.minimum(outputs(self._layers, rows) - self._threshold, MOST_LOGIT))
        evidence = self._evidence
        evidence += (odds * rows[:, [CAN_LOWER, CAN_RAISE]].T - 1).reshape(evidence.shape)
        down, up = np.maximum(evidence, 0, out=evidence)
        moving = np.maximum(down, up) > _ENOUGH
        moves = np.where(moving, np.where(down > up, DOWN, UP), HOLD)
        evidence[:, moving.any(axis=1)] = 0
        return moves
