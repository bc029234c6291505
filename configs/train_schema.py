"""The typed schema of `g2g train`."""

from dataclasses import dataclass, field

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from .env_schema import EnvConfig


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
    hidden: list[int] = field(default_factory=lambda: [64, 64])
    activation: str = "relu"
    hold_bias: float = 2.0

    steps: int = 6_000_000
    worlds: int = 256
    twins: int = 4
    decisions: int = 64
    hold_s: int = 8
    random_initial_batch: bool = True

    soften_above: float | None = 0.1
    violation_price: float = 0.0
    squash_advantages: bool = True
    beta: float = 1.0
    pot: float = 0.0

    minibatch: int = 1024
    epochs: int = 4
    learning_rate: float = 2e-3
    final_learning_rate: float = 1e-4
    entropy: float = 0.05
    final_entropy: float = 0.01
    gamma: float = 0.998
    gae_lambda: float = 0.8
    clip: float = 0.2

    validations: int = 8


@dataclass
class TrainConfig:
    env: EnvConfig = MISSING
    agent: Recipe = MISSING
    system: str | None = None
    grid: str = "auto"
    seed: int = 0
    out: str = MISSING
    overwrite: bool = False
    progress: bool = True
    trainer: str = "g2g_agents.ppo.trainer.train"


ConfigStore.instance().store(group="agent", name="schema", node=Recipe)
ConfigStore.instance().store(name="train_schema", node=TrainConfig)
