"""Random variables: their distributions, fitted or stated, and their dependence."""
