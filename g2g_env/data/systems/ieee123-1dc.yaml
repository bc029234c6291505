# The models and GPUs of the paper's IEEE 123 system, spread over 1 site.
version: 1
feeder: ieee123
datacenters:
  - bus: "54"
    base_kw: 3024
    gpus: 4320
    replicas: {Llama-3.1-8B: 800, Llama-3.1-70B: 64, Llama-3.1-405B: 72, Qwen3-30B-A3B: 460, Qwen3-235B-A22B: 96}
pv_kw: {"18": 300, "48": 750, "57": 600}
load_kw: {"13": 60, "86": 60, "114": 20}
storage:  # idle unless a control or a controller drives it
  - {bus: "54", power_kw: 400, energy_kwh: 400}
ignore_buses: ["150r", "149", "9r", "25r", "135", "160r", "61s", "300_open", "94_open", "610"]
reward: {voltage: 5000, throughput: 0.01, latency: 0.1, switching: 1}
obs_mode: per-zone
ofo: {rho_v: 0.3, delta_p_kw: 10}
generator: {replica_scale: [0.3, 0.7], pv_scale: [1.0, 3.0]}
library: ../libraries/ieee123-1dc.json
tuned:
  ofo: {rho_v: 0.0565, alpha_t: 2.38e-06, beta_s: 2.16, rho_l: 7.99}
  rule: {filter_s: 2.49, margin_pu: -0.00264, slack_pu: 0.0284, emergency_pu: 0.000256, cooldown_s: 53.5, raise_cooldown_s: 34.1, emergency_cooldown_s: 4.12}
