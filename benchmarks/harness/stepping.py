"""The cost of a step: against the peer, by worlds, by threads and by part."""

import time
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np

from g2g_env.benchmark.rollout import rollout
from g2g_env.envs import EnvSettings
from g2g_env.scenarios import System, load_library, load_system
from g2g_env.sim import Scenario

from .timing import (
    MANY_WORLDS,
    WORLDS,
    CannotMeasureError,
    Clock,
    Contestant,
    Plan,
    RandomPlay,
    cores,
    interleaved,
    one_core,
    windows,
)

WORLD_COUNTS = (1, 4, 16, 64, WORLDS, 1024, MANY_WORLDS)
PEER_AGREEMENT_PU = 0.004
"""The most that a node's mean voltage may differ. The peer's phases are not quite balanced."""
_COMPARED_STEPS = 100


def against_peer(name: str, plan: Plan) -> dict[str, float]:
    """CPU microseconds per world step over a whole episode and its reset, and the peer's voltage gap."""
    if find_spec("openg2g") is None:
        raise CannotMeasureError('openg2g is not installed. Install the extra: pip install ".[benchmark]".')
    from . import peer

    system = load_system(name, workloads=plan.workloads)
    system, scenario = peer.on_three_phases(system, load_library(system)["train"][0])
    with one_core(), ExitStack() as stack:
        gap_pu = peer_gap_pu(system, scenario)
        if not gap_pu <= PEER_AGREEMENT_PU:
            raise RuntimeError(f"{name}: the peer is {gap_pu:.4f} pu off, so it is not running our system.")
        ours = {
            "opendss": RandomPlay(name, grid="opendss"),
            "fast": RandomPlay(name, grid="fast"),
            "vector": RandomPlay(name, WORLDS),
        }
        for play in ours.values():
            stack.callback(play.env.close)
        theirs = partial(_peer_steps, stack.enter_context(peer.coordinator(system, scenario)))
        step_us = interleaved({"openg2g": theirs, **ours}, plan.episode_steps, plan.rounds, time.process_time)
    return {**step_us, "vector": step_us["vector"] / WORLDS, "gap_pu": gap_pu}


def _peer_steps(coordinator: Any, steps: int, clock: Clock) -> float:
    start = clock()
    for _ in range(steps):
        coordinator.step()
    return clock() - start


def peer_gap_pu(system: System, scenario: Scenario) -> float:
    """The largest difference between a node's mean voltage in the peer and here, with no controller."""
    from . import peer

    with peer.coordinator(system, scenario) as coordinator:
        theirs = [peer.voltages_pu(coordinator.step(), system) for _ in range(_COMPARED_STEPS)]
    ours: list[Any] = []
    rollout(
        "none",
        EnvSettings(system),
        [scenario],
        watch=lambda core: ours.append(core.plant.grid.state.voltages_pu[0].copy()),
    )
    return float(abs(np.mean(theirs, axis=0) - np.mean(ours[:_COMPARED_STEPS], axis=0)).max())


def by_worlds(name: str, plan: Plan) -> dict[str, float]:
    """CPU microseconds per world step for each size of vector env."""
    with one_core():
        _prepare_scenarios(name)
        plays = {worlds: RandomPlay(name, worlds, **windows(plan)) for worlds in WORLD_COUNTS}
        step_us = interleaved(plays, plan.window_steps, plan.rounds // 2, time.process_time)
    return {str(worlds): us / worlds for worlds, us in step_us.items()}


def by_threads(name: str, plan: Plan) -> dict[str, Any]:
    """Wall microseconds per world step, by worlds and then threads; and the machine's own gain."""
    if cores() < 2:
        raise CannotMeasureError("Two threads need two cores, and this process has one.")
    _prepare_scenarios(name)
    rounds, clock = plan.rounds // 2, time.perf_counter
    few_us = interleaved(_one_and_two_threads(name, WORLDS), plan.episode_steps, rounds, clock)
    # In the same rounds, since a virtual machine's cores move about its host.
    many = _one_and_two_threads(name, MANY_WORLDS, **windows(plan)) | _unrelated_power_flows(name)
    many_us = interleaved(many, plan.window_steps, rounds, clock)
    by_size = {
        str(worlds): {threads: step_us[threads] / worlds for threads in ("1", "2")}
        for worlds, step_us in ((WORLDS, few_us), (MANY_WORLDS, many_us))
    }
    return {**by_size, "machine_gain": many_us["in turn"] / many_us["at once"]}


def _one_and_two_threads(name: str, worlds: int, **options: Any) -> dict[str, Contestant]:
    return {str(threads): RandomPlay(name, worlds, threads=threads, **options) for threads in (1, 2)}


def _unrelated_power_flows(name: str) -> dict[str, Contestant]:
    """What a second core adds at best: two envs' power flows, which never wait for each other.

    The gain is well below 2 where the cores are two hardware threads of one.
    """
    plants = [RandomPlay(name, MANY_WORLDS).env.unwrapped.core.plant for _ in range(2)]
    worlds = np.arange(MANY_WORLDS)

    def solve(index: int, steps: int) -> None:
        plant = plants[index]
        power_kw = np.hstack([device.state.power_kw for device in plant.devices])
        with one_core(index):
            for step in range(steps):
                plant.grid.solve(worlds, power_kw * (1 + 0.02 * (step % 2)))

    def both(threads: int, steps: int, clock: Clock) -> float:
        start = clock()
        with ThreadPoolExecutor(threads) as pool:
            list(pool.map(solve, (0, 1), [steps] * 2))
        return clock() - start

    return {"in turn": partial(both, 1), "at once": partial(both, 2)}


def _prepare_scenarios(name: str) -> None:
    """A process expands each scenario once. Left to the rounds, that would fall on whoever is first."""
    env = RandomPlay(name, 1).env
    for index in range(len(env.unwrapped.core.sampler.scenarios)):
        env.reset(options={"scenario": index})


def by_part(name: str, plan: Plan) -> dict[str, float]:
    """Wall microseconds per world step of each part of the vector env's step."""
    _prepare_scenarios(name)
    play = RandomPlay(name, WORLDS, **windows(plan))
    core = play.env.unwrapped.core
    datacenter, loads = core.plant.devices
    parts = {
        "power flow": [(core.plant.grid, "step")],
        "datacenter": [(datacenter, "step")],
        "PV and loads": [(loads, "step")],
        "reward and metrics": [(core.task.scorer, "tally"), (core.task.scorer, "settle")],
        "observation": [(core, "observe")],
        "resets": [(core, "reset")],
    }
    watch = _Stopwatch()
    for part, methods in parts.items():
        for owner, method in methods:
            setattr(owner, method, partial(watch.run, part, getattr(owner, method)))
    steps = 4 * plan.window_steps
    with one_core():
        total_s = play(steps, time.perf_counter)
    spent_s = {part: watch.spent_s[part] for part in parts}
    spent_s["actions, loop and adapter"] = total_s - sum(spent_s.values())
    return {part: seconds / steps / WORLDS * 1e6 for part, seconds in spent_s.items()}


class _Stopwatch:
    """Charges a call to its part, unless it is made from within another part."""

    def __init__(self) -> None:
        self.spent_s: dict[str, float] = defaultdict(float)
        self._running = False

    def run(self, part: str, method: Callable[..., Any], *arguments: Any) -> Any:
        if self._running:
            return method(*arguments)
        self._running, start = True, time.perf_counter()
        result = method(*arguments)
        self.spent_s[part] += time.perf_counter() - start
        self._running = False
        return result
