from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

from g2g_env import InputError
from g2g_env.envs import Agent, AgentController, Core, Driver, EnvSettings
from g2g_env.scenarios import Scenario, TrainingJob, load_system
from g2g_env.scenarios.field import FIELD_SENSORS

ENV_ID = "g2g/IEEE13-1DC-v0"
RAMP = Scenario(400, load_kw={"680": [[0, 0], [400, 2000]]})


def watched(sensors, steps=40, worlds=1, **options):
    """The readings and the true voltages (steps + 1, worlds, nodes), and the rewards."""
    envs = gym.make_vec(ENV_ID, worlds, sensors=sensors, scenarios=RAMP, **options)
    read, true, rewards = [envs.reset(seed=0)[0][:, :32]], [envs.voltages_pu], []
    for _ in range(steps):
        observations, reward, *_ = envs.step(envs.core.hold())
        read.append(observations[:, :32]), true.append(envs.voltages_pu), rewards.append(reward)
    return np.array(read, float), np.array(true), np.array(rewards)


@pytest.mark.parametrize("options", [{}, {"grid": "opendss"}, {"tick_s": 0.5}])
@pytest.mark.parametrize(("period_s", "delay_s"), [(1, 4), (3, 0), (2, 2), (2, 5), (5, 1.5)])
def test_a_reading_is_held_until_the_next_and_arrives_late(period_s, delay_s, options):
    read, true, _ = watched({"period_s": period_s, "delay_s": delay_s}, 20, **options)
    polled_s = np.maximum((np.arange(21) - delay_s) // period_s * period_s, 0).astype(int)
    np.testing.assert_allclose(read, true[polled_s], atol=1e-7)


def test_noise_is_independent_bias_lasts_and_neither_touches_the_reward():
    read, true, rewards = watched({"noise_pu": 0.002}, 100, 16)
    z = (read - true) / 0.002
    assert (z.mean(), z.std(), (z**4).mean() / 10) == pytest.approx((0, 1, 0.3), abs=0.013)  # 3 sigma
    for axis in range(3):
        assert abs((z * np.roll(z, 1, axis)).mean()) < 0.02
    assert np.array_equal(rewards, watched(False, 100, 16)[2]) and rewards.min() < 0
    read, true, _ = watched({"bias_pu": 0.003}, 5, 64)
    assert np.ptp(read - true, axis=0).max() < 2e-7
    assert [(read - true)[0].std(axis=axis).mean() for axis in (0, 1)] == pytest.approx([0.003] * 2, rel=0.07)


def test_a_lost_poll_leaves_the_last_reading():
    read, true, _ = watched({"dropout": 0.25}, 200, 16)
    kept, fresh = (read[1:] == read[:-1]).all(axis=2), (abs(read - true)[1:] < 1e-7).all(axis=2)
    assert (kept | fresh).all() and (~fresh).mean() == pytest.approx(0.25, abs=0.025)


def test_summaries_are_of_the_readings():
    env = gym.make(ENV_ID, sensors={"noise_pu": 0.05}, margins=True, grid="fast")
    observation, _ = env.reset(seed=0)
    read = observation[:32]
    outside = ((read < 0.95) | (read > 1.05)).mean()
    expected = [0.95 - read.min(), read.max() - 1.05, outside, read.min(), read.max()]
    assert observation[32:37] == pytest.approx(expected, abs=1e-6)


class Looker(Agent):
    def act(self, observation, view):
        grid, now_kw = view.plant.grid, view.plant.power_kw
        self.seen = [view.voltages_pu[0].copy(), grid.state.voltages_pu[0].copy(), grid.probe(0, now_kw)[0]]
        self.observed, self.sags = observation[0, :32], grid.probe(0, now_kw + 100)[0] < self.seen[0]
        return view.toward(view.rung)


def test_an_agent_sees_readings_in_its_view_unless_it_sees_the_future():
    core, knowing = Core(EnvSettings("ieee13-1dc", sensors=True)), Looker()
    knowing.sees = "future"
    drivers = Driver(Looker(), core), Driver(knowing, core)
    core.reset([np.random.default_rng(0)])
    for driver in drivers:
        driver.act()
    looker, true_pu = drivers[0].agent, core.plant.grid.state.voltages_pu[0]
    np.testing.assert_allclose(looker.seen, [looker.observed] * 3, atol=1e-7)
    assert abs(looker.observed - true_pu).max() > 0.002 and looker.sags.any()
    np.testing.assert_allclose(drivers[1].agent.seen, [true_pu] * 3, atol=1e-5)

    system = replace(load_system("ieee13-1dc"), sensors=FIELD_SENSORS)
    controller = AgentController(Looker(), system)
    states = system.simulation([controller]).run(Scenario(5)).states
    [looker] = controller.state.agents.values()
    np.testing.assert_allclose(looker.seen, [states.filter(like="reading_pu:").iloc[-1]] * 3, atol=1e-7)


def test_options_change_a_field_envs_own():
    def system(**options):
        return gym.make("g2g/IEEE13-1DC-Field-v0", grid="fast", **options).unwrapped.system

    assert system(sensors={"Noise_PU": 0.002}).sensors == FIELD_SENSORS.model_copy(update={"noise_pu": 0.002})
    assert not system(sensors=False, outlook=False, serving="instant").instruments()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sensors": {"delay_s": -1}}, "sensors: delay_s"),
        ({"sensors": {"dropout": 1}}, "sensors: dropout"),
        ({"sensors": {"period_s": 0}}, "sensors: period_s"),
        ({"sensors": {"noise": 0.1}}, "unknown key 'noise'.*noise_pu"),
        ({"sensors": 0.001}, "sensors takes"),
        ({"serving": "queued"}, "unknown serving.*'queue'"),
        ({"outlook": "yes"}, "unknown outlook"),
    ],
)
def test_a_bad_option_is_refused_by_field(options, message):
    with pytest.raises(InputError, match=message):
        gym.make(ENV_ID, **options)


def test_the_outlook_foretells_a_sites_own_jobs_and_ramps_and_nothing_else():
    scenario = Scenario(
        900,
        replicas={"dc_0": {"Llama-3.1-8B": [[100, 320], [500, 120], [800, 120], [800, 220]]}},
        training=[TrainingJob("dc_1", 400, 450, gpus=1000)],
        pv_kw={"858": [[50, 0], [60, 400]]},
        initial_batch=64,
    )
    env = gym.make("g2g/IEEE34-2DC-v0", outlook=True, scenarios=scenario, grid="fast").unwrapped
    assert env.observation_names[-3:] == tuple(f"outlook_{s}s_mw:dc_1" for s in (30, 120, 300))
    seen = np.array([env.reset(seed=0)[0], *(env.step(np.ones(5, np.int64))[0] for _ in range(900))])[:, -6:]
    replica_mw, job_mw = env.system.profiles[0].at(64).power_w / 1e6, 0.4 * (0.75 * 0.67 + 0.25 * 0.52)
    for time_s, replicas, jobs in [
        (0, [0, -10, -100], [0, 0, 0]),
        (200, [-15, -60, -150], [0, 0, 1]),
        (379, [-15, -60, -60.5], [0.5, 1, 1]),
        (430, [-15, -35, -35], [-1, -1, -1]),
        (700, [0, 100, 100], [0, 0, 0]),
        (800, [0, 0, 0], [0, 0, 0]),
    ]:
        expected = np.r_[replica_mw * np.array(replicas), job_mw * np.array(jobs)]
        assert seen[time_s] == pytest.approx(expected, abs=1e-6), time_s


def test_the_outlook_wakes_after_a_quiet_spell_at_any_batch_size_and_in_the_next_episode():
    replicas = {"dc_0": {"Llama-3.1-8B": [[500, 320], [530, 120]]}}
    scenario = Scenario(700, replicas=replicas, initial_batch=64)
    env = gym.make("g2g/IEEE34-2DC-v0", outlook=True, scenarios=scenario, grid="fast").unwrapped
    for move, batch in ((0, 32), (1, 64)):
        env.reset(seed=0)
        seen = np.array([env.step(np.full(5, move if t == 50 else 1))[0][-4] for t in range(1, 701)])
        assert not seen[:200].any() and seen[200] and not seen[530:].any()
        assert seen[300] == pytest.approx(-200 * env.system.profiles[0].at(batch).power_w / 1e6, abs=1e-6)


def test_a_jobs_period_sets_its_cycle():
    for period_s in (10, 50):
        job = TrainingJob("dc_0", 0, 1000, gpus=2000, period_s=period_s)
        power_kw = (
            load_system("ieee13-1dc").simulation().run(Scenario(600, training=[job])).states["power_kw:dc_0"]
        )
        spectrum = abs(np.fft.rfft(power_kw[100:600] - power_kw[100:600].mean()))
        assert 500 / spectrum.argmax() == period_s
