import gymnasium as gym
import numpy as np
import pytest

from g2g_env.grid.controllers import StorageDroop, TapChanger, TapSchedule
from g2g_env.grid.topology import regulator_of
from g2g_env.scenarios import Scenario, load_system

SAG = Scenario(300, load_kw={"680": 1300})


def run(controllers, scenario=SAG, **options):
    with load_system("ieee13-1dc").simulation(controllers, **options) as simulation:
        return simulation.run(scenario).states.set_index("time_s")


def lowest_pu(states):
    return states.filter(like="voltage_pu").min(axis=1)


@pytest.mark.parametrize("grid", ["fast", "opendss"])
def test_a_tap_schedule_moves_the_voltage_by_its_steps(grid):
    states = run([TapSchedule({20: {"reg1a": 16}, 10: {"REG1B": 4}})], Scenario(30), grid=grid)
    assert states.loc[[10, 11, 21], ["tap:reg1a", "tap:reg1b"]].to_numpy().tolist() == [
        [14, 6],
        [14, 4],
        [16, 4],
    ]
    assert states["voltage_pu:632.1"].diff()[21] == pytest.approx(2 * 0.00625, rel=0.15)


def test_the_tap_changer_steps_once_per_cooldown_and_rests_in_band():
    states = run([TapChanger()], Scenario(130, load_kw={"680": 2500}), tick_s=0.1)
    moves = states.filter(like="tap:").diff().fillna(0)
    assert moves.abs().to_numpy().max() == 1
    assert moves.index[moves["tap:reg1b"] == 1][:2].tolist() == [0.1, 60.1]
    assert lowest_pu(states).iloc[-1] > lowest_pu(states).iloc[0] + 0.005
    assert (run([TapChanger()], Scenario(100)).filter(like="tap:").nunique() == 1).all()


def test_each_node_belongs_to_the_nearest_regulator_above_it():
    feeder = load_system("ieee34-2dc").feeder
    found = {node: feeder.regulators[index] for node, index in regulator_of(feeder).items()}
    assert (found["852.1"], found["826.2"], found["848.3"], found.get("808.1")) == (
        "reg1a",
        "reg1b",
        "reg2c",
        None,
    )


def test_storage_droop_discharges_into_a_sag():
    states = run([StorageDroop()])
    assert states["power_kw:battery_0"].iloc[-1] == -400
    assert states["soc:battery_0"].iloc[-1] == pytest.approx(0.5 - 300 / 3600 / 0.9**0.5, abs=0.002)
    assert lowest_pu(states).iloc[-1] > lowest_pu(run([])).iloc[-1] + 0.003


def test_controllers_and_opendss_regulators_run_beside_an_envs_agent():
    for options in ({"controllers": [TapChanger(), StorageDroop()]}, {"regulator_controls": True}):
        with gym.make("g2g/IEEE13-1DC-v0", scenarios=[SAG], **options) as env:
            env.reset(seed=0)
            for _ in range(10):
                env.step(np.ones(5, np.int64))
            assert env.unwrapped.core.plant.grid.state.taps[0, 1] > 6
