"""A design keeps its target, and a verification its problem, through every file and table."""

from dataclasses import replace
from inspect import Parameter, Signature
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from openpyxl import load_workbook
from scipy import special, stats

import morbdo
from morbdo import Catalogue, Constraint, Design, MorbdoWarning, Normal, ProblemError, ReliabilityProblem
from morbdo.api.designs import read_designs
from morbdo.cli import main

LOAD = Normal(21e3, 2.1e3)


def of(names, function):
    """`function`, with arguments of these names."""

    def renamed(**values):
        return function(*(values[name] for name in names))

    renamed.__signature__ = Signature([Parameter(name, Parameter.KEYWORD_ONLY) for name in names])
    return renamed


def bar(name="A", limit=210, load=LOAD, upper=500, correlation=None, objective="mass"):
    """Its reliability index is (A − 100) / 10."""
    return ReliabilityProblem(
        {name: Design(50, upper), "F": load, "wear": Normal(0, 1)},
        {objective: name},
        {"yielding": of([name, "F"], lambda A, F: F / A - limit)},
        correlation=correlation,
    )


def links(own=None):
    """Three independent links, each with the index d. The last may have a target of its own."""
    return ReliabilityProblem(
        {"d": Design(0, 9), "u": Normal(0, 1, size=3)},
        {"size": "d"},
        {"pair": lambda d, u: u[:2] - d, "last": Constraint(lambda d, u: u[2] - d, beta=own)},
    )


@pytest.fixture(scope="module")
def front():
    return morbdo.solve(bar(), 3.8)


@pytest.fixture
def designs(tmp_path):
    def write(text):
        (path := tmp_path / "designs.csv").write_text(text, encoding="utf-8")
        return path

    return write


def test_a_tables_target_is_the_one_judged(designs):
    path = designs("A,beta\n135,4\n")
    for table in (path, pd.read_csv(path), {"A": 135, "beta": 4}, [{"A": 135, "β": 4}]):
        found = morbdo.verify(bar(), table)
        assert (found.verdicts, found.targets.tolist()) == (("misses",), [4])
    assert morbdo.verify(bar(), path, beta=3).verdicts == ("meets",)
    assert morbdo.sensitivity(bar(), designs("A,beta\n140,4\n")).targets.tolist() == [4]


def test_each_row_has_its_own_target_and_a_deterministic_one_the_default(designs):
    found = morbdo.verify(bar(), designs("A,beta\n135,4\n125,2\n125,0\n135,0\n"))
    assert found.verdicts == ("misses", "meets", "misses", "meets")
    assert found.to_frame()["target_yielding"].tolist() == [4, 2, 3, 3]
    assert "at β = 2, 3, 4" in str(found)


@pytest.mark.parametrize("beta", [-1, 40, "high", np.nan])
def test_a_target_that_is_none_is_refused_unless_one_is_given(beta, designs):
    table = pd.DataFrame({"A": [135, 135], "beta": [4, beta]})
    for form in (table, designs(table.to_csv(index=False))):
        with pytest.raises(ProblemError, match="beta"):
            morbdo.verify(bar(), form)
        assert morbdo.verify(bar(), form, beta=3).verdicts == ("meets", "meets")


def test_a_table_marks_the_designs_of_a_system(designs):
    path = designs("d,beta,System\n3.1,3,yes\n3.1,3,\n3.1,3,0\n")  # together they fail 2.9e-3 of the time
    for table in (path, pd.read_csv(path)):
        assert morbdo.verify(links(), table).verdicts == ("misses", "meets", "meets")
        assert morbdo.assess(links(), table).meets.tolist() == [False, True, True]
        assert morbdo.verify(links(), table, system=False).verdicts == ("meets",) * 3
    with pytest.warns(MorbdoWarning, match="column 'system' .* is ignored"):
        assert morbdo.verify(links(), designs("d,system\n3.1,hoist\n")).verdicts == ("meets",)


def test_a_variable_named_beta_is_the_design(designs):
    problem = bar("beta")
    frame = morbdo.solve(problem, 4).to_frame()
    found = morbdo.verify(problem, frame)
    assert (found.X[0, 0], found.targets[0]) == (pytest.approx(140), 4)
    for alone in ({"beta": 135}, designs("beta\n135\n")):
        found = morbdo.verify(problem, alone)
        assert (found.X[0, 0], found.targets[0]) == (135, 3)


def test_a_column_beta_that_could_be_something_else_is_warned_of():
    with pytest.warns(MorbdoWarning, match="taken for the objective"):
        assert morbdo.verify(bar(objective="beta"), {"A": 125, "beta": 2}).verdicts == ("misses",)
    tilted = ReliabilityProblem(
        {"d": Design(0, 9), "beta": Normal(1, 1)}, {"size": "d"}, {"g": lambda d, beta: beta - d}
    )
    with pytest.warns(MorbdoWarning, match="taken for the designs' target"):
        morbdo.verify(tilted, {"d": 3, "beta": 1})


def test_the_workbook_of_one_variable_is_read_without_a_remark(front, tmp_path):
    front.save(path := tmp_path / "front.xlsx")
    assert morbdo.verify(bar(), path).targets.tolist() == [3.8]


def test_assess_says_that_the_designs_have_another_target(front):
    for form in (front, front.to_frame()):
        with pytest.warns(MorbdoWarning, match="found for β = 3.8, but assess judges at β = 3"):
            assert morbdo.assess(bar(), form).targets.tolist() == [3]
    assert morbdo.assess(bar(), front, beta=3).meets.all()


@pytest.mark.parametrize(
    ("other", "words"),
    [
        ({"load": Normal(21e3, 1e3)}, "'F' is “Normal, mean 21000, std 2100” in the result"),
        ({"load": morbdo.Gumbel(21e3, 2.1e3)}, "Gumbel"),
        ({"limit": 400}, "'yielding' differs in limit"),
        ({"correlation": {("F", "wear"): 0.5}}, "the correlation of F, wear"),
    ],
)
def test_a_verification_of_another_problem_is_refused(front, other, words):
    with pytest.raises(ProblemError, match=f"another problem.*{words}"):
        front.verified(morbdo.verify(bar(**other), front))


def test_distributions_that_read_alike_are_told_apart():
    skewed, mirrored = (bar(load=stats.pearson3(skew, 21e3, 2.1e3)) for skew in (0.5, -0.5))
    front = morbdo.solve(skewed)
    with pytest.raises(ProblemError, match="'F' differs in its distribution"):
        front.verified(morbdo.verify(mirrored, front))


def test_what_no_verdict_depends_on_may_differ(front):
    assert front.verified(morbdo.verify(bar(upper=900, objective="cost"), front)).sampled()
    assert replace(front, digests={}, description=()).verified(morbdo.verify(bar(), front)).sampled()
    calls = []

    def counting(A, F):
        calls.append(len(A))
        return F / A - 210

    logged = ReliabilityProblem({"A": Design(50, 500), "F": LOAD}, {"mass": "A"}, {"g": counting})
    solved = morbdo.solve(logged)
    assert solved.verified(morbdo.verify(logged, solved)).sampled()


def test_the_command_line_keeps_the_problem_and_the_system(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    source = (
        "from morbdo import *\n"
        "problem = ReliabilityProblem({'d': Design(0, 9), 'a': Normal(0, 1), 'b': Normal(0, 1)},\n"
        "    {'size': 'd'}, {'one': lambda d, a: a - d + %s, 'two': lambda d, b: b - d + %s})\n"
    )
    Path("first.py").write_text(source % (0, 0))
    Path("same.py").write_text("# moved, and with a comment\n" + source % (0, 0))
    Path("other.py").write_text(source % (0.15, 0.15))  # each link has β = 3.05, and the pair 2.84
    assert main(["run", "first.py", "--system", "--out", "result"]) == 0
    assert main(["verify", "same.py", "result", "--out", "same.html", "same.csv"]) == 0
    capsys.readouterr()
    assert main(["verify", "other.py", "result", "--out", "other.html"]) != 0
    assert "another problem" in capsys.readouterr().err
    assert not Path("other.html").exists()
    for table in (*Path("result").glob("*.csv"), "same.csv"):
        assert main(["verify", "other.py", str(table)]) != 0
        assert "as a system at β = 3 (pf 1.35e-03): misses 1" in capsys.readouterr().out


def test_constraints_with_different_targets_are_not_pooled(tmp_path):
    problem = ReliabilityProblem(
        {"d": Design(0, 9), "a": Normal(0, 1), "b": Normal(0, 1)},
        {"size": "d"},
        {"collapse": lambda d, a: a - d, "sag": Constraint(lambda d, b: b + 2 - d, beta=1.5)},
    )
    front = morbdo.solve(problem, 3.8)
    check = morbdo.verify(problem, front)
    front.verified(check).save(path := tmp_path / "front.xlsx")
    row = dict(zip(*load_workbook(path)["β = 3.8"].values, strict=True))
    assert "sampled system pf" not in row
    assert "system pf" not in str(check)
    for name, target, index in (("collapse", 3.8, 3.8), ("sag", 1.5, 1.8)):
        assert row[f"target pf of {name}"] == pytest.approx(special.ndtr(-target))
        assert row[f"sampled pf of {name}"] == pytest.approx(special.ndtr(-index), rel=0.15)
        assert f"{special.ndtr(-target):.2e}" in next(line for line in str(check).split("\n") if name in line)


def test_a_table_gives_each_target_its_own_start(designs):
    fronts = morbdo.sweep(bar(), [2, 4], start=designs("A,beta\n120,2\n140,4\n"), deterministic=False)
    assert [fronts[beta].X[0, 0] for beta in (2, 4)] == pytest.approx([120, 140])


NAMES = ["d", "beta", "Beta", "β", "x_beta", "system", "System", "all_system", "row", "verdict", "g_pair"]


@settings(max_examples=5)
@given(
    names=st.permutations(NAMES),
    betas=st.lists(st.sampled_from([1.5, 2, -special.ndtri(1e-3), 4]), min_size=1, max_size=2, unique=True),
    system=st.booleans(),
    own=st.sampled_from([None, 1]),
)
def test_a_front_gets_the_same_verdicts_through_every_format(
    make_front, tmp_path_factory, names, betas, system, own
):
    size, pick, objective = names[:3]
    problem = ReliabilityProblem(
        {size: Design(0, 9), pick: Catalogue({"=a": {"k": 0}, "7": {"k": 1}}), "u": Normal(0, 1, size=3)},
        {objective: of([size], lambda d: d)},
        {
            "pair": of([size, "k", "u"], lambda d, k, u: u[:2] - d - k),
            "last": Constraint(of([size, "k", "u"], lambda d, k, u: u[2] - d - k), beta=own),
        },
    )
    stated = {"variables": (size, pick), "objectives": (objective,), "labels": {pick: ("=a", "7")}}
    fronts = [
        # Each link has the index β − 0.3, β + 0.05 and β + 0.7. The second design misses only as a system.
        make_front(
            [[1], [2], [3]],
            beta,
            X=np.array([[beta - 0.3, 0], [beta + 0.05, 0], [beta - 0.3, 1]]),
            settings={"system": system},
            **stated,
        )
        for beta in sorted(betas)
    ]
    expected = ("misses", "misses" if system else "meets", "meets") * len(fronts)
    assert sum((morbdo.verify(problem, front).verdicts for front in fronts), ()) == expected

    result = morbdo.Sweep(tuple(fronts), {}) if len(fronts) > 1 else fronts[0]
    paths = [tmp_path_factory.mktemp("front") / f"front.{end}" for end in ("csv", "xlsx", "json")]
    for path in paths:
        result.save(path)
    frame = result.to_frame()
    for form in (*paths, frame, frame.to_dict("records")):
        found = morbdo.verify(problem, form)
        assert found.verdicts == expected
        assert np.array_equal(found.X, np.vstack([front.X for front in fronts]))
        assert found.design_betas.tolist() == np.repeat(sorted(betas), 3).tolist()


@settings(max_examples=40)
@given(names=st.permutations(NAMES), system=st.booleans())
@example(names=["System", "d", "all_system"], system=True)
def test_no_name_is_taken_for_the_target(make_front, tmp_path_factory, names, system):
    first, second, objective = names[:3]
    problem = ReliabilityProblem({first: Design(0, 9), second: Design(0, 9)}, {objective: of([first], abs)})
    stated = {"variables": (first, second), "objectives": (objective,), "settings": {"system": system}}
    front = make_front([[1]], 4, X=np.array([[1.0, 0.0]]), **stated)
    front.save(path := tmp_path_factory.mktemp("front") / "front.csv")
    for form in (path, front.to_frame()):
        found = read_designs(problem, form)
        assert (found.X.tolist(), found.betas.tolist(), found.systems.tolist()) == ([[1, 0]], [4], [system])


@pytest.mark.parametrize("name", ["A", "beta", "system"])
def test_the_table_of_a_verification_keeps_the_target(name, tmp_path):
    found = morbdo.verify(bar(name), [135], beta=4, system=True)
    found.save(path := tmp_path / "checked.csv")
    for form in (path, found.to_frame()):
        again = morbdo.verify(bar(name), form)
        assert (again.X.tolist(), again.system_target, again.verdicts) == ([[135]], 4, ("misses",))
