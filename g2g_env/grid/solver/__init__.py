"""The inside of `FastGrid`. `docs/solver.md` gives the equations.

Laid out once, in Python:   ordering -> elimination -> plan, with the tables of laws, sweeps and tail
Run in each step, compiled: worlds -> start -> tail -> iteration, over laws and sweeps
Under the compiled code:    lanes -> vectors, tiles
"""
