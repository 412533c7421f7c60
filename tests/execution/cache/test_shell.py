"""Programs that are started through a shell, and the files in their lines."""

import os
from pathlib import Path

import pytest

import morbdo

PRELUDE = """
import os, sys
from subprocess import check_output, getoutput

def sh(line, **options):
    return check_output(line, shell=True, **options)

def as_on_windows(line):
    sys.audit("subprocess.Popen", None, line, None, None)
    return os.environ["LIMIT"]
"""
LINES = [
    "sh('./limit.sh 3')",
    "sh(['./limit.sh 3'])",
    "check_output(['sh', '-ec', 'true;./limit.sh 3'])",
    "getoutput('./limit.sh 3')",
    "sh('$PWD/limit.sh')",
    "sh('(cd bin; true); ./limit.sh')",
    'sh(\'TOOLS="my tools"; "$TOOLS"/inner.sh\')',
    "morbdo.Command(['sh', '-c', 'on-path {{x}}'], ['x'])(x)",
    "os.system('./limit.sh 3>&1 >out') or Path('out').read_text()",
    "sh('echo|./limit.sh|cat')",
    "sh('sh<limit.sh')",
    "sh('echo \"$(./limit.sh)\"')",
    "sh('echo `./limit.sh`')",
    "sh('\"my tools/far away.sh\" 3')",
    r"sh(r'my\ tools/far\ away.sh # it is 3\"')",
    "sh('sh -c \"\\'my tools/far away.sh\\' 3\"')",
    "sh('on-path 3')",
    "sh('nice on-path 3')",
    "check_output(['nice', 'on-path'])",
    "sh('./inner.sh', cwd='my tools')",
    "sh('cd \"my tools\" && ./inner.sh')",
    "sh('inner.sh', env={'PATH': os.path.abspath('my tools')})",
    "sh('PATH=\"my tools:$PATH\" inner.sh')",
    "sh('\"$TOOLS/inner.sh\"', env={'TOOLS': 'my tools'})",
    "sh('sh lim*.sh')",
    "sh('~/limit.sh')",
    "as_on_windows('limit.sh 3')",
    'as_on_windows(\'cmd.exe /c ""my tools/far away.sh" 3"\')',
]


@pytest.fixture
def set_limit(bench, monkeypatch):
    """Writes the scripts, which print a limit."""
    monkeypatch.setenv("PATH", f"{bench.folder / 'bin'}:{os.environ['PATH']}")
    monkeypatch.setenv("HOME", str(bench.folder))

    def write(limit):
        monkeypatch.setenv("LIMIT", str(limit))
        for path in map(Path, ["limit.sh", "my tools/far away.sh", "my tools/inner.sh", "bin/on-path"]):
            path.parent.mkdir(exist_ok=True)
            path.write_text(f"#!/bin/sh\necho {limit}\n")
            path.chmod(0o755)

    return write


@pytest.mark.parametrize("line", LINES)
def test_an_edited_script_gives_new_values(bench, set_limit, line):
    model = morbdo.pointwise(bench.defined(f"{PRELUDE}\nmodel = lambda x: x * float({line})"))
    set_limit(210)
    assert [bench.through_cache(model, xs=[1]) for _ in range(2)] == [(210, 1, ""), (210, 0, "")]
    set_limit(100)
    assert bench.through_cache(model, xs=[1])[:2] == (100, 1)


def test_the_bar_follows_its_script(bench, set_limit):
    model = bench.defined(f"{PRELUDE}\nmodel = lambda A, F: F / A - float(sh('./limit.sh 3'))")
    variables = {"A": morbdo.Design(50, 500), "F": morbdo.Normal(21e3, 2.1e3)}
    bar = morbdo.ReliabilityProblem(variables, {"area": "A"}, {"g": morbdo.pointwise(model)})
    set_limit(210)
    assert morbdo.solve(bar, cache=bench.cache).X[0, 0] == pytest.approx(130, rel=1e-3)
    set_limit(100)
    with pytest.warns(morbdo.MorbdoWarning, match=r"a change in limit\.sh"):
        assert morbdo.solve(bar, cache=bench.cache).X[0, 0] == pytest.approx(273, rel=1e-3)


@pytest.mark.parametrize(
    "line",
    ["echo a > out; echo {x}", "echo a 2>>out >&2; echo {x}", "echo {x} >out; cat out", "expr 1 '*' {x:.0f}"],
)
def test_what_a_line_writes_does_not_count(bench, line):
    model = morbdo.pointwise(bench.defined(f"{PRELUDE}\nmodel = lambda x: float(sh(f{line!r}))"))
    for calls in (4, 0):
        Path("out").write_text(f"a run by hand, before {calls} more")
        assert bench.through_cache(model, xs=[1, 2, 3, 4]) == ([1, 2, 3, 4], calls, "")
