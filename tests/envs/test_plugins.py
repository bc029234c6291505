import pickle
import threading

import gymnasium as gym
import numpy as np
import pytest

import g2g_env
from g2g_env import InputError
from g2g_env.envs import Agent, AgentController, Entry, ObservationFeature, RewardTerm
from g2g_env.envs.plugins import spec_of
from g2g_env.scenarios import Scenario, load_system

ENV_ID = "g2g/IEEE34-2DC-v0"
HOLD = np.ones(5, np.int64)


class Age(ObservationFeature):
    low, high = 0, 3

    def setup(self, view):
        self.steps = np.zeros(view.worlds)

    def reset(self, view, worlds):
        self.steps[worlds] = 0

    def update(self, view, worlds):
        self.steps[worlds] += 1

    def observe(self, view):
        return self.steps


class Lowest(ObservationFeature):
    def entries(self, system):
        return [Entry("lowest:dc_1", 1, 0, 2)]

    def observe(self, view):
        return view.voltages_pu.min(axis=1)


class Energy(RewardTerm):
    def __init__(self, price=1e-3):
        self.price = price

    def reward(self, view):
        return -self.price * view.plant.datacenter.state.power_kw


class Reader(Agent):
    env_options = {"features": [Age()]}  # noqa: RUF012

    def setup(self, view):
        self.ages = []

    def act(self, observation, view):
        self.ages.append(observation[0, view.observation_names.index("age")])
        return view.toward(view.rung)


def test_a_feature_has_a_memory_that_resets_snapshots_and_copies_keep():
    env = gym.make(ENV_ID, grid="fast", features=[Age()]).unwrapped
    assert env.observation_names[-1] == "age" and env.observation_space.high[-1] == 3
    assert [env.reset(seed=0)[0][-1], env.step(HOLD)[0][-1], env.what_if(HOLD)[0][-1]] == [0, 1, 2]
    for each in (pickle.loads(pickle.dumps(env)), env):
        assert [each.step(HOLD)[0][-1] for _ in range(3)] == [2, 3, 3]
    assert env.reset()[0][-1] == 0


def test_a_feature_reads_through_the_sensors_and_reaches_its_site():
    options = {"features": [Age, f"{__name__}.Lowest"], "sensors": {"noise_pu": 0.01}, "margins": True}
    observation, _ = gym.make(ENV_ID, **options).reset(seed=0)
    assert observation[-1] == observation[3]
    names = g2g_env.parallel_env(ENV_ID, **options).observation_names
    assert (names["dc_0"][-1], names["dc_1"][-2:]) == ("age:dc_0", ("age:dc_1", "lowest:dc_1"))


def test_a_term_is_a_part_of_the_reward_the_return_and_each_sites_share():
    spec = {"class": f"{__name__}.Energy", "price": 0.5}
    ours, plain = (gym.make_vec(ENV_ID, 2, reward_terms=terms, max_episode_steps=1) for terms in (spec, None))
    ours.reset(seed=0), plain.reset(seed=0)
    (_, rewards, *_, info), expected = ours.step([HOLD] * 2), plain.step([HOLD] * 2)[1]
    cost = 0.5 * ours.core.plant.datacenter.state.power_kw
    assert info["reward_energy"] == pytest.approx(-cost.sum(axis=1))
    assert rewards == pytest.approx(expected - cost.sum(axis=1))
    assert info["metrics"]["episode_return"] == pytest.approx(rewards)
    assert ours.core.site_outcome()[0] == pytest.approx(plain.core.site_outcome()[0] - cost)
    assert spec_of(Energy(0.5)) == spec and spec_of(Energy()) == spec["class"]


def test_an_agent_gets_its_own_features_from_a_driver_and_as_a_controller():
    env = gym.make(ENV_ID, grid="fast").unwrapped
    driver = env.driver(Reader())
    for _ in range(2):
        env.reset(seed=0)
        for _ in range(3):
            env.step(driver.act())
    assert driver.agent.ages == [0, 1, 2] * 2
    system = load_system(ENV_ID)
    system.simulation([controller := AgentController(Reader(), system)]).run(Scenario(2))
    assert [agent.ages for agent in controller.state.agents.values()] == [[0, 1, 2]]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (np.zeros((1, 3)), r"shape \(1, 3\), but needs \(1,\) or \(1, 2\)"),
        ([np.nan], "not finite"),
        ("a", "numbers"),
    ],
)
def test_what_a_plugin_gives_is_checked(given, message):
    env = gym.make(ENV_ID, grid="fast", reward_terms=type("Bad", (RewardTerm,), {"reward": lambda *_: given}))
    env.reset(seed=0)
    with pytest.raises(InputError, match=f"Bad.reward.*{message}"):
        env.step(HOLD)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"features": "nowhere.Thing"}, "features: cannot find 'nowhere.Thing'"),
        ({"features": [Energy()]}, "features: .* not a subclass of g2g_env.envs.ObservationFeature"),
        ({"features": [Age(), Age()]}, "2 entries named 'age'"),
        ({"features": [3]}, "is an instance"),
        ({"reward_terms": [Energy(), Energy()]}, "a name of its own"),
        ({"reward_terms": {"class": f"{__name__}.Energy", "prize": 1}}, "could not be built.*prize"),
    ],
)
def test_a_bad_plugin_is_refused_by_name(options, message):
    with pytest.raises(InputError, match=message):
        gym.make_vec(ENV_ID, 1, **options)


class Wrapping(Reader):
    def __init__(self):
        self.inner = object()

    def __getattr__(self, name):
        return getattr(self.inner, name)


def test_an_agent_that_cannot_be_copied_is_told_what_to_do():
    locked = Reader()
    locked.lock = threading.Lock()
    for agent in (locked, Wrapping()):
        with pytest.raises(InputError, match=f"{type(agent).__name__} cannot be copied.*__deepcopy__"):
            gym.make(ENV_ID, grid="fast").unwrapped.driver(agent)
