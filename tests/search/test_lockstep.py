import threading

import pytest

from morbdo.search.local.lockstep import lockstep


def summing(count):
    return lambda ask: sum(ask(number) for number in range(count))


def test_questions_come_in_batches_on_the_calling_thread():
    batches = []

    def answer(questions):
        batches.append((questions, threading.current_thread()))
        return [10 * question for question in questions]

    assert lockstep([summing(3), summing(0), summing(2)], answer) == [30, 0, 10]
    assert batches == [(batch, threading.current_thread()) for batch in ([0, 0], [1, 1], [2])]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError])
def test_a_failure_ends_every_solver(error):
    before = set(threading.enumerate())

    def answer(questions):
        raise error

    with pytest.raises(error):
        lockstep([summing(3)] * 5, answer)
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
        assert not thread.is_alive()


def test_a_solvers_own_error_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        lockstep([summing(3), lambda ask: 1 / ask(0)], lambda questions: questions)
