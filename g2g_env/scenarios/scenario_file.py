"""Scenario files: YAML, with series inline or in CSV files."""

import json
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Annotated, Literal

import yaml
from numpy.typing import ArrayLike
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from g2g_env.errors import InputError, located
from g2g_env.files.series import read_series
from g2g_env.files.text import resolve_path, write_atomic
from g2g_env.files.yaml_files import Schema, read_yaml, validate
from g2g_env.sim import Scenario, Series, TrainingJob

VERSION = 1


class CsvEntry(Schema):
    """A series from a file. It is cut to begin at `start_s`, then scaled, then held above `floor`."""

    file: str
    column: str | None = None
    step_s: PositiveFloat | None = None
    decimal: Literal[".", ","] | None = None
    start_s: float = 0.0
    scale: float = 1.0
    floor: float | None = None


# From the left, since every scalar arrives as text: "900" is a number before it is a file name.
SeriesEntry = Annotated[float | list[tuple[float, float]] | CsvEntry | str, Field(union_mode="left_to_right")]


class TrainingEntry(Schema):
    site: str = "dc_0"
    start_s: NonNegativeFloat
    end_s: PositiveFloat
    gpus: NonNegativeInt
    peak_w_per_gpu: NonNegativeFloat = 400.0
    shape: SeriesEntry | None = None


class ScenarioFile(Schema):
    version: Literal["1", 1] = 1
    duration_s: PositiveInt = 3600
    replicas: dict[str, dict[str, SeriesEntry]] = Field(default_factory=dict)
    initial_batch: PositiveInt | dict[str, dict[str, PositiveInt]] | None = None
    training: list[TrainingEntry] = Field(default_factory=list)
    pv_kw: dict[str, SeriesEntry] = Field(default_factory=dict)
    load_kw: dict[str, SeriesEntry] = Field(default_factory=dict)


def load_scenario(source: str | Path | Scenario) -> Scenario:
    """Read a scenario file. It is checked against a system when an episode of it begins."""
    if isinstance(source, Scenario):
        return source
    if not isinstance(source, str | PathLike):
        raise InputError(
            f"A scenario is the path of a file, or a Scenario; got {source!r}. "
            "Choose one of a split by its index with reset(options={'scenario': 3})."
        )
    path = Path(source).expanduser()
    spec = validate(ScenarioFile, read_yaml(path), path)

    def series(entry: SeriesEntry, field: str) -> Series:
        with located(f"{path}: {field}"):
            return _series(entry, path.parent)

    def group(entries: Mapping[str, SeriesEntry], field: str) -> dict[str, Series]:
        return {key: series(entry, f"{field}.{key}") for key, entry in entries.items()}

    jobs = []
    for position, job in enumerate(spec.training):
        shape = None if job.shape is None else series(job.shape, f"training[{position}].shape")
        with located(f"{path}: training[{position}]"):
            jobs.append(TrainingJob(**{**vars(job), "shape": shape}))
    return Scenario(
        duration_s=spec.duration_s,
        replicas={site: group(models, f"replicas.{site}") for site, models in spec.replicas.items()},
        initial_batch=spec.initial_batch,
        training=tuple(jobs),
        pv_kw=group(spec.pv_kw, "pv_kw"),
        load_kw=group(spec.load_kw, "load_kw"),
        name=path.name,
    )


def _series(entry: SeriesEntry, folder: Path) -> Series:
    if isinstance(entry, str):
        entry = CsvEntry(file=entry)
    if not isinstance(entry, CsvEntry):
        return Series.of(entry)
    path = resolve_path(entry.file, folder)
    times_s, values = read_series(path, column=entry.column, step_s=entry.step_s, decimal=entry.decimal)
    values = values * entry.scale
    return Series(times_s - entry.start_s, values if entry.floor is None else values.clip(min=entry.floor))


def scenario_content(scenario: Scenario) -> dict[str, object]:
    """A scenario as the plain data of its file, with every series inline."""

    def group(entries: Mapping[str, Series | ArrayLike]) -> dict[str, object]:
        return {str(key): Series.of(series).points() for key, series in entries.items()}

    return {
        "version": VERSION,
        "duration_s": int(scenario.duration_s),
        "initial_batch": scenario.initial_batch,
        "replicas": {site: group(models) for site, models in scenario.replicas.items()},
        "training": [
            {name: getattr(job, name) for name in TrainingEntry.model_fields}
            | {"shape": None if job.shape is None else job.shape.points()}
            for job in scenario.training
        ],
        "pv_kw": group(scenario.pv_kw),
        "load_kw": group(scenario.load_kw),
    }


def save_scenario(scenario: Scenario, path: str | Path) -> None:
    """Write a scenario file that `load_scenario` reads back whole."""
    # By way of JSON, since YAML refuses NumPy's numbers.
    content = json.loads(json.dumps(scenario_content(scenario), default=lambda number: number.item()))
    write_atomic(path, yaml.safe_dump(content, sort_keys=False, default_flow_style=None))
