"""Memoised helpers give the same values with workers as without, and leave no wrong one in the cache."""

import functools
import multiprocessing
import runpy
import sqlite3
import sys
from concurrent.futures import ProcessPoolExecutor
from contextlib import closing
from pathlib import Path
from urllib.parse import urlsplit

import pytest

import morbdo
from morbdo.execution.cache.fingerprint import Fingerprint

HELPERS = {
    "cache": "@functools.cache\ndef limit(): return LIMIT",
    "keywords": "@functools.lru_cache(4, typed=True)\ndef part(a, *, b): return a * b * LIMIT\n"
    "def limit(): return part(2, b=0.5)",
    "recursive": "@functools.lru_cache\ndef limit(n=3): return limit(n - 1) if n else LIMIT",
    "method": "@dataclasses.dataclass(frozen=True)\nclass Steel:\n    k: int\n    @functools.cache\n"
    "    def limit(self): return self.k * LIMIT\nSTEEL = Steel(1)\ndef limit(): return STEEL.limit()",
    "property": "class Steel:\n    @functools.cached_property\n    def limit(self): return LIMIT\n"
    "STEEL = Steel()\ndef limit(): return STEEL.limit",
}
USES = {
    "held": "import steel\nmodel = lambda x: x * steel.limit()",
    "member": "from steel import limit\nmodel = lambda x: x * limit()",
    "imported as it runs": "def model(x):\n    import steel\n    return x * steel.limit()",
}


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        yield executor


def source(helper):
    return f"import dataclasses, functools\nLIMIT = 210\n{HELPERS[helper]}\n"


@pytest.fixture
def steel(bench, monkeypatch):
    """Imports a module with one of the helpers afresh."""

    def load(helper):
        Path("steel.py").write_text(source(helper))
        monkeypatch.syspath_prepend(bench.folder)
        sys.modules.pop("steel", None)
        return __import__("steel")

    yield load
    sys.modules.pop("steel", None)


def value(bench, model, workers=None):
    return bench.through_cache(morbdo.pointwise(model), workers=workers, xs=[1]).values


@pytest.mark.parametrize("helper", HELPERS)
@pytest.mark.parametrize("use", ["held", "member"])
def test_a_memo_in_a_module(bench, steel, processes, helper, use):
    """One that was filled before the setting was changed keeps its old value, as it does without morbdo."""
    for is_filled, expected in ((True, 210), (False, 100)):
        module = steel(helper)
        if is_filled:
            module.limit()
        module.LIMIT = 100
        model = bench.defined(USES[use])
        assert value(bench, model, processes) == value(bench, model) == model(1) == expected


def test_memos_in_a_module_that_the_function_imports_as_it_runs(bench, steel):
    module, model = steel("keywords"), bench.defined(USES["imported as it runs"])
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as worker:
        for module.LIMIT in (100, 50):
            assert value(bench, model, worker) == module.LIMIT
        module.limit()
        module.LIMIT = 10
        assert value(bench, model, worker) == model(1) == 50


@pytest.mark.parametrize("helper", HELPERS)
@pytest.mark.parametrize("name", ["__main__", "problem"])
def test_a_memo_in_a_script_or_problem_file(bench, processes, helper, name):
    Path("bar.py").write_text(source(helper) + "LIMIT = 100\nmodel = lambda x: x * limit()")
    assert value(bench, runpy.run_path("bar.py", run_name=name)["model"], processes) == 100


def test_the_bar_with_workers(bench, steel):
    module = steel("cache")
    module.LIMIT = 100
    variables = {"A": morbdo.Design(50, 500), "F": morbdo.Normal(21e3, 2.1e3)}
    g = morbdo.pointwise(lambda A, F: F / A - module.limit())
    bar = morbdo.ReliabilityProblem(variables, {"area": "A"}, {"g": g})
    first, again = (morbdo.solve(bar, cache=bench.cache, workers=workers) for workers in (2, None))
    assert first.X[0, 0] == again.X[0, 0] == pytest.approx(273, rel=1e-3)
    assert again.calls["g"] == 0


def test_an_edited_result_counts_and_one_that_cannot_be_sent_is_made_again(bench, processes):
    settings, database = functools.cache(lambda: {}), functools.cache(lambda: sqlite3.connect(":memory:"))

    def model(x):
        return database().execute("SELECT ?", [x * settings()["limit"]]).fetchone()[0]

    with closing(database()):
        for settings()["limit"] in (210, 100):
            assert value(bench, model, processes) == settings()["limit"]


def test_what_a_memo_learns_in_a_run_costs_nothing(bench):
    code = "import functools\nlate = functools.cache(lambda x: x)\nmodel = lambda x: late(x) if x > 5 else x"
    model = morbdo.pointwise(bench.defined(code))
    assert [bench.through_cache(model).calls for _ in range(2)] == [6, 0]
    assert bench.through_cache(morbdo.pointwise(bench.defined(code))).calls == 0


SHARED = """
import functools

@functools.cache
def strength(grade):
    return float(Path(f"{grade}.txt").read_text())

model = [morbdo.pointwise(lambda x, k=k, *, grade=grade: k * x * strength(grade)) for k, grade in GRADES]
"""


def test_a_job_is_resumed_whose_functions_share_a_memo(bench):
    """The second function never opens the file that it depends on."""

    def job():
        models = bench.defined(f"GRADES = (1, 'mild'), (2, 'mild'), (1, 'hard')\n{SHARED}")
        return [bench.through_cache(model, xs=[1])[:2] for model in models]

    Path("mild.txt").write_text("210")
    Path("hard.txt").write_text("500")
    assert job() == [(210, 1), (420, 1), (500, 1)]
    assert job() == [(210, 0), (420, 0), (500, 0)]
    Path("mild.txt").write_text("100")
    assert job()[:2] == [(100, 1), (200, 1)]


def test_a_memo_that_is_out_of_date_leaves_nothing_wrong_in_the_cache(bench, steel):
    module, model = steel("cache"), bench.defined(USES["held"])
    assert value(bench, model) == 210
    module.LIMIT = 100
    assert value(bench, model) == model(1) == 210
    module.limit.cache_clear()
    assert value(bench, model) == 100


def test_the_memo_of_an_installed_package_does_not_count(bench):
    code = "from urllib.parse import urlsplit\nmodel = lambda x: x * len(urlsplit('a/b').path)"
    model = morbdo.pointwise(bench.defined(code))
    assert bench.through_cache(model).calls == 6
    urlsplit(str(bench.folder))
    assert bench.through_cache(model)[1:] == (0, "")


def test_runs_from_before_memos_were_read_still_serve(bench, steel, monkeypatch):
    steel("cache").limit()
    model = morbdo.pointwise(bench.defined(USES["held"]))
    with monkeypatch.context() as patch:
        patch.setattr(Fingerprint.__init__, "__defaults__", ("it", False))
        assert bench.through_cache(model).calls == 6
    assert bench.through_cache(model)[1:] == (0, "")
