"""Tracing a Pareto front by a sequence of scalar tasks. Start at `Tracer` in tracer.py."""
