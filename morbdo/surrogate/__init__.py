"""Solving on kriging models of the slow functions, which active learning refines with few true runs.

Read `learning` first: it has the one loop, and the rule by which that stops. Its three acquisition functions
are in `front`, `probabilities` and `surroundings`. `study` connects them to the public functions.
"""
