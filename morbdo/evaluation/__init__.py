"""Evaluating a problem: its functions' values and derivatives, their noise, and what they cost."""
