"""Benchmark problems, each written as a user would write it, with a `problem` at top level."""
