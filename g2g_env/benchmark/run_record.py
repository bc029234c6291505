"""The record of a training run: its settings, its progress and its curves."""

from pathlib import Path
from typing import Any, Self

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveInt, model_validator

from g2g_env.envs import METRICS
from g2g_env.files.formats import read_json, write_json
from g2g_env.files.yaml_files import Schema, validate
from g2g_env.schemas.released import check_metrics

RECORD_FILE, VERSION = "run.json", 2


class Validation(Schema):
    """The policy after `steps`, as means over the `val` split."""

    steps: PositiveInt
    metrics: dict[str, float]
    diverged: NonNegativeInt

    @model_validator(mode="after")
    def _complete(self) -> Self:
        check_metrics(self.metrics, METRICS)
        return self

    @property
    def episode_return(self) -> float:
        return self.metrics["episode_return"]


class RunRecord(Schema):
    """A step is one simulated second of one world."""

    settings: dict[str, Any]
    """All that decides the outcome, by the names of the command line. Compare them `in_effect`."""
    updates: PositiveInt
    steps_per_update: PositiveInt
    rollouts: list[dict[str, float]] = Field(default_factory=list)
    """For each update so far, the env's reward and its parts as means per step."""
    validations: list[Validation] = Field(default_factory=list)
    wall_s: NonNegativeFloat = 0.0
    simulator_s: NonNegativeFloat = 0.0
    """The part of `wall_s` that went into resets, steps and observations, those of validation included."""

    @property
    def steps(self) -> int:
        return len(self.rollouts) * self.steps_per_update

    @property
    def finished(self) -> bool:
        return len(self.rollouts) >= self.updates

    @property
    def best(self) -> Validation | None:
        """The validation with the highest return, whose policy is the run's."""
        return max(self.validations, key=lambda validation: validation.episode_return, default=None)

    def save(self, path: Path) -> None:
        write_json(path, "run", VERSION, self.model_dump())


def load_record(path: str | Path) -> RunRecord:
    """Read a run.json, refusing a truncated, foreign or newer one by name."""
    return validate(RunRecord, read_json(path, "run", VERSION), path)
