feeder: village.dss
datacenters:
  - {bus: quarry, base_kw: 400, gpus: 1600, replicas: {Llama-3.1-8B: 700, Llama-3.1-70B: 120}}
pv_kw: {farm: 800}
load_kw: {mill: 400}
