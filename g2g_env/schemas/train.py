"""The typed schema of `g2g train`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import inf, isfinite
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from g2g_env.errors import InputError, unknown
from g2g_env.scenarios.recipe import DURATION_S
from g2g_env.schemas.env import EnvConfig

TRAINER = "g2g_agents.ppo.trainer.train"
ALGORITHMS, ACTIVATIONS = ("ppo", "ippo", "mappo"), ("tanh", "relu")
_RANGES: list[tuple[str, Callable[[Any], bool], str]] = [
    ("steps worlds twins decisions hold_s epochs validations", lambda n: n >= 1, "at least 1"),
    ("minibatch", lambda n: n >= 2, "at least 2"),
    ("hidden", lambda sizes: all(type(n) is int and n >= 1 for n in sizes), "a list of layer widths"),
    ("learning_rate clip soften_above", lambda x: 0 < x < inf, "above 0"),
    (
        "final_learning_rate entropy final_entropy violation_price",
        lambda x: 0 <= x < inf,
        "0 or more",
    ),
    ("hold_bias eagerness", isfinite, "a finite number"),
    ("gamma", lambda x: 0 <= x < 1, "from 0 to below 1"),
    ("gae_lambda", lambda x: 0 <= x <= 1, "from 0 to 1"),
]


@dataclass
class Recipe:
    """How to train. The defaults are `agent=ppo`; docs/training.md explains each setting."""

    algorithm: str = "ppo"
    share_weights: bool = True
    local_reward: bool = False

    obs_mode: str | None = "per-zone"
    margins: bool = True
    sharpen: bool = True
    mask_ends: bool = True
    hidden: list[int] = field(default_factory=lambda: [128, 128])
    activation: str = "relu"
    hold_bias: float = 2.0
    eagerness: float = 1.5

    steps: int = 10_000_000
    worlds: int = 256
    twins: int = 4
    decisions: int = 96
    hold_s: int = 3
    random_initial_batch: bool = True

    soften_above: float | None = 0.3
    violation_price: float = 5.0
    squash_advantages: bool = True

    minibatch: int = 1024
    epochs: int = 5
    learning_rate: float = 2e-3
    final_learning_rate: float = 1e-4
    entropy: float = 0.08
    final_entropy: float = 0.02
    gamma: float = 0.999
    gae_lambda: float = 0.92
    clip: float = 0.2

    validations: int = 6

    @property
    def steps_per_update(self) -> int:
        return self.worlds * self.decisions * self.hold_s

    @property
    def updates(self) -> int:
        return -(-self.steps // self.steps_per_update)

    def check(self) -> None:
        """Refuse values that the types allow but training cannot use."""
        for name, choices in (("algorithm", ALGORITHMS), ("activation", ACTIVATIONS)):
            if getattr(self, name) not in choices:
                raise unknown(f"agent.{name}", getattr(self, name), choices)
        for names, allowed, expected in _RANGES:
            for name in names.split():
                value = getattr(self, name)
                if value is not None and not allowed(value):
                    raise InputError(f"agent.{name} must be {expected}; got {value}.")
        if self.worlds % self.twins:
            raise InputError(
                f"agent.worlds ({self.worlds}) must be a multiple of agent.twins ({self.twins})."
            )
        if self.decisions * self.hold_s > DURATION_S:
            raise InputError(
                f"agent.decisions ({self.decisions}) times agent.hold_s ({self.hold_s}) must fit in a "
                f"scenario's {DURATION_S} s."
            )
        if self.local_reward and self.algorithm == "ppo":
            raise InputError("agent.local_reward needs a learner for each site: agent=ippo or agent=mappo.")


@dataclass
class TrainConfig:
    env: EnvConfig = MISSING
    agent: Recipe = MISSING
    system: str | None = None
    grid: str = "auto"
    seed: int = 0
    out: str | None = None
    overwrite: bool = False


OmegaConf.register_new_resolver(
    "by_system", lambda name, values, other: values.get(name, other), replace=True
)
ConfigStore.instance().store(group="agent", name="schema", node=Recipe)
ConfigStore.instance().store(name="train_schema", node=TrainConfig)
