import json
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import pytest

import morbdo
from morbdo.cli import options
from morbdo.cli.folder import RunFolder

FOLDER = Path("results/rod")


def names(folder):
    return sorted(path.name for path in Path(folder).iterdir())


def test_the_main_job(cli):
    status, out, err = cli("run two-bar-truss --beta 2 2.6 3 --points 5 --verify")
    assert (status, err) == (0, "")
    assert all(part in out for part in ("+44.6 %", "+89.3 %", "Verification by sampling", "Tolerance 20 %"))
    assert max(map(len, out.splitlines())) <= 80
    folder = Path("results/two-bar-truss")
    assert names(folder) == [
        "fronts.csv",
        "fronts.png",
        "report.html",
        "result.json",
        "verification.csv",
        "verification.png",
    ]
    assert list(morbdo.load(folder)) == [0, 2, 2.6, 3]
    assert len(morbdo.load(folder)[3].sampled()) == 5
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<h1>two-bar-truss</h1>" in page
    assert "all 15 reliable designs meet their target" in page
    assert (
        (folder / "fronts.csv").read_text().startswith("beta,d,H,volume,deflection,g_yielding,g_buckling\n")
    )
    assert len((folder / "verification.csv").read_text().splitlines()) == 1 + 3 * 5


def test_json_is_strict_and_alone_on_stdout(cli, rod):
    rod(preamble="print('chatter')")
    status, out, err = cli("run rod.py --pf 1e-3 --json --verify")
    document = json.loads(out, parse_constant=pytest.fail)
    assert (status, err) == (0, "chatter\n")
    assert document["comparison"][1]["best_mass"] == pytest.approx(1.309, abs=2e-3)
    assert document["comparison"][1]["hypervolume"] is None
    assert document["verification"][0]["meets"] == 1
    assert all(Path(file).exists() for file in document["files"])


def test_quiet_prints_nothing_and_the_options_reach_the_result(cli, rod):
    assert cli("run rod.py -q --method sora --population 8 --generations 5 --seed 4 --out here") == (
        0,
        "",
        "",
    )
    settings = morbdo.load("here")[3].settings
    assert settings["method"].startswith("SORA(")
    assert settings["search"].startswith("Evolution(pop_size=8, generations=5")
    assert settings["seed"] == 4


def test_an_unreachable_target_is_told_once_and_the_rest_is_kept(cli, rod):
    status, out, err = cli("run rod.py --beta 2 6 7 8 --verify")
    assert status == 1
    assert (out + err).count("No design found meets") == 1
    assert "Likewise for β = 7, 8." in err
    assert [len(front) for front in morbdo.load(FOLDER).fronts] == [1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("body", "reason"), [("load = load + 5", "is violated"), ("load = load * float('nan')", "NaN")]
)
def test_a_run_without_any_design_gives_one_reason_and_displaces_nothing(cli, rod, body, reason):
    cli("run rod.py --beta 1")
    rod(body=body)
    status, out, err = cli("run rod.py --beta 2 3 --verify --overwrite")
    assert (status, out, len(err.splitlines())) == (1, "", 2)
    assert reason in err
    assert "is an earlier one" in err
    assert list(morbdo.load(FOLDER)) == [0, 1]
    document = json.loads(cli("run rod.py --json --out fresh").out)
    assert (document["files"], document["designs"], Path("fresh").exists()) == ([], [], False)


def test_the_design_is_printed_for_one_objective(cli, rod):
    rows = [line.split() for line in cli("run rod.py --beta 2 6").out.split("\n\n")[1].splitlines()]
    assert rows[:2] == [["The", "best", "design"], ["β", "area"]]
    assert {beta: float(area) for beta, area in rows[3:]} == pytest.approx({"0": 1, "2": 1.2}, abs=2e-3)


def test_many_variables_at_many_targets_are_all_printed_and_fit(cli):
    out = cli("run hock-schittkowski --beta 0.5:3:0.5").out
    printed = [
        float(word) for line in out.splitlines() if line.startswith("x10") for word in line.split()[1:]
    ]
    fronts = morbdo.load("results/hock-schittkowski").fronts
    assert printed == pytest.approx([front["x10"][0] for front in fronts], rel=1e-5)
    assert max(map(len, out.splitlines())) <= 80


def test_the_runs_of_a_slow_quantity_are_counted_first(cli):
    Path("slow.py").write_text(
        "from morbdo import *\n"
        "@pointwise\n"
        "def solver(x):\n"
        "    print('ran')\n"
        "    return 2 * x\n"
        "limits = {f'g{i}': lambda u, P: P - u for i in range(6)}\n"
        "variables = {'x': Design(0, 9), 'P': Normal(4, 1)}\n"
        "problem = ReliabilityProblem(variables, {'f': 'x'}, limits, quantities={'u': solver})\n"
    )
    words = cli("run slow.py --cache c.sqlite").out.split()
    assert f"Evaluations, not counting cache hits: {words.count('ran')} of 'u'," in " ".join(words)
    assert "of 3 other functions" in " ".join(words)
    assert "hits: 0 of 'u'" in cli("run slow.py --cache c.sqlite").out


@pytest.mark.parametrize("flags", ["--points 5", "--search gradient"])
def test_a_gradient_search_of_discrete_variables_is_refused_in_options(cli, sizes, flags):
    status, _, err = cli(f"run sizes.py {flags}")
    assert status == 2
    assert err.startswith(f"error: {flags.split()[0]}")
    assert "--population" in err


def test_warnings_advise_options_and_not_keywords(cli, rod):
    assert "--cache did nothing" in cli("run rod.py --cache c.sqlite").err
    rod(preamble="import warnings", body="warnings.warn('my cache= is full')")
    assert "my cache= is full" in cli("run rod.py").err


def test_plots_of_an_earlier_result_go_with_it_and_other_figures_are_pointed_out(cli, rod):
    FOLDER.mkdir(parents=True)
    (FOLDER / "variables.png").touch()
    cli("run rod.py --beta 1 --overwrite")
    assert "variables.png" in names(FOLDER)  # with no result there, it was not ours
    cli(f"plot {FOLDER} --kind price")
    cli(f"plot {FOLDER} --out {FOLDER / 'mine.svg'}")
    assert "older than this result: mine.svg\n" in cli("run rod.py --beta 2").out
    assert "price.png" in names(FOLDER / "earlier-1")
    cli(f"plot {FOLDER} --kind convergence")
    cli("run rod.py --overwrite")
    assert names(FOLDER) == [
        "earlier-1",
        "fronts.csv",
        "fronts.png",
        "mine.svg",
        "report.html",
        "result.json",
    ]


def test_a_miss_by_sampling_gives_status_1_until_it_is_calibrated(cli, rod):
    rod(body="load = 1 + abs(load - 1)")  # both tails fail, which doubles the probability
    status, _, err = cli("run rod.py --beta 2 --verify")
    assert status == 1
    assert "--calibrate" in err
    assert cli("run rod.py --beta 2 --verify --calibrate").status == 0


def test_an_earlier_result_is_moved_aside_whole_unless_overwritten(cli, rod):
    cli("run rod.py --beta 1 --verify")
    (FOLDER / "notes.txt").touch()
    assert "earlier-1" in cli("run rod.py --beta 2").out
    assert "earlier-2" in cli("run rod.py --beta 3 --quiet --verify").err
    assert cli("run rod.py --beta 4 --overwrite").status == 0
    assert [max(morbdo.load(FOLDER / name)) for name in ("earlier-1", "earlier-2", ".")] == [1, 2, 4]
    assert len(names(FOLDER / "earlier-1")) == 6
    assert names(FOLDER) == [
        "earlier-1",
        "earlier-2",
        "fronts.csv",
        "fronts.png",
        "notes.txt",
        "report.html",
        "result.json",
    ]


def test_two_runs_at_once_in_one_folder_lose_nothing(tmp_path):
    first, second = RunFolder(tmp_path, False), RunFolder(tmp_path, False)
    for folder, content in [(first, "a"), (first, "b"), (second, "c"), (first, "d")]:
        folder.write("result.json", lambda path, content=content: path.write_text(content))
    assert sorted(path.read_text() for path in tmp_path.rglob("result.json")) == ["b", "c", "d"]


def test_a_run_that_fails_at_once_leaves_the_earlier_result_in_place(cli, rod):
    cli("run rod.py --beta 1")
    rod(body="raise OSError")
    assert cli("run rod.py --overwrite").status == 2
    assert list(morbdo.load(FOLDER)) == [0, 1]


def test_an_unwritable_folder_is_found_before_the_work(cli, rod):
    rod(body="open('called', 'w').close()")
    for out in ("rod.py/results", "x" * 300):
        status, _, err = cli(f"run rod.py --out {out}")
        assert status == 2
        assert "Cannot write in" in err
    assert names(".") == ["rod.py"]


@pytest.mark.parametrize(("error", "expected"), [("KeyboardInterrupt", 130), ("ValueError('diverged')", 2)])
def test_ctrl_c_or_a_failure_keeps_the_finished_fronts(cli, rod, monkeypatch, error, expected):
    sweep = morbdo.sweep

    def stopping(*arguments, callback, **settings):
        def after(fronts):
            callback(fronts)
            if 2 in fronts:
                Path("stop").touch()

        return sweep(*arguments, callback=after, **settings)

    monkeypatch.setattr(morbdo, "sweep", stopping)
    rod(preamble="import os", body=f"if os.path.exists('stop'): raise {error}")
    status, _, err = cli("run rod.py --beta 1 2 3")
    assert status == expected
    assert "kept: The fronts for β = 0, 1, 2." in err
    assert list(morbdo.load(FOLDER)) == [0, 1, 2]
    assert names(FOLDER) == ["fronts.csv", "fronts.png", "report.html", "result.json"]


def test_a_cache_spares_the_second_run_and_workers_change_nothing(cli, rod):
    rod(preamble="\n@morbdo.pointwise")
    calls = [json.loads(cli("run rod.py --json --cache c.sqlite --workers 2").out)["calls"] for _ in range(2)]
    assert calls[0]["strength"] > calls[1]["strength"] == 0
    cli("run rod.py --out serial")
    assert morbdo.load("serial")[3].X == morbdo.load(FOLDER)[3].X


def test_the_scheduler_s_executor_does_the_work(cli, rod, monkeypatch):
    @contextmanager
    def executor(address):
        with ThreadPoolExecutor(2, thread_name_prefix=address) as threads:
            yield threads

    monkeypatch.setattr("morbdo.execution.cluster.dask_executor", executor)
    rod(preamble="import threading\n@morbdo.pointwise", body="print(threading.current_thread().name)")
    status, out, _ = cli("run rod.py --scheduler stand-in --quiet")
    assert status == 0
    assert "stand-in_0" in out


def test_progress_shows_only_on_a_terminal(cli, rod, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    assert cli("run rod.py").err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    assert "evaluations" in cli("run rod.py").err
    assert cli("run rod.py --quiet --overwrite").err == ""


@pytest.mark.parametrize(
    ("words", "betas"),
    [
        (["3", "2", "3.0"], [2, 3]),
        (["2:3:0.25"], [2, 2.25, 2.5, 2.75, 3]),
        (["2.7:3:0.1"], [2.7, 2.8, 2.9, 3]),
        (["1:3", "4:5:0.7"], [1, 2, 3, 4, 4.7]),
    ],
)
def test_targets_and_ranges(words, betas):
    assert options.targets(words, None) == betas


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--beta -1", "beta must be from 0"),
        ("--beta nan", "finite"),
        ("--beta snan", "--beta takes numbers"),
        ("--beta 2,6", "spaces between"),
        ("--beta 1:2:3:4", "FIRST:LAST:STEP"),
        ("--beta nan:2:1", "FIRST:LAST:STEP"),
        ("--beta 4:2:1", "is empty"),
        ("--beta 2:4:0", "is empty"),
        ("--beta 0:4:1e-30", "more than 1,000"),
        ("--beta", "--beta"),
        ("--beta 3 --pf 0.001", "not both"),
        ("--pf 0.999", "probability of failure"),
        ("--population 1000000", "10,000"),
        ("--points 5 --generations 3", "options of one"),
        ("--method sorta", "sora"),
        ("--seed -1", "seed"),
        ("--workers 0", "workers"),
        ("--workers 2 --scheduler anywhere", "not both"),
        ("--bta 3", "--beta"),
    ],
)
def test_a_bad_option_gets_one_message_and_writes_nothing(cli, rod, flags, message):
    status, out, err = cli(f"run rod.py {flags}")
    assert (status, out) == (2, "")
    assert err.startswith("error: ")
    assert message in err
    assert names(".") == ["rod.py"]


def test_deterministic_designs_are_not_said_to_meet_a_target(cli, rod):
    status, _, err = cli("run rod.py --beta 0 --verify")
    assert status == 2
    assert "target above β = 0" in err
    assert not Path("results").exists()
    counts = json.loads(cli("run rod.py --beta 0 2 --verify --json").out)["verification"]
    assert [count["beta"] for count in counts] == [2]
