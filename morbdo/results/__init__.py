"""What the public functions return, as data."""
