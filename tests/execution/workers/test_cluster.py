"""A Dask cluster, on loopback."""

import os
import signal
import socket
import sys

import numpy as np
import pytest

import morbdo
from morbdo import ModelError, ProblemError
from morbdo.execution.cluster import dask_executor
from morbdo.execution.workers.pool import make_pool

distributed = pytest.importorskip("distributed", reason="Dask is not installed")


@pytest.fixture(scope="module")
def executor():
    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    )
    with cluster, dask_executor(cluster.scheduler_address, timeout=60) as executor:
        yield executor


def test_a_command_takes_its_template_along(bench, executor):
    (bench.folder / "deck.awk").write_text('BEGIN { printf "%.6e", 1 / ({{x}} * {{y}}) }')
    problem = bench.problem(morbdo.Command(["awk", "-f", "deck.awk"], ["x", "y"], templates=["deck.awk"]))
    serial, remote = morbdo.solve(problem), morbdo.solve(problem, workers=executor)
    assert np.array_equal(serial.X, remote.X)
    assert serial.calls == remote.calls


def test_the_clusters_size_is_known_for_planning(executor):
    assert make_pool(executor, singly=False).size == 2


def test_an_exception_arrives_with_its_cause(bench, executor):
    with pytest.raises(ModelError, match="'stress' failed at") as caught:
        morbdo.solve(bench.problem(morbdo.pointwise(lambda x, y: 1 // 0)), workers=executor)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


def test_a_program_missing_on_the_workers_is_reported_at_once(bench, executor):
    with pytest.raises(ModelError, match="'no-such-solver' was not found"):
        morbdo.solve(bench.problem(morbdo.Command(["no-such-solver", "{{x}}"], ["x"])), workers=executor)


def test_a_lost_worker_changes_nothing(bench, executor):
    main, log, lost = os.getpid(), bench.log, bench.folder / "lost"

    @morbdo.pointwise
    def stress(x, y):
        if os.getpid() != main:
            with log.open("a") as file:
                file.write(".")
            if log.stat().st_size > 25 and not lost.exists():
                lost.touch()
                os.kill(os.getpid(), signal.SIGKILL)
        return 1 / (x * y)

    serial, remote = (
        morbdo.solve(bench.problem(stress)),
        morbdo.solve(bench.problem(stress), workers=executor),
    )
    assert lost.exists()
    assert np.array_equal(serial.X, remote.X)
    assert serial.calls == remote.calls


def test_no_scheduler_at_the_address():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved.getsockname()[1]}"
        with pytest.raises(ProblemError, match="No Dask scheduler answered"), dask_executor(address, 0.3):
            pass


@pytest.mark.parametrize("address", ["", None, "pigeon://127.0.0.1:1"])
def test_a_wrong_address(address):
    with pytest.raises(ProblemError, match="such as tcp://"), dask_executor(address, 0.3):
        pass


def test_dask_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with (
        pytest.raises(ProblemError, match=r"pip install .dask\[distributed\]"),
        dask_executor("tcp://127.0.0.1:1"),
    ):
        pass
