from dataclasses import astuple

from scipy import stats

import morbdo
from morbdo import Constraint, Design
from morbdo.evaluation.model import Model
from morbdo.problem.description import describe


def test_a_problem_is_described_as_it_was_stated():
    problem = morbdo.ReliabilityProblem(
        {
            "A": Design([1, 2], 35, cov=0.03),
            "grade": morbdo.Catalogue({"S235": {"fy": 235}, "S355": {"fy": 355}}),
            "P": morbdo.Gumbel(2e6, 1e5),
            "k": stats.expon(),
            "L": 3,
        },
        {"sag": morbdo.Maximize(morbdo.Quantile("P", 0.05)), "mass": lambda A, L: L * A.sum(axis=0)},
        {
            "yielding": Constraint("stress", lower=0, upper="fy", beta=4),
            "equal": Constraint("A[0]", equals="A[1]"),
            "plain": lambda k: k - 9,
        },
        quantities={"stress": lambda P, A: P / A},
        correlation={("P", "k"): 0.2},
    )
    assert [astuple(entry) for entry in describe(Model(problem).problem)] == [
        ("A", "design", "[1, 2] to 35; Normal scatter, cov 0.03", 2, False),
        ("grade", "design", "one of 2: S235, S355; with fy", None, True),
        ("P", "random", "Gumbel, mean 2000000, std 100000", None, False),
        ("k", "random", "expon, mean 1, std 1", None, False),
        ("L", "constant", "3", None, False),
        ("P, k", "correlation", "0.2", None, False),
        ("stress", "quantity", "a function of P, A", 2, False),
        ("sag", "objective", "maximise the 5 % quantile of P", None, False),
        ("mass", "objective", "minimise a function of A, L", None, False),
        ("yielding", "constraint", "0 ≤ stress ≤ fy, at β = 4", 2, False),
        ("equal", "equality", "A[0] = A[1], at the means", None, False),
        ("plain", "constraint", "a function of k ≤ 0", None, False),
    ]
