# Each site acts on its own observation. One critic sees those of all sites.
defaults:
  - schema
  - _self_

algorithm: mappo
