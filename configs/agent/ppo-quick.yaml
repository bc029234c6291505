# The default recipe, cut short.
defaults:
  - ppo
  - _self_

steps: 1600000
hold_s: 8
validations: 2
