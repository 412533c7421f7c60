"""What ``check`` finds out about a problem before it is solved. ``run`` gives the same warnings."""
