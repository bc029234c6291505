"""`worker.py ENV_ID WORLDS [memory]` takes a first step and reports as JSON. No worlds means `gym.make`."""

import json
import os
import sys
import time
import tracemalloc
from pathlib import Path
from typing import Any

import gymnasium as gym
from numba.core import event

import g2g_env

MEMORY_STEPS = 20


def stepped(env_id: str, worlds: int, steps: int) -> Any:
    env = gym.make_vec(env_id, worlds) if worlds else gym.make(env_id)
    env.reset(seed=0)
    for _ in range(steps):
        env.step(env.action_space.sample())
    return env


def peak_mb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e6
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main(env_id: str, worlds: int, memory: bool) -> dict[str, object]:
    with event.install_recorder("numba:compile") as recorder:
        stepped(env_id, worlds, MEMORY_STEPS if memory else 1)
    package = Path(g2g_env.__file__).parent
    report: dict[str, object] = {
        "stepped_at_s": time.time(),
        "compiled": len(recorder.buffer) // 2,  # a start and an end each
        "package": str(package),
        "writable": os.access(package, os.W_OK),
    }
    if memory:
        report["peak_mb"] = peak_mb()
        # A second env, so that imports, kernels and scenarios are not counted as its own.
        tracemalloc.start()
        env = stepped(env_id, worlds, MEMORY_STEPS)
        report["held_mb"] = tracemalloc.get_traced_memory()[0] / 1e6
        env.close()
    return report


if __name__ == "__main__":
    print(json.dumps(main(sys.argv[1], int(sys.argv[2]), "memory" in sys.argv[3:])))
