# One policy for the whole system. Its settings are the defaults of `Recipe` in g2g_env.schemas.train.
defaults:
  - schema
