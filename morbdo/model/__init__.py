"""What the user states, and how it is evaluated: variables, functions and their differences."""
