"""Time each adapter beside the env form that it must keep up with.

python benchmarks/adapters.py [--steps N]

All figures are CPU time on one core, from interleaved rounds of random actions with resets included. The
exit code is 1 if a target is missed.
"""

import argparse
import sys
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from harness.timing import WORLDS, Clock, Contestant, interleaved, one_core

import g2g_env
from g2g_env.ids import ENV_IDS, PAPER_SYSTEMS

MOST_RATIO, MOST_OWN_US = 1.5, 6.0
WINDOWS = {"episode": "random", "window_s": 512}
_ROUNDS, _DRAWN = 32, 64


def contestant(step: Callable[[Any], object], sample: Callable[[], Any]) -> Contestant:
    actions = [sample() for _ in range(_DRAWN)]

    def play(steps: int, clock: Clock) -> float:
        start = clock()
        for index in range(steps):
            step(actions[index % _DRAWN])
        return clock() - start

    play(3, time.process_time)  # loads the kernels, and gets past Gymnasium's first checks
    return play


def single(env_id: str, grid: str) -> Contestant:
    env = gym.make(env_id, grid=grid)
    env.reset(seed=0)
    return contestant(lambda action: env.step(action)[3] and env.reset(), env.action_space.sample)


def parallel(env_id: str, grid: str) -> Contestant:
    env = g2g_env.parallel_env(env_id, grid=grid)
    env.reset(seed=0)
    return contestant(
        lambda actions: env.step(actions) and (env.agents or env.reset()),
        lambda: {agent: env.action_space(agent).sample() for agent in env.agents},
    )


def vector(env_id: str) -> Contestant:
    envs = gym.make_vec(env_id, WORLDS, **WINDOWS)
    envs.reset(seed=0)
    return contestant(envs.step, envs.action_space.sample)


def sb3(env_id: str) -> Contestant:
    envs = g2g_env.sb3_vec_env(env_id, WORLDS, seed=0, **WINDOWS)
    envs.reset()
    return contestant(envs.step, envs.vector_env.action_space.sample)


def vector_alone(env_id: str) -> Contestant:
    """The vector env's own Python, which threads cannot share: its core hands back finished arrays."""
    envs: Any = gym.make_vec(env_id, WORLDS)
    observations, outcome = envs.reset(seed=0)[0], envs.core.outcome()
    envs.core.step = lambda *arguments, **options: 0
    envs.core.observe, envs.core.outcome = (lambda: observations), (lambda: outcome)
    return contestant(envs.step, lambda: np.ones(envs.action_space.shape, np.int64))


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--steps", type=int, default=2048, help="of each contestant (default 2048)")
    steps, met = parser.parse_args().steps, []
    for system in PAPER_SYSTEMS:
        env_id = ENV_IDS[system]
        pairs = {
            f"sb3_vec_env / make_vec, {WORLDS} worlds": (sb3(env_id), vector(env_id)),
            **{
                f"parallel_env / make, {g}": (parallel(env_id, g), single(env_id, g))
                for g in ("fast", "opendss")
            },
        }
        print(system)
        with one_core():
            for name, pair in pairs.items():
                ours, theirs = interleaved(dict(enumerate(pair)), steps, _ROUNDS, time.process_time).values()
                met.append(ours <= MOST_RATIO * theirs)
                print(f"  {name}: {ours:.1f} / {theirs:.1f} µs = {ours / theirs:.2f} (target: {MOST_RATIO})")
            own_us = vector_alone(env_id)(steps, time.process_time) / steps * 1e6
        met.append(own_us <= MOST_OWN_US)
        print(f"  make_vec's own Python: {own_us:.1f} µs a step (target: {MOST_OWN_US:g})", flush=True)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
