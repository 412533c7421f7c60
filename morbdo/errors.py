"""The errors and the warning that morbdo raises."""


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


class MorbdoWarning(UserWarning):
    """A result needs a second look. The same text is in the result's ``notes``."""


class Notice(MorbdoWarning):
    """A warning that is of use only while the work goes on, so that it must be shown at once."""
