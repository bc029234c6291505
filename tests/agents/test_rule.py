"""`rule`, on voltages that the test dictates."""

import numpy as np
import pytest

from g2g_agents import Rule
from g2g_env import InputError
from g2g_env.envs import Core, Driver, EnvSettings
from g2g_env.scenarios import Scenario
from g2g_env.sim import Episode

PLAIN = {
    "filter_s": 1,
    "margin_pu": 0.001,
    "slack_pu": 0.004,
    "emergency_pu": 0.01,
    "cooldown_s": 5,
    "raise_cooldown_s": 10,
    "emergency_cooldown_s": 2,
}


def rungs(worst_pu, system="ieee13-1dc", scenario=None, node=-1, **settings):
    """(steps + 1, deployments), when one node reads `worst_pu` (steps,) and the others 1."""
    core = Core(EnvSettings(system, grid="fast"))
    driver = Driver(Rule(**PLAIN | settings), core)
    core.begin([Episode.whole(scenario or Scenario(1000, initial_batch=64))])
    seen = [core.plant.datacenter.state.rung[0].copy()]
    for voltage_pu in worst_pu:
        voltages_pu = core.plant.grid.state.voltages_pu
        voltages_pu[:] = 1
        voltages_pu[0, core.system.node_names.index(node) if isinstance(node, str) else node] = voltage_pu
        core.step(driver.act())
        seen.append(core.plant.datacenter.state.rung[0].copy())
    return np.array(seen)


@pytest.mark.parametrize(
    ("worst_pu", "moves"),
    [
        (0.9505, {0: -1, 5: -1, 10: -1}),
        (0.953, {}),
        (0.956, {0: 1, 10: 1}),
        (1.0495, {0: 1, 5: 1, 10: 1}),
        (0.94, {0: -5, 2: -5, 4: -5}),
        (1.06, {0: 5, 2: 5, 4: 5}),
    ],
)
def test_it_steps_one_at_a_time_with_a_cooldown_and_all_at_once_in_an_emergency(worst_pu, moves):
    steps = np.diff(rungs([worst_pu] * 12), axis=0).sum(axis=1)
    assert {second: step for second, step in enumerate(steps.tolist()) if step} == moves


def test_the_filter_lets_a_spike_pass_but_not_a_sag():
    spike, sag = [0.953] * 3 + [0.945] + [0.953] * 6, [0.953] * 3 + [0.945] * 7
    assert np.ptp(rungs(spike), axis=0).any()
    assert not np.ptp(rungs(spike, filter_s=8), axis=0).any()
    assert np.ptp(rungs(sag, filter_s=8), axis=0).any()


def test_it_climbs_for_throughput_only_as_far_as_the_latency_target_allows():
    # Llama-3.1-405B has 162 ms at 512, against a target of 120.
    assert rungs([1.0] * 30, raise_cooldown_s=1)[-1].tolist() == [6, 6, 5, 6, 6]


def test_it_sheds_at_the_site_that_moves_the_worst_node():
    assert np.flatnonzero(np.ptp(rungs([0.9505], "ieee123-4dc", node="30.1"), axis=0)).tolist() == [1]
    assert np.flatnonzero(np.ptp(rungs([0.9505], "ieee123-4dc", node="114.1"), axis=0)).tolist() == [4]


def test_it_passes_over_deployments_without_replicas():
    idle = {"Llama-3.1-8B": 0, "Llama-3.1-405B": 0, "Qwen3-30B-A3B": 0, "Qwen3-235B-A22B": 0}
    seen = rungs([0.9505] * 20, scenario=Scenario(99, replicas={"dc_0": idle}, initial_batch=64))
    assert seen[-1].tolist() == [3, 0, 3, 3, 3]


@pytest.mark.parametrize(("name", "value"), [("filter_s", 0), ("slack_pu", np.nan), ("cooldwn_s", 5)])
def test_a_bad_argument_is_named(name, value):
    with pytest.raises(InputError, match=name):
        Rule(**{name: value})
