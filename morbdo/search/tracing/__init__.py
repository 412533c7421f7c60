"""Tracing a front by a sequence of scalar subproblems."""
