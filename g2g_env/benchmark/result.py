"""The result file: who ran, under which conditions, and how each episode went. It is data, never code."""

import os
import re
from collections.abc import Callable, Iterable, Sized
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, PositiveInt, StrictBool, model_validator

from g2g_env.envs import METRICS
from g2g_env.envs.agent import Sight
from g2g_env.errors import InputError
from g2g_env.files.formats import read_json, write_json
from g2g_env.files.yaml_files import Schema, validate

VERSION = 1
POLICY = "policy"
FILES = "files"
"""Stands in for the split where the scenarios come from files."""

_DIGITS = 8
_LARGEST = 1e100  # keeps sums and differences finite


def _printable(text: str) -> str:
    if not 0 < len(text) <= 1000 or re.search(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", text):
        raise InputError(f"a name must be 1 to 1000 printable characters; got {text!r:.60}")
    return text


def _inert(arguments: dict[str, Any]) -> dict[str, Any]:
    """Agents are built by Hydra, which would call a `_target_` and resolve a `${...}` in their arguments."""
    for name, value in arguments.items():
        items = value if isinstance(value, list) else [value]
        plain = all(item is None or isinstance(item, int | float | str) for item in items)
        if not name.isidentifier() or name.startswith("_") or not plain or "${" in repr(value):
            raise InputError(
                f"{name!r:.60} is not a plain argument: give a number, a word, or a list of them"
            )
    return arguments


Text = Annotated[str, AfterValidator(_printable)]
Number = Annotated[float, Field(gt=-_LARGEST, lt=_LARGEST)]
Arguments = Annotated[dict[str, Any], AfterValidator(_inert)]


class Entrant(Schema):
    """An agent or a policy, and what it may see."""

    name: Text
    entry: Text
    """Its row on a leaderboard, which policies that differ only in their training seed share."""
    source: Text
    """A packaged agent's name, "module.Class", or "policy"."""
    arguments: Arguments = Field(default_factory=dict)
    sees: Sight
    policy: Text | None = None
    policy_hash: Text | None = None
    algorithm: Text | None = None
    training_seed: int | None = None


class Rules(Schema):
    """The env options that change the task."""

    action_mode: Text
    controls: list[Text]
    reward: dict[Text, Number]
    tick_s: Number
    regulator_controls: bool
    load_band_pu: tuple[Number, Number]


class Conditions(Schema):
    """All that must be the same for two results to be ranked together."""

    env: Text
    system: Text
    system_hash: Text
    split: Text
    library_hash: Text
    scenarios: list[Text] = Field(min_length=1)
    seeds: list[Annotated[int, Field(ge=0)]] = Field(min_length=1)
    settings: Rules
    grid: Text
    g2g_version: Text

    def comparable(self) -> dict[str, Any]:
        """Itself as plain data, less the patch number: a release that changes results raises the minor."""
        return self.model_dump() | {"g2g_version": ".".join(self.g2g_version.split(".")[:2])}

    def differences(self, other: "Conditions") -> list[str]:
        """The fields that keep the two apart."""
        theirs = other.comparable()
        return [name for name, value in self.comparable().items() if value != theirs[name]]


class Inputs(Schema):
    """The user's own files that a run read."""

    system: Text | None = None
    library: Text | None = None
    workloads: Text | None = None
    scenarios: list[Text] = Field(default_factory=list)


class Trace(Schema):
    """One episode in stretches of `step_s`: each one's extreme voltages, mean power and first batch sizes."""

    scenario: Text
    step_s: PositiveInt
    min_voltage_pu: list[Number]
    max_voltage_pu: list[Number]
    datacenter_mw: list[Number]
    batch_size: dict[Text, list[PositiveInt]]


class Result(Schema):
    """`metrics` and `diverged` have a value per episode: scenario by scenario, and each under every seed."""

    agent: Entrant
    conditions: Conditions
    inputs: Inputs = Field(default_factory=Inputs)
    metrics: dict[str, list[Number]]
    diverged: list[StrictBool]
    traces: list[Trace] = Field(default_factory=list)

    @model_validator(mode="after")
    def _complete(self) -> Self:
        if set(self.metrics) != set(METRICS):
            raise InputError(f"metrics must be exactly {', '.join(METRICS)}")
        episodes = len(self.conditions.scenarios) * len(self.conditions.seeds)
        columns: dict[str, Sized] = {**self.metrics, "diverged": self.diverged}
        for name, values in columns.items():
            if len(values) != episodes:
                raise InputError(f"{name} has {len(values)} values for {episodes} episodes")
        return self

    def rows(self) -> list[dict[str, object]]:
        """Its lines of episodes.csv."""
        conditions = self.conditions
        episodes = [(scenario, seed) for scenario in conditions.scenarios for seed in conditions.seeds]
        return [
            {"env": conditions.system, "agent": self.agent.name, "scenario": scenario, "seed": seed}
            | {name: self.metrics[name][episode] for name in METRICS}
            | {"diverged": self.diverged[episode]}
            for episode, (scenario, seed) in enumerate(episodes)
        ]

    def save(self, path: str | Path) -> None:
        """Paths are stored relative to the file, so that a folder can be moved or shared whole."""
        folder = Path(path).resolve().parent
        body = self._with_paths(lambda file: _relative(file, folder)).model_dump(exclude_none=True)
        body["metrics"] = {
            name: [float(f"{value:.{_DIGITS}g}") for value in values] for name, values in self.metrics.items()
        }
        write_json(path, "result", VERSION, body)

    def _with_paths(self, change: Callable[[str], str]) -> Self:
        inputs = {
            name: [*map(change, given)] if isinstance(given, list) else given and change(given)
            for name, given in vars(self.inputs).items()
        }
        agent = self.agent.model_copy(update={"policy": self.agent.policy and change(self.agent.policy)})
        return self.model_copy(update={"agent": agent, "inputs": Inputs.model_validate(inputs)})


def _relative(file: str, folder: Path) -> str:
    return Path(os.path.relpath(file, folder)).as_posix() if Path(file).drive == folder.drive else file


def load_result(path: str | Path) -> Result:
    """Read a result file, refusing a truncated, foreign or newer one by name."""
    result = validate(Result, read_json(path, "result", VERSION), path)
    folder = Path(path).resolve().parent
    return result._with_paths(lambda file: os.path.normpath(folder / file))


def load_results(sources: Iterable[str | Path]) -> dict[Path, Result]:
    """Read result files. A folder stands for the files in each folder named `results` at or below it.

    If there is no such folder, it stands for its own JSON files.
    """
    paths: list[Path] = []
    for source in (Path(source).expanduser() for source in sources):
        found = [source]
        if source.is_dir():
            every = sorted(source.rglob("*.json"))
            found = [
                path
                for path in every
                if "results" in (source.resolve().name, *path.relative_to(source).parts)
            ] or [path for path in every if path.parent == source]
        if not found:
            raise InputError(f"{source}: holds no result files. `g2g evaluate` writes them.")
        paths += found
    return {path: load_result(path) for path in paths}
