"""Running many sequential solvers side by side, so that their evaluations form batches.

SciPy's SLSQP calls back for one point at a time. Here each solver gets a thread that serves only as a
coroutine: exactly one runs at any moment, in a fixed order, and the user's functions are called from the
caller's thread alone. So results do not depend on timing.
"""

import threading
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Result = TypeVar("Result")
Ask = Callable[[Any], Any]

_AT_ONCE = 256  # solvers, and so threads


class _Abandoned(BaseException):
    """Unwinds a solver whose answers will never come."""


class _Coroutine:
    def __init__(self, solver: Callable[[Ask], Any]) -> None:
        self._solver = solver
        self._its_turn, self._our_turn = threading.Lock(), threading.Lock()
        self._its_turn.acquire()
        self._our_turn.acquire()
        self.message: Any = None  #: its question, our answer, or at the end its result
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
            self._our_turn.release()

    def _wait(self) -> None:
        if not self._abandoned:
            self._its_turn.acquire()
        if self._abandoned:
            raise _Abandoned

    def _ask(self, question: Any) -> Any:
        self.message = question
        if not self._abandoned:
            self._our_turn.release()
        self._wait()
        return self.message

    def resume(self, answer: Any) -> None:
        self.message = answer
        self._its_turn.release()
        self._our_turn.acquire()
        if self.error is not None:
            raise self.error

    def abandon(self) -> None:
        self._abandoned = True
        if self._its_turn.locked():
            self._its_turn.release()


def lockstep(
    solvers: Sequence[Callable[[Ask], Result]], answer: Callable[[list[Any]], list[Any]]
) -> list[Result]:
    """Run each solver with an `ask` function; `answer` gets one question from each that is still running."""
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
