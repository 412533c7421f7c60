"""The two-bar truss with a real solver, whose output has seven digits."""

import shutil

import numpy as np
import pytest
from hard_cases.table import checked

import morbdo
from morbdo.problems import calculix_truss, two_bar_truss

needs_ccx = pytest.mark.skipif(
    not shutil.which("ccx"), reason="CalculiX (ccx, from calculix-ccx) is not installed"
)


@needs_ccx
def test_one_run_matches_the_closed_form():
    result = calculix_truss.calculix(B=750, H=750, E=2.1e5, P=150e3, area=510.5)
    assert result == pytest.approx({"sag": 1.484063, "stress": 150e3 / (np.sqrt(2) * 510.5)}, rel=2e-6)


@needs_ccx
def test_a_plain_placeholder_holds_a_small_number_in_si_units():
    """CalculiX reads 20 characters, and so would drop the last digit of this area's exponent."""
    deck = calculix_truss.DECK.replace(":.13g}}", "}}")
    command = calculix_truss.calculix
    plain = morbdo.Command(
        command.arguments, command.inputs, templates={"truss.inp": deck}, read=command.read
    )
    area = 1.234567890123456e-05
    stress = plain(B=0.75, H=0.75, E=2.1e11, P=1e3, area=area)["stress"]
    assert stress == pytest.approx(1e3 / (np.sqrt(2) * area), rel=1e-5)


@needs_ccx
def test_the_front_at_beta_3(tmp_path):
    options = {"cache": tmp_path / "cache.sqlite", "workers": 2}
    front = checked("calculix_truss", **options)
    assert (len(front), front.failures) == (20, {})
    assert morbdo.assess(two_bar_truss.problem, front.X, beta=2.99).G.max() <= 0
    assert front["volume"][0] == pytest.approx(1_087_777, rel=0.002)

    again = morbdo.solve(calculix_truss.problem, 3, search=morbdo.Gradient(points=20), **options)
    assert again.calls["stress, sag"] == 0
    assert np.array_equal(again.F, front.F)


def test_without_calculix_the_problem_says_what_is_missing(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(morbdo.ProblemError, match="'ccx' was not found"):
        morbdo.solve(calculix_truss.problem)
