"""Builds a library: draws candidates, and admits those that violate and that OFO can rescue."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from math import ceil

from g2g_env.benchmark.rollout import Outcome, rollout
from g2g_env.envs import EnvSettings
from g2g_env.envs.reward import HIGH_PU, LOW_PU
from g2g_env.errors import InputError
from g2g_env.scenarios import Library, System
from g2g_env.scenarios.generator import draw_recipe
from g2g_env.scenarios.library import SEEDS_PER_SPLIT, SPLIT_SIZES, first_seed
from g2g_env.scenarios.recipe import Recipe

KINDS = ("undervoltage", "overvoltage", "both")
LEAST_VIOLATION_PU_S = 1.0
LEAST_REMOVED = 0.7
QUOTA = 0.12
MOST_CANDIDATES = 20_000

_VIOLATION = "voltage_violation_pu_s"
_BATCH = 128


def kind_of(metrics: Mapping[str, float]) -> str | None:
    """Which side of the band an episode left."""
    under, over = metrics["min_voltage_pu"] < LOW_PU, metrics["max_voltage_pu"] > HIGH_PU
    return "both" if under and over else "undervoltage" if under else "overvoltage" if over else None


@dataclass
class Selection:
    """A split as it fills. Room is kept for each kind until it has its `least`."""

    size: int
    least: int
    drawn: int = 0
    recipes: list[Recipe] = field(default_factory=list)
    kinds: Counter[str | None] = field(default_factory=Counter)

    def wants(self, kind: str | None) -> bool:
        kept = sum(max(self.least - self.kinds[other], 0) for other in KINDS if other != kind)
        return len(self.recipes) + kept < self.size


def build_library(
    system: System,
    sizes: Mapping[str, int] = SPLIT_SIZES,
    *,
    quota: float = QUOTA,
    most_candidates: int = MOST_CANDIDATES,
    grid: str = "auto",
    progress: Callable[[str, Selection], None] = lambda split, selection: None,
) -> Library:
    """Fill each split from its own seeds, in order. `stress` has neither the OFO screen nor quotas."""
    if not 0 <= quota <= 1 / len(KINDS) or not 1 <= most_candidates <= SEEDS_PER_SPLIT:
        raise InputError(
            f"quota must be within 0 and 1/3, and the candidates within 1 and {SEEDS_PER_SPLIT}."
        )
    settings, splits = EnvSettings(system, grid=grid), {}
    for split, size in sizes.items():
        screened = split != "stress"
        selection = Selection(size, min(ceil(quota * size), size // len(KINDS)) if screened else 0)
        while len(selection.recipes) < size:
            if selection.drawn >= most_candidates:
                raise InputError(_shortfall(split, selection))
            first = first_seed(split) + selection.drawn
            recipes = [
                draw_recipe(system, first + i) for i in range(min(_BATCH, most_candidates - selection.drawn))
            ]
            selection.drawn += len(recipes)
            for recipe, none in _passing(recipes, settings, selection, screened):
                if selection.wants(kind := kind_of(none.metrics)):
                    selection.kinds[kind] += 1
                    selection.recipes.append(
                        recipe.model_copy(update={"violation_window_s": none.violation_window_s})
                    )
            progress(split, selection)
        splits[split] = selection.recipes
    return Library.of(system, splits)


def _passing(
    recipes: list[Recipe], settings: EnvSettings, selection: Selection, screened: bool
) -> Iterator[tuple[Recipe, Outcome]]:
    scenarios = [recipe.scenario(str(recipe.seed)) for recipe in recipes]
    none = rollout("none", settings, scenarios)
    kept = [
        i
        for i, outcome in enumerate(none)
        if not outcome.diverged
        and outcome.metrics[_VIOLATION] > LEAST_VIOLATION_PU_S
        and selection.wants(kind_of(outcome.metrics))
    ]
    if screened and kept:
        ofo = rollout("ofo", settings, [scenarios[i] for i in kept])
        kept = [
            i
            for i, outcome in zip(kept, ofo, strict=True)
            if outcome.metrics[_VIOLATION] <= (1 - LEAST_REMOVED) * none[i].metrics[_VIOLATION]
        ]
    return ((recipes[i], none[i]) for i in kept)


def _shortfall(split: str, selection: Selection) -> str:
    found = ", ".join(f"{selection.kinds[kind]} {kind}" for kind in KINDS)
    return (
        f"{selection.drawn} candidates filled only {len(selection.recipes)} of the {selection.size} places "
        f"in {split!r} ({found}; each kind needs {selection.least}). Lower the quota, allow more candidates, "
        "or change the system's sizes, taps or `generator` ranges so that its violations are ones that batch "
        "sizes can mend."
    )
