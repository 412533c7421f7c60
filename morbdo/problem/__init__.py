"""What the user states: variables, functions, objectives and constraints."""
