# Each site acts on its own observation. One critic sees those of all sites.
defaults:
  - ppo
  - _self_

algorithm: mappo
