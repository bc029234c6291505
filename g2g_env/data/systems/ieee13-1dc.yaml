# One of the three systems of the OpenG2G paper (arXiv:2605.05519).
version: 1
feeder: ieee13
datacenters:
  - bus: "671"
    base_kw: 1500
    gpus: 7200
    replicas: {Llama-3.1-8B: 720, Llama-3.1-70B: 180, Llama-3.1-405B: 90, Qwen3-30B-A3B: 480, Qwen3-235B-A22B: 210}
pv_kw: {"675": 900}
load_kw: {"680": 900}
storage:  # idle unless a control or a controller drives it
  - {bus: "671", power_kw: 400, energy_kwh: 400}
ignore_buses: ["650", "rg60"]
reward: {voltage: 5000, throughput: 0.05, latency: 0.01, switching: 0.5}
obs_mode: full-voltage
ofo: {rho_v: 1, delta_p_kw: 100}
generator: {replica_scale: [0.6, 1.0], pv_scale: [0.5, 3.0], training_probability: 0.69}
library: ../libraries/ieee13-1dc.json
tuned:
  ofo: {rho_v: 0.244, alpha_t: 0.16, beta_s: 2.37, rho_l: 0.419}
  rule: {filter_s: 10.7, margin_pu: -0.00118, slack_pu: 0.00387, emergency_pu: 0.00023, cooldown_s: 1.49, raise_cooldown_s: 3.07, emergency_cooldown_s: 1.0}
