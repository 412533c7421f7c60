"""Local optimisation of many scalar subproblems side by side."""
