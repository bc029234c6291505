# @package _global_
# The paper's sweep of OFO's throughput weight: g2g evaluate +sweep=ofo-alpha out=runs/alpha
agents: [ofo]

hydra:
  sweeper:
    params:
      ++arguments.ofo.alpha_t: 1e-5,1e-4,1e-3,1e-2
