# The recipe of the OpenG2G paper (arXiv:2605.05519), with none of the default's aids.
defaults:
  - schema
  - _self_

obs_mode: null
margins: false
sharpen: false
mask_ends: false
hidden: [128, 128, 128]
activation: tanh
hold_bias: 0
eagerness: 0

steps: ${by_system:${env.system},{ieee13-1dc:2000000},5000000}
worlds: 8
twins: 1
decisions: 3600
hold_s: 1
random_initial_batch: false

soften_above: null
violation_price: 0
squash_advantages: false

minibatch: 128
epochs: 10
learning_rate: ${by_system:${env.system},{ieee34-2dc:5e-5},1e-4}
final_learning_rate: ${.learning_rate}
entropy: 0.01
final_entropy: ${.entropy}
gamma: 0.99
gae_lambda: 0.95
clip: 0.2
