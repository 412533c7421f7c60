import json
import runpy
from pathlib import Path

import pytest

import morbdo
from support import builtin

_BEAM = """\
from morbdo import *
{preamble}
def stress(load, h):
    return 6e3 * load / (40 * h**2)
variables = {{"h": Design(40, 160), "load": Normal(5000, 600), "fy": LogNormal(300, cov=0.07), {variables}}}
problem = ReliabilityProblem(variables, {{"mass": "h"}}, {{"g": {constraint}}}, quantities={{"stress":
stress}})
"""


def beam(constraint="lambda stress, fy: stress - fy", variables="", slow=False):
    text = _BEAM.format(constraint=constraint, variables=variables, preamble="@pointwise" * slow)
    Path("beam.py").write_text(text)


def test_it_shows_the_problem_as_understood_for_a_few_runs(cli):
    beam(slow=True)
    outcome = cli("check beam.py --beta 2 3 --json")
    found = json.loads(outcome.out)
    load, (limit,) = found["variables"][1], found["constraints"]
    assert (outcome.status, outcome.err, found["remarks"]) == (0, "", [])
    assert (load["family"], load["mean"], load["std"]) == ("Normal", [5000, 5000], [600, 600])
    assert load["reach"] == [3200, 6800]
    assert found["objectives"][0]["value"] == 100
    assert (limit["g"], limit["beta"]) == pytest.approx((75 - 300, 225 / (9**2 + 21**2) ** 0.5), rel=0.01)
    assert found["cost"]["spent"]["stress"] <= 12
    assert found["cost"]["slow"]["stress"] > 0
    assert found["cost"]["betas"] == [0, 2, 3]


@pytest.mark.parametrize(
    ("constraint", "state", "worse"),
    [
        ("lambda stress, fy: stress - fy", "safe by 225", "larger load; smaller fy, h"),
        ("lambda stress, fy: fy - stress", "fails by 225", "larger fy, h; smaller load"),
    ],
)
def test_a_reversed_constraint_reads_the_wrong_way_round(cli, monkeypatch, constraint, state, worse):
    monkeypatch.setenv("COLUMNS", "120")
    beam(constraint)
    (row,) = [line for line in cli("check beam.py").out.splitlines() if line.startswith("g ")]
    assert state in row
    assert row.endswith(worse)


def test_arrays_take_a_row_each_and_fit_the_terminal(cli):
    outcome = cli("check ten-bar")
    tables = outcome.out.partition("\nCost")[0].splitlines()
    assert len(tables) < 35
    assert max(map(len, tables)) <= 80
    assert "runs of 'stress, tip'" in outcome.out


@pytest.mark.parametrize("command", ["check", "run --quiet"])
@pytest.mark.parametrize(
    ("changes", "options", "remark"),
    [
        ({"variables": "'E': LogNormal(210e3, cov=3)"}, "", "coefficient of variation of 3"),
        ({"variables": "'E': Normal(210e3, 0.03)"}, "", "write cov=0.03"),
        ({}, "--beta 0.999", "give --pf 0.001"),
        ({"variables": "'fy': LogNormal(300e6, cov=0.07)"}, "", "never comes near its limit of 300,000,000"),
        ({"constraint": "lambda stress: stress - 3e8"}, "", "never comes near its limit"),
        ({"constraint": "Constraint('stress', upper=3e5)", "slow": True}, "", "never comes near its limit"),
    ],
)
def test_likely_slips_get_one_remark(cli, monkeypatch, command, changes, options, remark):
    monkeypatch.setattr("morbdo.cli.folder.RunFolder.write", lambda *arguments, **keywords: None)
    beam(**changes)
    name, _, flag = command.partition(" ")
    outcome = cli(f"{name} beam.py {flag} {options}")
    assert outcome.status == 0
    assert [remark in line for line in outcome.err.splitlines()] == [True]


def test_the_built_in_problems_get_no_remark(cli):
    for entry in json.loads(cli("list --json").out):
        if not hasattr(builtin(entry["name"].replace("-", "_")).graph.functions[0].target, "arguments"):
            assert cli(f"check {entry['name']} --quiet") == (0, "", ""), entry["name"]


@pytest.mark.parametrize(
    ("name", "points"),
    [("three_limit_states", 0), ("hock_schittkowski", 0), ("short_column", 0), ("constr", 20)],
)
def test_the_estimate_is_within_a_factor_of_three(cli, name, points):
    estimate = json.loads(cli(f"check {name} --json {f'--points {points}' * bool(points)}").out)["cost"][
        "calls"
    ]
    calls = morbdo.sweep(builtin(name), [3], search=morbdo.Gradient(points) if points else None).calls
    assert 1 / 3 < sum(estimate.values()) / sum(calls.values()) < 3


_STEPPED_CANTILEVER = """\
import numpy as np
from morbdo import *
shares = np.diff(np.linspace(0, 1, 61) ** 3)
@pointwise
def sag(h, F):
    return 1e4 * F * np.sum(shares / h**3)
variables = {{"h": Design(50, 400, size=60, start={start}), "F": Normal(21e3, 2.1e3)}}
problem = ReliabilityProblem(variables, {{"mass": lambda h: h.sum(0)}}, {{"g": Constraint(sag, upper=210)}})
"""


@pytest.mark.parametrize("start", [70, 200], ids=["infeasible start", "feasible start"])
def test_the_estimate_grows_with_the_sizes_and_knows_when_a_start_will_not_do(cli, start):
    Path("stepped.py").write_text(_STEPPED_CANTILEVER.format(start=start))
    estimate = json.loads(cli("check stepped.py --json").out)["cost"]["calls"]["g"]
    calls = morbdo.sweep(runpy.run_path("stepped.py")["problem"], [3]).calls["g"]
    assert 1 / 3 < estimate / calls < 3
