defaults:
  - schema
  - _self_

system: ieee34-4dc
