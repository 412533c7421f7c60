"""What only a process of its own can show."""

import os
import subprocess
import sys

import pytest

import morbdo


def python(*arguments, stdout=subprocess.PIPE, **environment):
    command = [sys.executable, *arguments]
    return subprocess.run(command, stdout=stdout, stderr=subprocess.PIPE, env=os.environ | environment)


def test_help_imports_nothing_slow():
    script = """
import sys
from morbdo.cli import main
for command in ("run", "verify", "compare", "plot", "runs", "list", "new"):
    assert main([command, "--help"]) == 0
sys.exit(" ".join({"numpy", "scipy", "pymoo", "matplotlib"} & set(sys.modules)) or 0)
"""
    done = python("-c", script, PYTHONIOENCODING="ascii")
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"--beta" in done.stdout


def test_version_and_usage(cli):
    assert cli("--version") == (0, f"morbdo {morbdo.__version__}\n", "")
    assert "Usage" in cli("").out
    assert cli("rnu").status == 2


def test_an_ascii_terminal_gets_tables_and_warnings_spelled_out(rod):
    done = python("-m", "morbdo", "run", "rod.py", "--beta", "2", "6", PYTHONIOENCODING="ascii")
    assert done.returncode == 1
    assert b"beta  designs" in done.stdout
    assert done.stderr.startswith(b"warning: beta = 6: No design")


@pytest.mark.skipif(os.name != "posix", reason="POSIX pipes")
@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_a_closed_pipe_ends_the_command_quietly(flags):
    reader, writer = os.pipe()
    os.close(reader)
    done = python("-m", "morbdo", "list", *flags, stdout=writer)
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
