"""Going on from earlier runs: through the cache, from a table, and from a result."""

import numpy as np
import pytest
from surrogate_support import bar, hard

import morbdo
from morbdo import Design, Kriging, Normal, pointwise
from morbdo.cli import main

A, P = np.random.default_rng(0).uniform([5, 70], [40, 130], (12, 2)).T.round(2)
TABLE = {"a": A, "P": P, "stress": P / A}


@pytest.fixture(scope="module")
def front():
    return morbdo.solve(bar(hard), 3, surrogate=True)


def test_a_killed_run_resumes_from_its_cache_to_the_same_front(front, tmp_path):
    runs = []

    def model(a, P):
        runs.append(a)
        if len(runs) == 10:
            raise RuntimeError("The power fails.")
        return hard(a, P)

    problem = bar(quantities={"stress": pointwise(model, version="1")})
    with pytest.raises(morbdo.ModelError, match="power"):
        morbdo.solve(problem, 3, surrogate=True, cache=tmp_path / "runs.sqlite")
    resumed = morbdo.solve(problem, 3, surrogate=True, cache=tmp_path / "runs.sqlite")
    assert np.array_equal(resumed.X, front.X) and resumed.surrogate == front.surrogate
    assert len(runs) == front.calls["stress"] + 1 and resumed.calls["stress"] == len(runs) - 10

    replayed = morbdo.solve(problem, 3, surrogate=True, cache=tmp_path / "runs.sqlite", max_calls=0)
    assert replayed.converged and np.array_equal(replayed.X, front.X) and replayed.calls["stress"] == 0

    assert not main(["runs", str(tmp_path / "runs.sqlite"), "--out", str(tmp_path / "runs.csv")])
    again = morbdo.solve(bar(hard), 3, surrogate=Kriging(data=tmp_path / "runs.csv"))
    assert again.converged and again.calls["stress"] <= 6


def test_the_evidence_is_saved_shown_and_drawn(front, tmp_path):
    front.save(tmp_path / "front.json")
    loaded = morbdo.load(tmp_path / "front.json")
    assert loaded == front and loaded.take(0).surrogate == front.surrogate
    runs = loaded.surrogate.runs
    assert runs["stress"] == pytest.approx(hard(runs["a"], runs["P"]))
    assert f"{len(runs)} true runs" in " ".join(str(loaded).split())
    errors, *_ = loaded.surrogate.plot().get_lines()
    assert list(errors.get_xdata()) == [each.runs for each in front.surrogate.history]
    assert errors.get_ydata()[0] == front.surrogate.history[0].error
    errors.figure.savefig(tmp_path / "evidence.png")


def test_a_result_serves_as_data(front):
    again = morbdo.solve(bar(hard), 3, surrogate=Kriging(data=front))
    assert again.converged and pytest.approx(front.X, rel=1e-3) == again.X
    assert again.calls["stress"] == len(again.surrogate.runs) - len(front.surrogate.runs) <= 6


def test_a_table_as_people_save_it_gives_what_a_dict_gives(tmp_path):
    rows = [
        f"{i};{p};{a};{p / a!r};ok".replace(".", ",")
        for i, (a, p) in enumerate(zip(A.tolist(), P.tolist(), strict=True))
    ]
    path = tmp_path / "runs.csv"
    path.write_text(
        "\r\n".join(["Runs of May", "", "No.;P (kN);a;Stress;Remark", *rows]), encoding="utf-8-sig"
    )
    from_file, from_dict = (morbdo.solve(bar(), 3, surrogate=Kriging(data=data)) for data in (path, TABLE))
    assert from_file.surrogate == from_dict.surrogate and from_file.calls["stress"] <= 5
    assert np.array_equal(from_file.surrogate.runs["a"][:12], A)


def test_arrays_constants_and_crashes_in_data():
    problem = morbdo.ReliabilityProblem(
        {"a": Design(5, 40), "P": Normal(100, 10), "k": [1.0, 0.5]},
        {"area": "a"},
        {"yielding": morbdo.Constraint("stress", upper=10)},
        quantities={"stress": pointwise(lambda a, P, k: np.nan if a > 39 else k * P / a)},
    )
    stress = np.vstack([np.outer(P / A, [1, 0.5]), [np.nan, np.nan]])
    found = morbdo.solve(
        problem, 3, surrogate=Kriging(data={"a": [*A, 39.9], "P": [*P, 100], "stress": stress})
    )
    assert found.converged and found.calls["stress"] <= 6 and not found.failures
    assert found.surrogate.runs.names == ("a", "P", "k[0]", "k[1]", "stress[0]", "stress[1]")


def test_data_of_another_model_are_found_out():
    found = morbdo.solve(bar(), 3, surrogate=Kriging(data={**TABLE, "stress": 0.9 * P / A}), max_calls=25)
    assert found["a"][0] >= 12.99


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"a": A, "load": P, "stress": P / A}, r"no column 'P'.*its inputs \(a, P\)"),
        ({"a": A, "P": P, "stres": P / A}, "no column 'stress'.*'stres'"),
        ({**TABLE, "P": P[:5]}, "differ in length"),
        ({**TABLE, "P": ["high"] * 12}, "'P' of data must hold numbers"),
        ({**TABLE, "P": [np.nan, *P[1:]]}, "Run 1 in data has no value for 'P'"),
        ("no such file.csv", "no such file.csv"),
    ],
)
def test_bad_data_are_refused_before_any_run(data, message):
    with pytest.raises(morbdo.ProblemError, match=message):
        morbdo.solve(bar(lambda a, P: pytest.fail("It ran.")), 3, surrogate=Kriging(data=data))


def test_a_unit_that_differs_is_refused(tmp_path):
    (tmp_path / "runs.csv").write_text("a,P (N),stress\n10,100,10\n20,90,4.5\n")
    with pytest.raises(morbdo.ProblemError, match="'P' in N, but the problem has it in kN"):
        morbdo.solve(bar(units={"P": "kN"}), 3, surrogate=Kriging(data=tmp_path / "runs.csv"))


@pytest.mark.may_warn("errors stopped falling")
def test_the_runs_of_an_older_model_are_no_evidence():
    bolts = np.arange(1, 9)
    problem = morbdo.ReliabilityProblem(
        {"n": morbdo.Design(1, 8, integer=True), "P": morbdo.Normal(100, 10)},
        {"bolts": "n"},
        {"shear": morbdo.Constraint("P", upper="capacity")},
        quantities={"capacity": morbdo.pointwise(lambda n: 25 * n)},
    )
    old = morbdo.Kriging(data={"n": bolts, "capacity": 27 * bolts})
    front = morbdo.solve(problem, 3, surrogate=old, search=morbdo.Evolution(8, 8))
    assert front.calls["capacity"] > 0
    assert front["n"][0] >= 6  # the table would allow 5


@pytest.mark.parametrize("name", ["result.json", "result.xlsx"])
def test_a_saved_result_gives_its_runs(name, tmp_path):
    first = morbdo.solve(bar(), 3, surrogate=True)
    first.save(tmp_path / name)
    again = morbdo.solve(bar(), 2, surrogate=morbdo.Kriging(data=tmp_path / name))
    assert again.surrogate.runs.values[: len(first.surrogate.runs)] == pytest.approx(
        first.surrogate.runs.values
    )
