"""Results, and their files, tables and plots."""
