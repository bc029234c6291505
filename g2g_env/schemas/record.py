"""The typed schema of `g2g record`."""

from dataclasses import dataclass, field
from typing import Any

from hydra.core.config_store import ConfigStore
from omegaconf import MISSING

from g2g_env.schemas.env import EnvConfig


@dataclass
class RecordConfig:
    """`g2g record --help` explains each setting."""

    env: EnvConfig = MISSING
    system: str | None = None
    grid: str = "auto"
    agent_name: str | None = None
    """Written `agent=` on the command line. To Hydra, `agent` is the group of training recipes."""
    arguments: dict[str, Any] = field(default_factory=dict)
    policy: str | None = None
    epsilon: float = 0.0
    episodes: int = 20
    split: str = "train"
    scenarios: Any = None
    window_s: int | None = None
    random_initial_batch: bool = False
    seed: int = 0
    dataset: str | None = None
    out: str | None = None
    overwrite: bool = False


ConfigStore.instance().store(name="record_schema", node=RecordConfig)
