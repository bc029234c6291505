# As many tokens as a mean violation of cost_limit pu·s an episode allows.
defaults:
  - ppo
  - _self_

network: shared
cost_limit: 0  # refused: the budget has no default
steps: 4000000
hold_s: 4
validations: 12  # the multiplier moves at each
