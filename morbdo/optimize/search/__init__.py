"""Solving the shifted problem: by evolution, by SLSQP, and by tracing a front with it."""
