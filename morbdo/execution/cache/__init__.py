"""Keeping finished evaluations, and knowing which function they belong to."""
