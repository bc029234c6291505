# The models and GPUs of the paper's IEEE 34 system, spread over 1 site.
version: 1
feeder: ieee34
datacenters:
  - bus: "854"
    base_kw: 1650
    gpus: 2640
    replicas: {Llama-3.1-8B: 320, Llama-3.1-70B: 80, Llama-3.1-405B: 40, Qwen3-30B-A3B: 216, Qwen3-235B-A22B: 96}
pv_kw: {"858": 390, "852": 195}
load_kw: {"860": 240, "844": 360, "858": 150}
storage:  # idle unless a control or a controller drives it
  - {bus: "854", power_kw: 400, energy_kwh: 400}
ignore_buses: ["800", "802", "806", "808", "810", "812", "814", "888", "890"]
reward: {voltage: 5000, throughput: 0.0002, latency: 0.001, switching: 1}
obs_mode: summary
ofo: {rho_v: 1, delta_p_kw: 50}
library: ../libraries/ieee34-1dc.json
tuned:
  ofo: {rho_v: 0.559, alpha_t: 3.35e-06, beta_s: 0.211, rho_l: 0.0126}
  rule: {filter_s: 1.42, margin_pu: -0.000932, slack_pu: 0.0476, emergency_pu: 0.00296, cooldown_s: 4.68, raise_cooldown_s: 1.0, emergency_cooldown_s: 1.0}
