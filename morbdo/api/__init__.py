"""The public functions. They check their arguments, run the layers beneath and build results."""
