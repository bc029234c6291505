import numpy as np
import pytest

from g2g_env import InputError
from g2g_env.benchmark.rollout import rollout
from g2g_env.envs import Core, Driver, EnvSettings
from g2g_env.scenarios import Scenario

SURGE = Scenario(60, load_kw={"680": [[10, 0], [11, 2000]]}, initial_batch=64)


def begun(mode, worlds=1, **options):
    core = Core(EnvSettings("ieee13-1dc", action_mode=mode, scenarios=SURGE, **options), worlds)
    core.reset([np.random.default_rng(0) for _ in range(worlds)])
    return core


def test_a_discrete_action_is_hold_all_or_one_move():
    core = begun("discrete", 13)
    core.step(np.arange(13))
    moves = core.plant.datacenter.state.rung - 3
    assert moves[:3].tolist() == [[0] * 5, [-1] * 5, [1] * 5]
    assert np.array_equal(moves[3::2], -np.eye(5)) and np.array_equal(moves[4::2], np.eye(5))
    delta = begun("delta", 13)
    delta.step(moves + 1)
    assert np.array_equal(core.observe(), delta.observe()) and np.array_equal(core.outcome(), delta.outcome())


def test_a_continuous_action_is_approached_one_rung_a_step():
    core, rungs = begun("continuous"), []
    for _ in range(4):
        core.step([[-1, 1.7, 0, -0.48, 0.48]])
        rungs.append(core.plant.datacenter.state.rung[0].tolist())
    assert rungs == [[2, 4, 3, 2, 4], [1, 5, 3, 2, 4], [0, 6, 3, 2, 4], [0, 6, 3, 2, 4]]


@pytest.mark.parametrize("mode", ["delta", "absolute", "discrete", "continuous"])
def test_holding_changes_nothing_and_any_sample_is_taken(mode):
    core = begun(mode, controls=["taps", "storage", "replicas"])
    core.step(core.hold())
    assert not core.outcome()[[4, 5]].any()
    space = core.task.actions.space()
    space.seed(0)
    assert space.contains(core.hold()[0])
    costs = [(core.step(np.array([space.sample()])), core.outcome()[5, 0])[1] for _ in range(20)]
    assert min(costs) < 0


def test_masks_bar_exactly_what_would_change_nothing():
    delta, discrete = begun("delta", 2), begun("discrete", 2)
    for core in (delta, discrete):
        core.plant.datacenter.state.rung[:] = [[0] * 5, [0, 6, 3, 3, 3]]
    assert delta.action_masks()[1, :9].tolist() == [0, 1, 1, 1, 1, 0, 1, 1, 1]
    assert discrete.action_masks().tolist() == [[1, 0, 1] + [0, 1] * 5, [1, 1, 1, 0, 1, 1, 0] + [1] * 6]


@pytest.mark.parametrize("mode", ["discrete", "continuous"])
@pytest.mark.parametrize("agent", ["ofo", "ppo"])
def test_a_packaged_agent_is_rolled_out_alike_and_acts_within_the_space(mode, agent):
    ours, expected = (
        rollout(agent, EnvSettings("ieee13-1dc", action_mode=m), [SURGE]) for m in (mode, "delta")
    )
    assert ours == expected
    core = begun(mode)
    driver = Driver(agent, core)
    for _ in range(60):
        actions = driver.act()
        assert core.task.actions.space().contains(actions[0])
        core.step(actions)
    switches = expected[0].metrics["batch_switches"]
    assert core.metrics()["batch_switches"][0] == pytest.approx(switches, rel=0.5 * (mode == "discrete"))


@pytest.mark.parametrize(
    ("mode", "action", "message"),
    [
        ("discrete", [13], "out of range"),
        ("discrete", [-1], "out of range"),
        ("discrete", [0.5], "not a whole number"),
        ("discrete", [[1] * 5], r"needs shape \(1,\)"),
        ("continuous", [[0, np.nan, 0, 0, 0]], "Llama-3.1-70B is not finite"),
        ("continuous", [0.5], r"needs shape \(1, 5\)"),
        ("continuous", "up", "array of numbers"),
    ],
)
def test_a_bad_action_is_refused_before_anything_moves(mode, action, message):
    core = begun(mode)
    with pytest.raises(InputError, match=message):
        core.step(action)
    assert core.plant.clock.time_s[0] == 0
