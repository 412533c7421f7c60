"""The numerical methods behind objectives that allow for scatter."""
