"""Kriging models of the slow functions, and the loops that run those where an answer is still in doubt."""
