"""One rollout of the shared network on one system, and its advantages. NumPy is quicker than torch here."""

from typing import NamedTuple

import numpy as np

from g2g_env.envs.action import HOLD
from g2g_env.schemas.train import Recipe
from g2g_env.sim.arrays import Bools, Floats, Singles

from ..buffer import luck_of
from ..worlds import Worlds
from .actor import MOST_LOGIT, Layers, outputs
from .features import CAN_LOWER, CAN_RAISE, FEATURES, Reader
from .levers import SWITCHING, Levers
from .margins import Columns

VALUE_UNIT = 10.0
"""A state's value is this times the sum of the critic's outputs over the deployments."""
LUCK_FOR_CRITIC = 0.1
"""The critic has to tell rungs apart, not scenarios, so it learns little of what twins share."""
_LARGE_ADVANTAGE, _LARGE_SURPRISE = 4.0, 20.0


class Batch(NamedTuple):
    """A group is one decision of one set of twins. Arrays start with (groups, twins)."""

    features: Singles
    """(..., deployments, FEATURES)."""
    moves: Singles
    """(..., deployments): -1, 0 or 1."""
    log_probabilities: Singles
    """(..., deployments)."""
    advantages: Singles
    returns: Singles


class Game:
    """`unit` is the reward that counts as 1, as in `levers`."""

    def __init__(self, worlds: Worlds, recipe: Recipe, levers: Levers, unit: float) -> None:
        self.worlds, self.levers, self._recipe, self._unit = worlds, levers, recipe, unit
        self.columns = Columns.of(worlds.core.system, worlds.core.task.observer.names)
        self._reader = Reader(levers, self.columns, recipe.worlds, recipe.hold_s)
        self._features = np.zeros(
            (recipe.decisions + 1, recipe.worlds, len(levers.site), FEATURES), np.float32
        )

    def play(self, actor: Layers, critic: Layers, rng: np.random.Generator, rebate: float) -> Batch:
        """A fresh window in each world. The share `rebate` of a switch's cost is given back."""
        recipe, features = self._recipe, self._features
        moves, logs = np.zeros((2, *features[1:].shape[:-1]), np.float32)
        values, rewards = np.zeros(features.shape[:2]), np.zeros(moves.shape[:2])
        ended = np.zeros(rewards.shape, np.bool_)
        observation = self.worlds.begin(rng)
        self._reader.forget(self.worlds.core.worlds)
        for step, seen in enumerate(features):
            self._reader.read(observation, seen)
            rows = seen.reshape(-1, FEATURES)
            values[step] = VALUE_UNIT * outputs(critic, rows).reshape(recipe.worlds, -1).sum(axis=1)
            if step < recipe.decisions:
                moves[step].flat, logs[step].flat = sample(outputs(actor, rows) - recipe.hold_bias, rows, rng)
                observation, reward, ended[step] = self.worlds.step(HOLD + moves[step].astype(np.int64))
                rewards[step] = reward[0] / self._unit
                self._reader.forget(np.flatnonzero(ended[step]))
        rewards += rebate * self.levers.weights[SWITCHING] * np.abs(moves).sum(axis=2)
        arrays = (features[:-1], moves, logs, *advantages_and_returns(rewards, values, ended, recipe))
        return Batch(*(np.asarray(a, np.float32).reshape(-1, recipe.twins, *a.shape[2:]) for a in arrays))


def sample(logits: Singles, rows: Singles, rng: np.random.Generator) -> tuple[Singles, Singles]:
    """Moves and their log-probabilities (rows,). `logits` (2, rows) are of down and up; holding has 0."""
    down, up = np.exp(logits.clip(-MOST_LOGIT, MOST_LOGIT))
    down, up = down * rows[:, CAN_LOWER], up * rows[:, CAN_RAISE]
    total = 1 + down + up
    drawn = rng.random(len(total), np.float32) * total
    lowered, moved = drawn < down, drawn < down + up
    odds = np.where(lowered, down, np.where(moved, up, 1))
    return moved - np.float32(2) * lowered, np.log(odds / total)


def advantages_and_returns(
    rewards: Floats, values: Floats, ended: Bools, recipe: Recipe
) -> tuple[Floats, Floats]:
    """Generalised advantages less the twins' mean, and the critic's targets. Both are (decisions, worlds)."""
    discount = recipe.gamma**recipe.hold_s * ~ended
    surprises = rewards + discount * values[1:] - values[:-1]
    luck = luck_of(surprises, recipe.twins)
    own, luck = _squashed(surprises - luck, _LARGE_SURPRISE), LUCK_FOR_CRITIC * np.arcsinh(luck)
    for step in reversed(range(len(ended) - 1)):
        own[step] += recipe.gae_lambda * discount[step] * own[step + 1]
        luck[step] += recipe.gae_lambda * discount[step] * luck[step + 1]
    # A world's own advantage is part of the mean that was taken off it.
    advantages = own * recipe.twins / max(recipe.twins - 1, 1)
    advantages = _squashed(advantages, _LARGE_ADVANTAGE) if recipe.squash_advantages else advantages
    return advantages, values[:-1] + own + luck


def _squashed(numbers: Floats, large: float) -> Floats:
    return large * np.arcsinh(numbers / large)
