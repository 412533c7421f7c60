"""The searches for most probable points (MPPs)."""
