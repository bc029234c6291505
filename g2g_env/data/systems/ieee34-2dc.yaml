# One of the three systems of the OpenG2G paper (arXiv:2605.05519).
version: 1
feeder: ieee34
datacenters:
  - bus: "850"
    base_kw: 750
    gpus: 1200
    replicas: {Llama-3.1-8B: 320, Llama-3.1-70B: 80, Llama-3.1-405B: 40}
  - bus: "834"
    base_kw: 900
    gpus: 1440
    replicas: {Qwen3-30B-A3B: 216, Qwen3-235B-A22B: 96}
pv_kw: {"858": 390, "852": 195}
load_kw: {"860": 240, "844": 360, "858": 150}
storage:  # idle unless a control or a controller drives it
  - {bus: "850", power_kw: 200, energy_kwh: 200}
  - {bus: "834", power_kw: 200, energy_kwh: 200}
ignore_buses: ["800", "802", "806", "808", "810", "812", "814", "888", "890"]
reward: {voltage: 5000, throughput: 0.0002, latency: 0.001, switching: 1}
obs_mode: summary
ofo: {rho_v: 1, delta_p_kw: 50}
library: ../libraries/ieee34-2dc.json
tuned:
  ofo: {rho_v: 1.24, alpha_t: 1.0e-06, beta_s: 0.1, rho_l: 0.0159}
  rule: {filter_s: 2.36, margin_pu: -0.000534, slack_pu: 0.0914, emergency_pu: 0.00195, cooldown_s: 4.34, raise_cooldown_s: 1.37, emergency_cooldown_s: 1.0}
