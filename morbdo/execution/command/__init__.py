"""External programs as functions."""
