"""The hard cases against their table, and the judge and the comparison against known answers."""

from dataclasses import replace

import numpy as np
import pytest
from risk_problems import alike, least
from scipy import stats

from hard_cases import judge, problems, table
from hard_cases.cases import CASES, ERRATIC, TESTED_ELSEWHERE, TOO_DEAR_TO_TEST, select
from hard_cases.problems import STANDARD

LEFT_OUT = TESTED_ELSEWHERE | TOO_DEAR_TO_TEST


@pytest.mark.filterwarnings("ignore::morbdo.MorbdoWarning")
@pytest.mark.parametrize("name", [case.name for case in select() if case.name not in LEFT_OUT])
def test_a_case_is_as_safe_as_good_and_as_cheap_as_its_row(name):
    assert len(table.checked(name))


def test_the_table_has_every_seed_of_every_quick_case():
    assert set(table.read()) >= {(case.name, seed) for case in select() for seed in table.SEEDS}
    assert set(CASES) >= LEFT_OUT | ERRATIC


@pytest.mark.parametrize(
    ("change", "losses"),
    [
        ({"optimum": -99.81, "shortfall": 0.003, "evaluations": 1_100}, []),
        ({"optimum": -99.79}, ["worse"]),
        ({"optimum": np.nan}, ["worse"]),
        ({"shortfall": 0.0031}, ["less safe"]),
        ({"evaluations": 1_101}, ["dearer"]),
        ({"converged": False}, ["no longer converged"]),
    ],
)
def test_a_loss_beyond_its_tolerance_is_named(change, losses):
    recorded = table.Row("plate", 0, 1, None, -100.0, None, 0.0, 1_000, True)
    assert table.losses(replace(recorded, **change), recorded) == losses


@pytest.mark.parametrize(
    ("problem", "d", "index"),
    [
        (problems.own_variables(120), 2.9, 2.9 / np.hypot(1, 0.05)),
        (problems.far_mode(), 3.2, 5.8 / np.hypot(2, 0.01)),
        (*problems.slanted_step(), 3),
        (least(lambda d, u, v: np.where(u > 2.8, np.nan, v - d), u=STANDARD, v=STANDARD), 4, 2.8),
    ],
    ids=["an array", "a second mode", "a step", "no value"],
)
def test_the_judge_finds_known_indices(problem, d, index):
    found = judge.least_index(judge.TrueModel(problem), np.array([[d]]), 3)
    assert found == pytest.approx(index, abs=0.003)


def test_the_judge_samples_a_known_probability():
    problem, pf = alike(5)
    found = judge.sampled_index(judge.TrueModel(problem), np.array([[3.4]]), 3, system=True)
    assert found == pytest.approx(stats.norm.isf(pf(3.4)), abs=0.015)
