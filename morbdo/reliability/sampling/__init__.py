"""Failure probabilities by sampling. Start at `adaptive.py`."""
