"""Finding reliable designs.

Start at cycle.py, which is the loop of SORA and ASORA. solve.py makes a certified front of it,
with repair.py.
capped.py is a loop around that for caps on runs or time, and rounds.py one around that again, for a system's
target (allocation.py) and for sampled probabilities (calibration.py). They all return outcome.py's `Outcome`.
"""
