# The models and GPUs of the paper's IEEE 34 system, spread over 4 sites.
version: 1
feeder: ieee34
datacenters:
  - bus: "850"
    base_kw: 250
    gpus: 400
    replicas: {Llama-3.1-8B: 320}
  - bus: "854"
    base_kw: 500
    gpus: 800
    replicas: {Llama-3.1-70B: 80, Llama-3.1-405B: 40}
  - bus: "844"
    base_kw: 325
    gpus: 520
    replicas: {Qwen3-30B-A3B: 216}
  - bus: "832"
    base_kw: 575
    gpus: 920
    replicas: {Qwen3-235B-A22B: 96}
pv_kw: {"858": 390, "852": 195}
load_kw: {"860": 240, "844": 360, "858": 150}
storage:  # idle unless a control or a controller drives it
  - {bus: "850", power_kw: 100, energy_kwh: 100}
  - {bus: "854", power_kw: 100, energy_kwh: 100}
  - {bus: "844", power_kw: 100, energy_kwh: 100}
  - {bus: "832", power_kw: 100, energy_kwh: 100}
ignore_buses: ["800", "802", "806", "808", "810", "812", "814", "888", "890"]
reward: {voltage: 5000, throughput: 0.0002, latency: 0.001, switching: 1}
obs_mode: summary
ofo: {rho_v: 1, delta_p_kw: 50}
library: ../libraries/ieee34-4dc.json
tuned:
  ofo: {rho_v: 1.95, alpha_t: 1.0e-06, beta_s: 0.109, rho_l: 0.0124}
  rule: {filter_s: 1.0, margin_pu: -0.000891, slack_pu: 0.0582, emergency_pu: 0.00335, cooldown_s: 2.48, raise_cooldown_s: 3.42, emergency_cooldown_s: 1.0}
