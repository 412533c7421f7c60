"""The command line, run in this process and in an empty folder."""

from pathlib import Path
from typing import NamedTuple

import pytest

from morbdo.cli import main

# The least mass is 1 + 0.1 β, up to β = 5.
_ROD = """\
import morbdo
{preamble}
def strength(area, load):
    {body}
    return load - area

problem = morbdo.ReliabilityProblem(
    {{"area": morbdo.Design(0.5, 1.5), "load": morbdo.Normal(1, 0.1)}},
    {{"mass": "area"}},
    {{"strength": strength}},
)
"""


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    for name in ("FORCE_COLOR", "MORBDO_TRACEBACK"):
        monkeypatch.delenv(name, raising=False)

    def call(line):
        return Outcome(main(line.split()), *capsys.readouterr())

    return call


@pytest.fixture
def rod(cli):
    """Writes rod.py, a quick problem, at once and again with extra code when called."""

    def write(preamble="", body="pass"):
        Path("rod.py").write_text(_ROD.format(preamble=preamble, body=body))

    write()
    return write


@pytest.fixture
def sizes(cli):
    """Writes sizes.py, whose variables are discrete."""
    Path("sizes.py").write_text(
        "from morbdo import *\n"
        "variables = {'d': Design(choices=[20, 25, 32]),\n"
        "    'n': Design(1, 9, integer=True), 'P': Normal(9, 1)}\n"
        "problem = ReliabilityProblem(variables, {'f': 'd'}, {'g': lambda d, n, P: P - d * n})\n"
    )
