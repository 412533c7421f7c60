"""Deterministic solvers for one objective or a front."""
