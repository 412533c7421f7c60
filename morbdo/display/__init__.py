"""Results as text: numbers, names and tables for a terminal or a notebook."""
