"""Scenario libraries: four splits of recipes in one file."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any, overload

from g2g_env.errors import InputError, unknown
from g2g_env.files.formats import read_json, write_json
from g2g_env.files.yaml_files import Schema, validate
from g2g_env.scenarios.generator import draw_recipe
from g2g_env.scenarios.recipe import Recipe
from g2g_env.scenarios.system import System
from g2g_env.sim import Scenario

VERSION = 1
SPLIT_SIZES = {"train": 200, "val": 50, "test": 50, "stress": 50}
SEEDS_PER_SPLIT = 1_000_000


def first_seed(split: str) -> int:
    """Where a split's own range of seeds begins."""
    return list(SPLIT_SIZES).index(split) * SEEDS_PER_SPLIT


class LibraryFile(Schema):
    system: str
    splits: dict[str, list[dict[str, Any]]]


class Split(Sequence[Scenario]):
    """A split's scenarios, each expanded when it is first used."""

    def __init__(self, name: str, recipes: Sequence[Mapping[str, Any]], where: str) -> None:
        self.name, self._recipes, self._where = name, recipes, where
        self._scenarios: dict[int, Scenario] = {}

    def __len__(self) -> int:
        return len(self._recipes)

    @overload
    def __getitem__(self, index: int) -> Scenario: ...
    @overload
    def __getitem__(self, index: slice) -> list[Scenario]: ...
    def __getitem__(self, index: int | slice) -> Scenario | list[Scenario]:
        if isinstance(index, slice):
            return [self[position] for position in range(len(self))[index]]
        index = range(len(self))[index]
        if index not in self._scenarios:
            recipe = validate(Recipe, self._recipes[index], f"{self._where}: splits.{self.name}[{index}]")
            self._scenarios[index] = recipe.scenario(f"{self.name}-{index}")
        return self._scenarios[index]

    def __deepcopy__(self, memo: dict[int, object]) -> "Split":
        return self

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_scenarios": {}}


class Library:
    """`library["test"]` is a sequence of scenarios."""

    def __init__(self, system: str, splits: Mapping[str, Sequence[Mapping[str, Any]]], where: str) -> None:
        self.system, self.recipes, self._where = system, splits, where
        self._splits = {name: Split(name, recipes, where) for name, recipes in splits.items()}

    @classmethod
    def of(cls, system: System, splits: Mapping[str, Sequence[Recipe]]) -> "Library":
        plain = {
            name: [recipe.model_dump(mode="json") for recipe in recipes] for name, recipes in splits.items()
        }
        return cls(system.name, plain, system.name)

    def __getitem__(self, split: str) -> Split:
        if str(split) not in self._splits:
            raise unknown("split", split, self._splits)
        if not self._splits[split]:
            raise InputError(f"{self._where}: the split {split!r} is empty.")
        return self._splits[split]

    @cached_property
    def digest(self) -> str:
        """A hash of the scenarios."""
        return hashlib.sha256(json.dumps(self.recipes, sort_keys=True).encode()).hexdigest()[:16]

    def save(self, path: str | Path) -> None:
        write_json(path, "library", VERSION, {"system": self.system, "splits": self.recipes})


def load_library(source: str | Path | System) -> Library:
    """A library file, or a system's library. A system that names none gets unscreened candidates."""
    if isinstance(source, System):
        if source.library is None:
            seeds = {
                name: range(first_seed(name), first_seed(name) + size) for name, size in SPLIT_SIZES.items()
            }
            return Library.of(source, {name: [draw_recipe(source, s) for s in seeds[name]] for name in seeds})
        source = source.library
    path = Path(source).expanduser().resolve()
    return _read(path, path.stat().st_mtime_ns if path.exists() else 0)


@lru_cache(maxsize=16)
def _read(path: Path, modified_ns: int) -> Library:
    stored = validate(LibraryFile, read_json(path, "library", VERSION), path)
    return Library(stored.system, stored.splits, str(path))
