import pytest

from morbdo import ModelError, ProblemError
from morbdo.cli import terminal


@pytest.mark.parametrize(
    ("error", "shown"),
    [
        (ProblemError("Try calibrate=True, or a cache=."), "Try --calibrate, or a --cache."),
        (
            ProblemError("max_calls=400 is spent; raise max_time."),
            "--max-calls 400 is spent; raise --max-time.",
        ),
        (ProblemError("Name it with encoding= (--encoding)."), "Name it with --encoding."),
        (ProblemError("Resume with start=."), "Resume with --start."),
        (ProblemError("Give the Design a start=."), None),
        (ProblemError("At the closest, workers=3."), None),
        (ModelError("my cache= is full"), None),
    ],
)
def test_keywords_are_advised_as_options(capsys, error, shown):
    terminal.report(error, str(error))
    assert capsys.readouterr().err == f"error: {shown or error}\n"
