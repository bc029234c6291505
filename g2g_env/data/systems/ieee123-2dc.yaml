# The models and GPUs of the paper's IEEE 123 system, spread over 2 sites.
version: 1
feeder: ieee123
datacenters:
  - bus: "13"
    base_kw: 1680
    gpus: 2400
    replicas: {Llama-3.1-8B: 800, Qwen3-30B-A3B: 460}
  - bus: "60"
    base_kw: 1344
    gpus: 1920
    replicas: {Llama-3.1-70B: 64, Llama-3.1-405B: 72, Qwen3-235B-A22B: 96}
pv_kw: {"18": 300, "48": 750, "57": 600}
load_kw: {"13": 60, "86": 60, "114": 20}
storage:  # idle unless a control or a controller drives it
  - {bus: "13", power_kw: 200, energy_kwh: 200}
  - {bus: "60", power_kw: 200, energy_kwh: 200}
ignore_buses: ["150r", "149", "9r", "25r", "135", "160r", "61s", "300_open", "94_open", "610"]
reward: {voltage: 5000, throughput: 0.01, latency: 0.1, switching: 1}
obs_mode: per-zone
ofo: {rho_v: 0.3, delta_p_kw: 10}
generator: {replica_scale: [0.3, 0.7], pv_scale: [1.0, 3.0]}
library: ../libraries/ieee123-2dc.json
tuned:
  ofo: {rho_v: 0.0193, alpha_t: 0.00192, beta_s: 5.38, rho_l: 3.13}
  rule: {filter_s: 1.46, margin_pu: -0.00203, slack_pu: 0.00845, emergency_pu: 0.000427, cooldown_s: 1.54, raise_cooldown_s: 57.7, emergency_cooldown_s: 3.04}
