"""Arrays in commands, in the cache and in workers."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import morbdo
from morbdo import Command, ModelError, ProblemError


def deck(template, **values):
    read = lambda folder: [(folder / "deck").read_text()]  # noqa: E731
    return Command(["true"], list(values), templates={"deck": template}, read=read)(**values)[0]


@pytest.mark.parametrize(
    ("template", "written"),
    [
        ("{{A[1]}} {{A[-1]:5.2f}}", "2.0  3.50"),
        ("{{A}}", "1.0 2.0 3.5"),
        ("{{A:.2g|, }};{{A[:2]:4.1f|}};{{A[1:3]|\\n}}", "1, 2, 3.5; 1.0 2.0;2.0\n3.5"),
        ("{{!A[0]}} {{f[1]}} {{name|upper}} {{A[0]:|>4}}", "{{A[0]}} {{f[1]}} {{name|upper}} |1.0"),
    ],
)
def test_elements_and_whole_arrays_are_filled_in(bench, template, written):
    assert deck(template, A=np.array([1, 2, 3.5])) == written


@pytest.mark.parametrize(
    ("template", "value", "words"),
    [
        ("{{A[3]}}", [1, 2, 3], r"has 3 elements, from A\[0\] to A\[2\]"),
        ("{{A[1:5]}}", [1, 2, 3], "has 3 elements"),
        ("{{A[0]}}", 1, "is a number, not an array"),
        ("{{A[0]}} {{a[1]}}", [1, 2], "Did you mean 'A'"),
    ],
)
def test_an_element_that_is_not_there_is_refused(bench, template, value, words):
    with pytest.raises(ProblemError, match=words):
        deck(template, A=value)


def test_an_array_as_an_argument_gives_an_argument_an_element(bench):
    assert Command(["sh", "-c", "echo $# $2", "sh", "{{A}}", "all={{A|,}}"], ["A"])([4, 5, 6]) == (4, 5)


def bars(model, size=3):
    return morbdo.ReliabilityProblem(
        {"A": morbdo.Design(0.5, 9, size=size, start=5), "P": morbdo.Normal(1, 0.1)},
        {"mass": lambda A: A.sum(axis=0)},
        {"yielding": morbdo.Constraint("stress", upper=1)},
        quantities={"stress": model},
    )


def test_a_command_takes_and_returns_an_array_and_the_cache_tells_its_size(bench):
    program = 'BEGIN { for (i = 1; i < ARGC; i++) printf "%.15e ", i * {{P}} / ARGV[i] }'
    problem = bars(Command(["awk", program, "{{A}}"], ["A", "P"]))
    with ThreadPoolExecutor(2) as threads:
        first = morbdo.solve(problem, cache=bench.cache, workers=threads)
    assert first["A"][0] == pytest.approx([1.3, 2.6, 3.9], rel=1e-3)
    again = morbdo.solve(problem, cache=bench.cache, workers=2)
    assert again.calls["stress"] == 0
    assert np.array_equal(again.X, first.X)


def test_thousands_of_outputs_pass_through_workers_to_another_slow_function(bench):
    problem = morbdo.ReliabilityProblem(
        {"A": morbdo.Design(0.5, 9, size=2), "P": morbdo.Normal(1, 0.1)},
        {"mass": lambda A: A.sum(axis=0)},
        {"peak": morbdo.pointwise(lambda stress: stress[-1] + stress[0] - 1)},
        quantities={"stress": morbdo.pointwise(lambda A, P: np.linspace(P / A[0], P / A[1], 5_000))},
    )
    for calls in (True, False):
        assessed = morbdo.assess(problem, [[2, 4]], cache=bench.cache, workers=2)
        assert assessed.G[0, 0] == pytest.approx(1.3 * 0.75 - 1)
        assert bool(assessed.calls["peak"]) == calls


def test_the_same_numbers_in_arrays_of_other_sizes_are_another_point(bench):
    model = morbdo.pointwise(lambda x, a, b: x * a.sum() - b.sum(), version="1")
    found = []
    for a, b in (([1.0], [2.0, 3.0, 4.0]), ([1.0, 2.0, 3.0], [4.0])):
        variables = {"x": morbdo.Design(0, 1), "a": np.array(a), "b": np.array(b)}
        found += [
            morbdo.assess(
                morbdo.ReliabilityProblem(variables, {"f": "x"}, {"g": model}), [[1]], cache=bench.cache
            ).G[0, 0]
        ]
    assert found == [-8, 2]


def test_a_catalogues_columns_reach_a_template(bench):
    sections = morbdo.Catalogue({"small": {"area": 1.0}, "large": {"area": 3.0}, "middle": {"area": 1.5}})
    command = Command(
        ["awk", "-f", "deck"], ["area", "P"], templates={"deck": "BEGIN { print {{P}} / {{area}} }"}
    )
    problem = morbdo.ReliabilityProblem(
        {"section": sections, "P": morbdo.Normal(1, 0.1)},
        {"mass": "area"},
        {"g": morbdo.Constraint(command, upper=1)},
        precision=1e-5,
    )
    assert list(morbdo.solve(problem)["section"]) == ["middle"]


def test_a_failed_run_shows_its_arrays_briefly(bench):
    with pytest.raises(ModelError, match=r"A=\[0, 1, .*5,000 in all") as caught:
        Command(["false", "{{A}}"], ["A"])(np.arange(5_000))
    assert len(str(caught.value)) < 3_000
