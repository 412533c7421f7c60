"""The public functions. Each checks its arguments, opens a session, runs algorithms and builds a result."""
