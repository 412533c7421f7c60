"""Deterministic solvers, for one objective or for a Pareto front.

They solve a `DeterministicProblem` (problem.py), and leave it to their caller to judge reliability. Start at
settings.py, whose `Evolution` and `Gradient` each begin a `Run` (run.py).
"""
