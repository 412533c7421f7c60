"""Where evaluations run, and how they get there and back."""
