"""The searches for most probable points (MPPs). Start at `points.py`, and then `inverse.py`."""
