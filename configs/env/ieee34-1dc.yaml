defaults:
  - schema
  - _self_

system: ieee34-1dc
