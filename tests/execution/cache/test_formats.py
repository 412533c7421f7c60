"""The caches of earlier releases still serve. data/models.py says how the samples were written."""

import json
import os
import runpy
import shutil
import sqlite3
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pymoo
import pytest

import morbdo
from morbdo import MorbdoWarning
from morbdo.execution.cache import fingerprint
from morbdo.execution.cache import format_1 as released
from morbdo.execution.cache.format_1 import Released

DATA = Path(__file__).parents[1] / "data"
COMMANDS = ["template"]
FUNCTIONS = [
    "plain",
    "libraries",
    "distribution",
    "definitions",
    "wrapped",
    "built",
    "reader",
    "counting",
    "lookup",
]
FUNCTIONS += ["tip mid", "pymoo"]

same_python = pytest.mark.skipif(
    sys.version_info[:2] != (3, 11), reason="the samples hold Python 3.11's code"
)


@pytest.fixture
def models(bench, monkeypatch):
    """The samples' functions, with the installed packages looking as they did when those were written."""
    releases = json.loads((DATA / "models-1.json").read_text())
    monkeypatch.setattr(released, "release_of", lambda module: releases.get(module, module))
    monkeypatch.setattr(fingerprint, "package_digest", lambda package: package)
    models = runpy.run_path(str(DATA / "models.py"))
    models["prepare"]()
    return models


def sample(bench, name):
    time.sleep(0.01)  # so that it is newer than the files
    return shutil.copy(DATA / name, bench.cache)


@pytest.mark.filterwarnings("error::morbdo.MorbdoWarning")
@pytest.mark.parametrize("number", [1, 2])
@pytest.mark.parametrize("name", [*COMMANDS, *(pytest.param(name, marks=same_python) for name in FUNCTIONS)])
def test_a_sample_serves_every_run(bench, models, number, name):
    if name == "pymoo" and pymoo.__version__ != "0.6.2":
        pytest.skip("the sample holds a problem of pymoo 0.6.2")
    cache, problem = sample(bench, f"models-{number}.sqlite"), models["problems"]()[name]
    served = [models["evaluate"](problem, cache) for _ in range(2)]
    for values, calls in served:
        assert calls == 0
        assert np.array_equal(values, models["evaluate"](problem, None)[0])


def test_failures_are_served_too(bench, models):
    command = morbdo.Command(["./solver.sh", "{{x}}", "{{y}}", 3], ["x", "y"])
    with pytest.warns(MorbdoWarning, match="came from the cache"):
        values, calls = models["evaluate"](bench.problem(command), sample(bench, "format-1.sqlite"))
    assert np.array_equal(values.ravel(), [1, 0.125, 0.2, 4, np.nan], equal_nan=True)
    assert calls == 0


def test_a_log_that_grew_in_the_runs_is_accepted_with_a_word(bench, models):
    Path("log").write_text("a run by hand\n" + "run\n" * 5)
    with pytest.warns(MorbdoWarning, match="did not follow changes in .*log. They are used"):
        assert models["evaluate"](models["problems"]()["log"], sample(bench, "models-1.sqlite"))[1] == 0


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("log", "took .*log for a log, and it may have been edited.*version='v"),
        pytest.param("lookup", "took TABLE for a log", marks=same_python),
        pytest.param("mid tip", "read its labelled outputs in the wrong order.$", marks=same_python),
        ("template", "something has changed.*version='v"),
    ],
)
@pytest.mark.may_warn("is written in every run")
def test_what_format_1_would_have_served_stale_is_run_again(bench, models, name, words):
    Path("log").write_text("other data\n")
    Path("data").write_text("other data\n")
    models["TABLE"][0] = 3.0
    with pytest.warns(MorbdoWarning, match=f"5 cached runs of .* are not used: .*{words}"):
        assert models["evaluate"](models["problems"]()[name], sample(bench, "models-1.sqlite"))[1] == 5


def test_runs_in_which_a_number_overran_its_field_are_set_aside(bench):
    """The first run is filed as format 1 has it, and that release wrote 21 characters for the second x."""
    command = morbdo.Command(["cat", "deck"], ["x"], templates={"deck": "{{x}}\n"})
    xs = [1.0, 1.234567890123456e-05]
    bench.through_cache(command, xs=xs)
    digest = Released((command, ("x",), ("stress",), 0)).digest()
    past = json.dumps({"left_out": [], "written": os.path.getmtime(bench.cache)})
    with closing(sqlite3.connect(bench.cache)) as database, database:
        database.execute("UPDATE functions SET fingerprint = ?, format_1 = ?", (digest, past))
    values, calls, said = bench.through_cache(command, xs=xs)
    assert (values, calls) == (xs, 1)
    assert "too long for its field" in said
