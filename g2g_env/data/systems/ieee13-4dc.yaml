# The models and GPUs of the paper's IEEE 13 system, spread over 4 sites.
version: 1
feeder: ieee13
datacenters:
  - bus: "633"
    base_kw: 225
    gpus: 1080
    replicas: {Llama-3.1-8B: 720}
  - bus: "675"
    base_kw: 450
    gpus: 2160
    replicas: {Llama-3.1-70B: 180, Llama-3.1-405B: 90}
  - bus: "670"
    base_kw: 300
    gpus: 1440
    replicas: {Qwen3-30B-A3B: 480}
  - bus: "680"
    base_kw: 525
    gpus: 2520
    replicas: {Qwen3-235B-A22B: 210}
pv_kw: {"675": 900}
load_kw: {"680": 900}
storage:  # idle unless a control or a controller drives it
  - {bus: "633", power_kw: 100, energy_kwh: 100}
  - {bus: "675", power_kw: 100, energy_kwh: 100}
  - {bus: "670", power_kw: 100, energy_kwh: 100}
  - {bus: "680", power_kw: 100, energy_kwh: 100}
ignore_buses: ["650", "rg60"]
reward: {voltage: 5000, throughput: 0.05, latency: 0.01, switching: 0.5}
obs_mode: full-voltage
ofo: {rho_v: 1, delta_p_kw: 100}
generator: {replica_scale: [0.85, 1.0], pv_scale: [1.5, 4.0], load_scale: [0.5, 2.5], training_probability: 0.69}
library: ../libraries/ieee13-4dc.json
tuned:
  ofo: {rho_v: 0.165, alpha_t: 0.0735, beta_s: 0.248, rho_l: 0.472}
  rule: {filter_s: 4.28, margin_pu: -0.00219, slack_pu: 0.00354, emergency_pu: 0.00132, cooldown_s: 25.2, raise_cooldown_s: 1.4, emergency_cooldown_s: 2.31}
