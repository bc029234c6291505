"""TorchRL, skrl and SuperSuit each take the envs by their own documented call."""

import gymnasium as gym
import numpy as np
import supersuit
import torch
from skrl.envs.wrappers.torch import wrap_env
from torchrl.envs import GymEnv, GymWrapper, PettingZooWrapper, check_env_specs

import g2g_env

ONE, TWO = "g2g/IEEE13-1DC-v0", "g2g/IEEE34-2DC-v0"
SHORT = {"episode": "random", "window_s": 5}


def with_torchrl() -> None:
    sites = g2g_env.parallel_env(TWO, pad=True, fixed_info=True, **SHORT)
    for env in (
        GymEnv(ONE, **SHORT),
        GymWrapper(gym.make_vec(ONE, 4, autoreset_mode="SameStep", **SHORT)),
        GymWrapper(gym.make_vec(ONE, 4, autoreset_mode="Disabled", **SHORT)),
        PettingZooWrapper(sites, group_map={"sites": sites.possible_agents}),
    ):
        check_env_specs(env)
        done = env.rollout(12, break_when_any_done=False)["next", "done"]
        assert (done.sum(-2) == 2).all()


def with_skrl() -> None:
    env = wrap_env(gym.make_vec(ONE, 2, render_mode="rgb_array", **SHORT))
    env.reset()
    truncated = [env.step(torch.ones(2, 5))[3] for _ in range(5)]
    assert truncated[-1].all() and len(env.render()) == 2

    env = wrap_env(g2g_env.parallel_env(TWO, **SHORT))
    env.reset()
    hold = {agent: torch.ones(1, *env.action_space(agent).shape) for agent in env.possible_agents}
    truncated = [env.step(hold)[3] for _ in range(5)]
    assert all(truncated[-1].values())


def with_supersuit() -> None:
    sites = supersuit.pettingzoo_env_to_vec_env_v1(g2g_env.parallel_env(TWO, pad=True, **SHORT))
    envs = supersuit.concat_vec_envs_v1(sites, 3, base_class="stable_baselines3")
    observations = envs.reset()
    assert len(np.unique(observations, axis=0)) == 6  # two sites in each of three different episodes
    dones = [envs.step(np.ones((6, 3), np.int64))[2] for _ in range(5)]
    assert dones[-1].all()


for check in (with_torchrl, with_skrl, with_supersuit):
    check()
    print(f"{check.__name__}: passed")
