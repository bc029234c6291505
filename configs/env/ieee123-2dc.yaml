defaults:
  - schema
  - _self_

system: ieee123-2dc
