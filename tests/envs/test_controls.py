import gymnasium as gym
import numpy as np
import pytest

from g2g_env import InputError
from g2g_env.grid.storage import Storage
from g2g_env.scenarios import Scenario

ALL = ["taps", "storage", "replicas"]
BUSY = Scenario(300, pv_kw={"675": [[0, 0], [300, 900]]}, load_kw={"680": [[0, 1500], [300, 0]]})


def make(system, controls=ALL, grid="fast"):
    env = gym.make("g2g/Custom-v0", system=system, controls=controls, grid=grid, scenarios=[BUSY]).unwrapped
    env.reset(seed=0)
    return env


def act(env, **by_prefix):
    action = env.core.hold()[0]
    for prefix, choice in by_prefix.items():
        action[next(i for i, name in enumerate(env.action_names) if name.startswith(prefix))] = choice
    return env.step(action)


def test_the_backends_agree_with_every_device_in_use_and_a_reset_restores_them(two_sites):
    fast, slow, rng = make(two_sites), make(two_sites, grid="opendss"), np.random.default_rng(0)
    first = [env.reset(seed=0)[0] for env in (fast, slow)]
    for _ in range(300):
        action = rng.integers(fast.action_space.nvec)
        observation = fast.step(action)[0]
        slow.step(action)
        assert observation in fast.observation_space
        assert np.abs(fast.voltages_pu - slow.voltages_pu).max() < 1e-5
        gpus = fast.core.plant.datacenter.state.replicas[0] * [1, 4, 1]
        assert gpus[:2].sum() <= 1400 and gpus[2] <= 800
    assert fast.core.plant.datacenter.state.added.any()
    assert fast.core.plant.grid.state.taps.tolist() != [[14, 6, 15]]
    for env, expected in zip((fast, slow), first, strict=True):
        assert np.array_equal(env.reset(seed=0)[0], expected)


def test_stored_energy_balances_and_stays_within_its_limits(two_sites):
    env, drawn_kw, charge = make(two_sites, ["storage"]), [], []
    storage = env.core.plant.device(Storage)
    for choice in [0] * 60 + [4] * 90 + [1] * 30:
        act(env, storage=choice)
        drawn_kw.append(storage.state.power_kw[0, 0])
        charge.append(storage.soc[0, 0])
    drawn_kw = np.array(drawn_kw)
    stored_kwh = (0.9 * drawn_kw.clip(min=0) + drawn_kw.clip(max=0) / 0.9).cumsum() / 3600
    assert 4 * np.array(charge) == pytest.approx(2 + stored_kwh, abs=1e-9)
    assert (min(charge), max(charge), drawn_kw.min(), drawn_kw.max()) == pytest.approx((0, 1, -300, 300))


def test_each_device_moves_the_voltage_and_has_its_cost(two_sites):
    held = make(two_sites)
    assert act(held)[4]["reward_devices"] == 0
    for move, cost in [
        ({"tap": 2}, 1),
        ({"storage": 4}, 0.01),
        ({"scale": 0}, 0.05 + 0.05),
        ({"shift": 2}, 2 * 0.05),
    ]:
        env = make(two_sites)
        _, reward, _, _, info = act(env, **move)
        assert info["reward_devices"] == pytest.approx(-cost)
        assert reward == pytest.approx(
            sum(value for name, value in info.items() if name.startswith("reward"))
        )
        node = env.node_names.index("675.1")
        assert env.voltages_pu[node] > held.voltages_pu[node] + 1e-4


def test_a_control_without_its_device_is_refused(two_sites):
    two_sites.write_text("feeder: ieee13\ndatacenters: [{bus: 671, gpus: 8, replicas: {Llama-3.1-8B: 8}}]")
    with pytest.raises(InputError, match="batteries"):
        make(two_sites, ["storage"])
