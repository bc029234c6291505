_target_: g2g_agents.FixedBatch
batch_size: 128
