# One network on the whole observation: the default of release 0.1, and the recipe of the packaged `ppo`.
defaults:
  - schema
