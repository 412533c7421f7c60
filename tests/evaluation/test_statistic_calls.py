"""The warning for a function that takes a statistic of its argument, as if that held samples."""

import cProfile
import sys

import numpy as np
import pytest

import morbdo
from morbdo import Design, ReliabilityProblem


def spread(values):
    return np.std(values)


@pytest.mark.parametrize(
    ("objective", "meant"),
    [
        (lambda d: np.quantile(d, 0.95), "Quantile"),
        (lambda d: np.nanpercentile(2 * d, 95), "Quantile"),
        (lambda d: np.std(d), "Std"),
        (lambda d: d + spread(d), "Std"),
        (lambda d: d.mean() + 3 * d.std(), "Std"),
        (lambda d: np.mean(d**2), "Mean"),
        (morbdo.pointwise(lambda d: np.var(d)), "Std"),
        (lambda d: np.std([d, 2 * d]), None),
        (lambda d, A: d + A.std(), None),
    ],
)
@pytest.mark.may_warn("takes a statistic")
def test_a_statistic_of_an_argument_gets_a_warning_that_names_the_remedy(objective, meant):
    problem = ReliabilityProblem({"d": Design(1, 2, std=0.1), "A": Design(1, 2, size=2)}, {"f": objective})
    remarks = [note for note in morbdo.solve(problem).notes if "statistic" in note]
    assert [f"morbdo.{meant}(" in remark for remark in remarks] == ([True] if meant else [])


@pytest.mark.may_warn("takes a statistic")
def test_a_profiler_keeps_its_hook():
    problem = ReliabilityProblem({"d": Design(1, 2, std=0.1)}, {"f": lambda d: d + np.std(d)})
    with cProfile.Profile():
        before = sys.getprofile()
        morbdo.solve(problem)
        assert sys.getprofile() is before
