defaults:
  - schema
  - _self_

system: ieee13-4dc
