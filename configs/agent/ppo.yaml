# One policy for the whole system. Its settings are the defaults of `Recipe` in train_schema.py.
defaults:
  - schema
