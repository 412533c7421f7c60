"""Partial factors against characteristic values."""

import numpy as np
import pytest
from scipy import stats

import morbdo
from morbdo import Design, Gumbel, LogNormal, Normal, ReliabilityProblem
from morbdo.cli import main

pytestmark = pytest.mark.may_warn("first order understates")


def test_the_load_combination_of_sorensen():
    """Sørensen (2004), Notes in structural reliability theory, as in Pystra's examples."""
    problem = ReliabilityProblem(
        {
            "z": Design(1, 6),
            "R": LogNormal(1, 0.15),
            "G": Normal(1, 0.1),
            "Q1": Gumbel(1, 0.2),
            "Q2": Gumbel(1, 0.4).maximum_of(0.5),
        },
        {"size": "z"},
        {"g": lambda z, R, G, Q1, Q2: 0.4 * G + 0.6 * Q1 + 0.3 * Q2 - z * R},
    )
    found = morbdo.sensitivity(problem, morbdo.solve(problem, 4.3), characteristic={"R": 0.05, "Q1": 0.98})
    assert found.partial_factors[0, 0, :3] == pytest.approx([0.85, 1.04, 1.07], abs=0.005)
    assert found.columns()["partial_factor_g_R"][0] == found.partial_factors[0, 0, 0]
    assert "over the characteristic value" in " ".join(str(found).split())


SPREAD = ReliabilityProblem(
    {"d": Design(0, 40, std=0.5), "a": Normal(5, 3), "b": Normal("a", 4), "w": Normal(1, 0.1, size=2)},
    {"size": "d"},
    {"g": lambda d, b, w: b + w.sum(axis=0) - d},
)


def test_quantiles_of_a_design_variable_a_conditional_variable_and_an_array():
    front, z = morbdo.solve(SPREAD), stats.norm.ppf(0.98)
    found = morbdo.sensitivity(SPREAD, front, characteristic={"d": 0.02, "b": 0.98, "w[1]": 0.5, "w": 0.98})
    expected = np.array([front["d"][0] - 0.5 * z, 5, 5 + 5 * z, 1 + 0.1 * z, 1])
    assert found.characteristic[0] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("given", "message"), [({"B": 0.5}, "no random variable"), ({"a": 95}, "such as 0.05"), (0.05, "a dict")]
)
def test_mistakes_are_named(given, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        morbdo.sensitivity(SPREAD, [[20]], characteristic=given)


def test_the_command_line(tmp_path, capsys):
    (tmp_path / "d.csv").write_text("d,H\n65.3,750\n")
    assert main(["sensitivity", "two-bar-truss", str(tmp_path / "d.csv"), "--characteristic", "P=0.98"]) == 0
    assert f"{stats.norm.ppf(0.98, 150e3, 5e3):,.0f}" in capsys.readouterr().out
