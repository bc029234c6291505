# One network on the whole observation: the default of release 0.1.
defaults:
  - schema
