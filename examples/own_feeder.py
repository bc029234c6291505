"""An env on your own feeder, from the system and scenario files in `own_feeder/`."""

from pathlib import Path

import gymnasium as gym

from g2g_agents import OFO, NoCoordination
from g2g_env.envs import G2GEnv

FOLDER = Path(__file__).with_suffix("")

if __name__ == "__main__":
    env = gym.make("g2g/Custom-v0", system=FOLDER / "system.yaml").unwrapped
    assert isinstance(env, G2GEnv)
    for agent in (NoCoordination(), OFO()):
        driver = env.driver(agent)
        _, info = env.reset(seed=0, options={"scenario": FOLDER / "scenario.yaml"})
        while "metrics" not in info:
            info = env.step(driver.act())[4]
        print(f"{type(agent).__name__}: violation {info['metrics']['voltage_violation_pu_s']:.2f} pu·s")
