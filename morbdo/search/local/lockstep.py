"""Running many sequential solvers side by side, so that their evaluations form batches.

A local solver calls back for one point at a time. Here each solver gets a thread that serves only as a
coroutine: exactly one runs at any moment, in a fixed order, and the user's functions are called from the
caller's thread alone. So results do not depend on timing.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")
Ask = Callable[[Any], Any]

_AT_ONCE = 256  # the most solvers that run side by side, each of which needs a thread


def lockstep(
    solvers: Sequence[Callable[[Ask], Result]], answer: Callable[[list[Any]], list[Any]]
) -> list[Result]:
    """Call each solver with an `ask` function, and return their results in order.

    In each round `answer` gets one question from every solver that is still running, and returns the answers
    in the same order. An exception from `answer` or from a solver ends all the solvers, and is raised here.
    """
    results: list[Result] = []
    for start in range(0, len(solvers), _AT_ONCE):
        running = coroutines = [_Coroutine(solver) for solver in solvers[start : start + _AT_ONCE]]
        try:
            answers: list[Any] = [None] * len(running)
            while running:
                for coroutine, reply in zip(running, answers, strict=True):
                    coroutine.resume(reply)
                running = [coroutine for coroutine in running if not coroutine.finished]
                answers = answer([coroutine.message for coroutine in running]) if running else []
        finally:
            for coroutine in coroutines:
                coroutine.abandon()
        results += [coroutine.message for coroutine in coroutines]
    return results


class _Abandoned(BaseException):
    """Unwinds a solver whose answers will never come."""


class _Coroutine:
    """A solver in a thread of its own, which runs only from a call of `resume` to its next question.

    Each side blocks on its own lock and is woken when the other releases it, so the two never run together.
    """

    def __init__(self, solver: Callable[[Ask], Any]) -> None:
        self._solver = solver
        self._solver_turn, self._caller_turn = threading.Lock(), threading.Lock()
        self._solver_turn.acquire()
        self._caller_turn.acquire()
        self.message: Any = None  #: the solver's question, the caller's answer, or finally the result
        self.error: BaseException | None = None
        self.finished = self._abandoned = False
        threading.Thread(target=self._run, daemon=True).start()

    def _run(self) -> None:
        try:
            self._wait()
            self.message = self._solver(self._ask)
        except BaseException as error:
            self.error = error
        self.finished = True
        if not self._abandoned:
            self._caller_turn.release()

    def _wait(self) -> None:
        if not self._abandoned:
            self._solver_turn.acquire()
        if self._abandoned:
            raise _Abandoned

    def _ask(self, question: Any) -> Any:
        self.message = question
        if not self._abandoned:
            self._caller_turn.release()
        self._wait()
        return self.message

    def resume(self, answer: Any) -> None:
        """Hand over the answer, and wait until the solver asks again or ends. Its errors are raised here."""
        self.message = answer
        self._solver_turn.release()
        self._caller_turn.acquire()
        if self.error is not None:
            raise self.error

    def abandon(self) -> None:
        """Let the thread end if it has not, without waiting for it."""
        self._abandoned = True
        if self._solver_turn.locked():
            self._solver_turn.release()
