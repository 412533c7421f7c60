"""Ctrl-C at the moments at which it is hardest to answer."""

import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import morbdo
from morbdo.execution import signals

HANGING = morbdo.Command(["sh", "-c", 'echo $$ >> "$SOLVER_LOG"; exec sleep 600', "{{x}}"], ["x"])
PROBLEM = morbdo.ReliabilityProblem({"x": morbdo.Design(0, 1)}, {"f": "x"}, {"g": HANGING})


@pytest.fixture(autouse=True)
def answering_ctrl_c():
    """A job in the background begins with it ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("threads", [0, 1])
def test_a_signal_that_goes_to_another_thread_ends_the_run(bench, threads):
    def interrupt():
        bench.until(bench.runs)
        signal.pthread_kill(threading.get_ident(), signal.SIGINT)

    with (
        ThreadPoolExecutor(1) as other,
        ThreadPoolExecutor(1) as pool,
        pytest.raises(KeyboardInterrupt) as caught,
    ):
        other.submit(interrupt)
        morbdo.assess(PROBLEM, [[1]], workers=pool if threads else None)
    assert caught.value.__context__ is None
    assert [bench.ended(pid) for pid in bench.runs()] == [True]


def test_a_thread_that_is_being_started_is_known_to_its_executor(bench, monkeypatch):
    """Python would wait for ever at exit for one that is not."""
    start = threading.Thread.start

    def interrupted_start(thread):
        start(thread)
        if threading.current_thread() is threading.main_thread():
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(threading.Thread, "start", interrupted_start)
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt):
        morbdo.assess(PROBLEM, [[1]], workers=pool)
    assert [thread.is_alive() for thread in pool._threads] == [False]
    assert all(map(bench.ended, bench.runs()))


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_worker_that_is_forked_while_signals_are_postponed_answers_them(bench):
    with signals.postponed():
        if not (child := os.fork()):
            os._exit(signal.getsignal(signal.SIGINT) is not signal.default_int_handler)
    assert os.waitpid(child, 0)[1] == 0
