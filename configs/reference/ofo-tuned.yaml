_target_: g2g_agents.OFO
tuned: true
