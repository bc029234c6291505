# @package _global_
# The paper's sweep of the reward's voltage weight: g2g train +sweep=ppo-voltage out=runs/voltage
hydra:
  sweeper:
    params:
      env.reward.voltage: 1000,2000,5000,10000
