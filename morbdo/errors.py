"""The errors and the warning that morbdo raises."""

from pathlib import Path
from typing import Any


class MorbdoError(Exception):
    """Base class of every error that morbdo raises."""


class ProblemError(MorbdoError, ValueError):
    """A definition, an option or a file is wrong."""


class ModelError(MorbdoError):
    """One of the user's functions failed. The message has its name and inputs; the cause is chained."""


class InfeasibleError(MorbdoError):
    """No design meets the target. The message has the constraint, the closest design and its β."""


class BudgetError(MorbdoError):
    """``max_calls`` or ``max_time`` was reached before there was a result to return."""


class RunsNeeded(MorbdoError):
    """An `External` must be run before the call can go on. Fill in its table, and make the same call again.

    Attributes
    ----------
    path, paths
        The table to fill in; and all of them, if several `External` functions need runs.
    front
        The unconfirmed `Front` so far, or None. From `sweep` it is the last that has designs.
    sweep
        From `sweep`, all the fronts so far, or None.
    """

    def __init__(self, message: str, paths: tuple[Path, ...], front: Any = None, sweep: Any = None) -> None:
        super().__init__(message, paths)
        self.path, self.paths, self.front, self.sweep = paths[0], paths, front, sweep

    def __str__(self) -> str:
        return str(self.args[0])


class MorbdoWarning(UserWarning):
    """A result needs a second look. The same text is in the result's ``notes``."""


class Notice(MorbdoWarning):
    """A warning that is of use only while the work goes on, so that it must be shown at once."""
