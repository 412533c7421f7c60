"""What is shown while a run is under way."""

import io
import re
import threading

import numpy as np
import pytest
from rich.console import Console

import morbdo
from morbdo.display import progress
from morbdo.display.progress import duration, one_line, panel
from morbdo.evaluation.budget import Budget
from morbdo.evaluation.monitor import Monitor, Stage


def rod(strength):
    variables = {"area": morbdo.Design(0.5, 3), "load": morbdo.Normal(1, 0.1)}
    return morbdo.ReliabilityProblem(variables, {"mass": "area"}, {"g": morbdo.pointwise(strength)})


@pytest.mark.may_warn("gave NaN")
def test_each_run_is_counted_as_it_finishes_and_hits_apart(tmp_path):
    problem, lines = rod(lambda area, load: load - area if area < 1.9 else None), []
    front = morbdo.solve(problem, progress=lines.append, cache=tmp_path / "runs.sqlite")
    counts = {int(count) for line in lines for count in re.findall(r"(\d+) runs? of 'g'", line)}
    assert counts >= set(range(1, front.calls["g"] + 1))
    assert re.search(
        rf"{front.calls['g']} runs of 'g', {front.failures['g']} failed, \S+ ms a run", lines[-1]
    )
    morbdo.solve(problem, progress=lines.append, cache=tmp_path / "runs.sqlite")
    assert re.search(r"0 runs of 'g', \d+ from the cache", lines[-1])


def test_off_a_terminal_long_work_writes_lines_also_during_a_run(monkeypatch, capsys):
    problem, written = rod(lambda area, load: written.wait(30) and load - area), threading.Event()
    monkeypatch.setattr(progress, "one_line", lambda monitor: (one_line(monitor), written.set())[0])
    monkeypatch.setattr(progress, "LOG_SECONDS", 0.01)
    morbdo.solve(problem, progress=True)
    assert re.search(r"^\d\d:\d\d:\d\d starting", capsys.readouterr().err)
    monkeypatch.setattr(progress, "LOG_SECONDS", 600)
    morbdo.solve(problem, progress=True)
    assert capsys.readouterr().err == ""


def test_a_known_total_gives_a_bar_and_the_time_left():
    monitor = Monitor()
    monitor.budget = budget = Budget(max_calls=500)
    budget.slow, budget.workers = ("stress",), 4
    budget.record("stress", 100, seconds=100 * 600)
    monitor.batch = Stage("this round", 10, done=1)
    monitor("β = 3: [bold]cycle 2")
    with monitor.stage("sampling", total=8) as stage:
        stage.update(done=np.int64(2), estimate="pf 1.2e-03 ± 20 %")
        stage.started -= 60
        line = one_line(monitor)
        console = Console(file=io.StringIO(), width=80)
        console.print(panel(monitor, 3725, 80, "utf-8"))
    assert line.split("; ")[:4] == [
        "β = 3: [bold]cycle 2",
        "100 runs of 'stress', 10 min 00 s a run",
        "sampling: 25 %, 3 min 00 s left, pf 1.2e-03 ± 20 %",
        "this round: 1 of 10, 30 min 00 s left",
    ]
    assert "1:02:05  β = 3: [bold]cycle 2" in console.file.getvalue()
    assert re.search(r"cap on runs +━{4} +100 of 500", console.file.getvalue())


@pytest.mark.parametrize(
    ("seconds", "text"),
    [(0.0351, "35 ms"), (0.0999, "0.1 s"), (59.7, "1 min 00 s"), (3599.9, "1 h 00 min"), (3e5, "3.5 days")],
)
def test_durations_are_short(seconds, text):
    assert duration(seconds) == text
