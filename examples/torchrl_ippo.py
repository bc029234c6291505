"""Independent PPO with shared weights on the PettingZoo env, trained by TorchRL instead of our trainer.

It needs `pip install torchrl`, best in a virtual environment of its own. It steps one world at a time,
so it shows the plumbing and the start of learning; `g2g train agent=ippo` is the quick way to a good policy.
"""

import argparse

import torch
from tensordict.nn import TensorDictModule
from torchrl.collectors import Collector
from torchrl.envs import ExplorationType, PettingZooWrapper, set_exploration_type
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss, ValueEstimators

import g2g_env

GROUP, WINDOW_S, BATCH = "dc", 100, 1000


class Heads(torch.distributions.Independent):
    """One three-way choice per deployment, from flat logits."""

    def __init__(self, logits: torch.Tensor) -> None:
        super().__init__(torch.distributions.Categorical(logits=logits.unflatten(-1, (-1, 3))), 1)


def make_env(split: str) -> PettingZooWrapper:
    # Padding lets the sites share weights, and TorchRL needs the same info keys at every step.
    env = g2g_env.parallel_env(
        "g2g/IEEE34-2DC-v0", split=split, grid="fast", episode="random", window_s=WINDOW_S,
        margins=True, pad=True, reward_mode="local", info_metrics=False,
    )  # fmt: skip
    return PettingZooWrapper(env, group_map={GROUP: env.possible_agents}, seed=0)


def network(env: PettingZooWrapper, outputs: int, key: str) -> TensorDictModule:
    agents, inputs = env.observation_spec[GROUP, "observation"].shape
    mlp = MultiAgentMLP(inputs, outputs, agents, centralized=False, share_params=True, depth=2, num_cells=64)
    return TensorDictModule(mlp, [(GROUP, "observation")], [(GROUP, key)])


@torch.no_grad()
@set_exploration_type(ExplorationType.RANDOM)
def validation_return(actor: ProbabilisticActor, episodes: int = 10) -> float:
    env = make_env("val")
    return (
        sum(env.rollout(WINDOW_S, actor)["next", GROUP, "reward"].sum().item() for _ in range(episodes))
        / episodes
    )


def main(steps: int) -> None:
    torch.manual_seed(0)
    env = make_env("train")
    actor = ProbabilisticActor(
        network(env, 3 * env.full_action_spec[GROUP, "action"].shape[-1], "logits"),
        in_keys={"logits": (GROUP, "logits")},
        out_keys=[env.action_key],
        distribution_class=Heads,
        return_log_prob=True,
    )
    loss = ClipPPOLoss(actor, network(env, 1, "state_value"), entropy_coeff=0.001, normalize_advantage=False)
    ends = {name: (GROUP, name) for name in ("done", "terminated")}
    loss.set_keys(reward=env.reward_key, action=env.action_key, value=(GROUP, "state_value"), **ends)
    loss.make_value_estimator(ValueEstimators.GAE, gamma=0.9, lmbda=0.5)
    optimiser = torch.optim.Adam(loss.parameters(), 1e-3)

    print(f"validation return before: {validation_return(actor):.1f}")
    collector = Collector(env, actor, frames_per_batch=BATCH, total_frames=steps)
    for batch in collector:
        with torch.no_grad():
            loss.value_estimator(
                batch, params=loss.critic_network_params, target_params=loss.target_critic_network_params
            )
        for _ in range(4):
            for rows in torch.randperm(BATCH).split(250):
                parts = loss(batch[rows])
                optimiser.zero_grad()
                (parts["loss_objective"] + parts["loss_critic"] + parts["loss_entropy"]).backward()
                torch.nn.utils.clip_grad_norm_(loss.parameters(), 1.0)
                optimiser.step()
        collector.update_policy_weights_()
    collector.shutdown()
    print(f"validation return after {steps} steps: {validation_return(actor):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=15_000, help=f"a multiple of {BATCH}")
    main(parser.parse_args().steps)
