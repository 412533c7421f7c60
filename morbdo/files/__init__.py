"""Results in files: the JSON format that holds them whole, and designs and fronts read from tables."""
