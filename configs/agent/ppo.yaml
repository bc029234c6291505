# One policy for the whole system: the shared network, or the flat one where the env or a setting needs that.
# The other settings default to the network's, in g2g_env.schemas.training_recipe.
defaults:
  - schema_by_network
  - _self_

network: ${network_for_task:}
