"""The typed schema of `g2g train`."""

from dataclasses import dataclass

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING, OmegaConf

from g2g_env.schemas.env import EnvConfig
from g2g_env.schemas.training_recipe import ACTIVATIONS, ALGORITHMS, TrainingRecipe

__all__ = ["ACTIVATIONS", "ALGORITHMS", "TRAINER", "Recipe", "TrainConfig", "TrainingRecipe"]

TRAINER = "g2g_agents.ppo.trainer.train"
Recipe = TrainingRecipe
"""Its name in release 0.1."""


@dataclass
class TrainConfig:
    env: EnvConfig = MISSING
    agent: TrainingRecipe = MISSING
    system: str | None = None
    grid: str = "auto"
    seed: int = 0
    out: str | None = None
    overwrite: bool = False


OmegaConf.register_new_resolver(
    "by_system", lambda name, values, other: values.get(name, other), replace=True
)
ConfigStore.instance().store(group="agent", name="schema", node=TrainingRecipe)
ConfigStore.instance().store(name="train_schema", node=TrainConfig)
