_target_: g2g_agents.FixedBatch
batch_size: 1  # the nearest rung is the lowest
