# The default recipe, cut short.
defaults:
  - ppo
  - _self_

steps: 1600000
hold_s: 5
validations: 2
