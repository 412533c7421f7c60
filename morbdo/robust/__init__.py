"""Objectives that depend on scatter: `Quantile`, `Mean` and `Std`.

Each is a `Statistic`, which the user states, with an `Estimator`, which computes it during a run. The layers
below know only those two interfaces, so a further kind of objective is one more file here.
"""
