"""Gradient-based local optimisation of many scalar tasks side by side. Start at `minimise` in solver.py."""
