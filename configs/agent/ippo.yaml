# Each site acts on its own observation, and its critic sees no more than that.
defaults:
  - ppo
  - _self_

algorithm: ippo
