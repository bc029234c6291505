"""Draws candidate scenarios for a system."""

from random import Random
from typing import get_args

from g2g_env.scenarios.recipe import DURATION_S, Curve, Recipe, Shape, SitePlan
from g2g_env.scenarios.system import System
from g2g_env.sim import Site

INITIAL_BATCH_SIZES = (32, 64, 128)
TRAINING_PEAK_W_PER_GPU = 400.0


def draw_recipe(system: System, seed: int) -> Recipe:
    """The candidate of this seed."""
    rng, ranges = Random(seed), system.generator
    pv_scale, load_scale = rng.uniform(*ranges.pv_scale), rng.uniform(*ranges.load_scale)
    return Recipe(
        seed=seed,
        pv={bus: _curve(rng, kw * pv_scale, clouds=rng.randint(0, 3)) for bus, kw in system.pv_kw.items()},
        load={bus: _curve(rng, kw * load_scale, clouds=0) for bus, kw in system.load_kw.items()},
        sites={site.name: _site_plan(rng, system, site) for site in system.sites},
        training=[_training(rng, system)] if rng.random() < ranges.training_probability else [],
    )


def _curve(rng: Random, peak_kw: float, clouds: int) -> Curve:
    return Curve(
        peak_kw=round(peak_kw, 1),
        shape=rng.choice(get_args(Shape)),
        low=round(rng.uniform(0.1, 0.5), 2),
        turn_s=rng.randint(900, 2700),
        ripple=(round(rng.uniform(0.01, 0.04), 3), rng.randint(180, 600), round(rng.uniform(0, 6.28), 2)),
        clouds=[
            (rng.randint(200, DURATION_S - 200), rng.randint(60, 240), round(rng.uniform(0.2, 0.6), 2))
            for _ in range(clouds)
        ],
    )


def _site_plan(rng: Random, system: System, site: Site) -> SitePlan:
    served = [deployment for deployment in system.deployments if deployment.site == site.name]
    most = site.gpus / max(sum(d.replicas * d.gpus_per_replica for d in served), 1)
    scale = rng.uniform(*system.generator.replica_scale)
    times_s, levels = [0.0], [1.0]
    for start_s in sorted(rng.randint(500, 3000) for _ in range(rng.randint(1, 2))):
        begin_s = max(start_s, times_s[-1])
        times_s += [begin_s, begin_s + rng.randint(300, 800)]
        levels += [levels[-1], rng.uniform(0.3, 0.85) if rng.random() < 0.5 else rng.uniform(1.05, 1.5)]
    return SitePlan(
        times_s=times_s,
        replicas={d.model: [int(d.replicas * min(scale * level, most)) for level in levels] for d in served},
        initial_batch={d.model: _nearest(d.ladder, rng.choice(INITIAL_BATCH_SIZES)) for d in served},
    )


def _nearest(ladder: tuple[int, ...], batch_size: int) -> int:
    return min(ladder, key=lambda size: abs(size - batch_size))


def _training(rng: Random, system: System) -> tuple[str, float, float, int, float]:
    length_s = rng.randint(500, 1200)
    start_s = rng.randint(200, DURATION_S - 200 - length_s)
    gpus = round(system.generator.training_gpus * rng.uniform(0.85, 1.0))
    return rng.choice(system.sites).name, start_s, start_s + length_s, gpus, TRAINING_PEAK_W_PER_GPU
