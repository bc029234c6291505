duration_s: 900
replicas:
  dc_0:
    Llama-3.1-8B: [[0, 500], [400, 900]]
pv_kw:
  farm: {file: sun.csv, scale: 800}
load_kw:
  mill: 300
