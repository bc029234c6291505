# One policy for the whole system. Its settings are the defaults of g2g_env.schemas.train.TrainingRecipe.
defaults:
  - schema
