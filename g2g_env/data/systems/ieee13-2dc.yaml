# The models and GPUs of the paper's IEEE 13 system, spread over 2 sites.
version: 1
feeder: ieee13
datacenters:
  - bus: "680"
    base_kw: 650
    gpus: 3240
    replicas: {Llama-3.1-8B: 720, Llama-3.1-70B: 180, Llama-3.1-405B: 90}
  - bus: "670"
    base_kw: 850
    gpus: 3960
    replicas: {Qwen3-30B-A3B: 480, Qwen3-235B-A22B: 210}
pv_kw: {"675": 900}
load_kw: {"680": 900}
storage:  # idle unless a control or a controller drives it
  - {bus: "680", power_kw: 200, energy_kwh: 200}
  - {bus: "670", power_kw: 200, energy_kwh: 200}
ignore_buses: ["650", "rg60"]
reward: {voltage: 5000, throughput: 0.05, latency: 0.01, switching: 0.5}
obs_mode: full-voltage
ofo: {rho_v: 1, delta_p_kw: 100}
generator: {replica_scale: [0.85, 1.0], pv_scale: [1.5, 4.0], load_scale: [0.5, 2.5], training_probability: 0.69}
library: ../libraries/ieee13-2dc.json
tuned:
  ofo: {rho_v: 0.11, alpha_t: 0.0523, beta_s: 2.6, rho_l: 0.299}
  rule: {filter_s: 13.0, margin_pu: -0.00177, slack_pu: 0.00385, emergency_pu: 0.00154, cooldown_s: 16.2, raise_cooldown_s: 2.12, emergency_cooldown_s: 1.12}
