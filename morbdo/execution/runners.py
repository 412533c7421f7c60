"""Choosing where a run's pointwise functions are evaluated."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from morbdo.model.problem import ReliabilityProblem
from morbdo.model.runner import Runner


@contextmanager
def open_runner(problem: ReliabilityProblem, cache: Any, workers: Any) -> Iterator[Runner]:
    """The runner for one call of a public function."""
    yield Runner()
