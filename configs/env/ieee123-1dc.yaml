defaults:
  - schema
  - _self_

system: ieee123-1dc
