"""Scalar subproblems of the shifted problem, solved side by side by SLSQP."""
