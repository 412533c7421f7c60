"""A small external solver, and a problem to put it or any other model in."""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest

import morbdo
from morbdo.execution.session import Session

Answer = namedtuple("Answer", "values calls said")


class Bench:
    """A folder with a copy of the solver in it, and the record of the solver's runs."""

    def __init__(self, folder):
        self.folder, self.log, self.cache = folder, folder / "log", folder / "cache.sqlite"
        self.solver = Path(shutil.copy(Path(__file__).parent / "data" / "solver.sh", folder))
        self.scratch, self.outage = folder / "scratch", folder / "log.down"
        self.scratch.mkdir()
        self.log.touch()

    def command(self, crash_above=1000, **options):
        return morbdo.Command([self.solver, "{{x}}", "{{y}}", crash_above], ["x", "y"], **options)

    @staticmethod
    def problem(model, objectives=1, precision=None, **variables):
        """With 1 / (x y) as the model, the best design is near x = y = 1.106."""
        return morbdo.ReliabilityProblem(
            {name: morbdo.Design(0.5, 3, std=0.05, start=1.5) for name in "xy"} | variables,
            {"cost": lambda x, y: x + y} if objectives == 1 else {"f1": "x", "f2": "y"},
            {"strength": morbdo.Constraint("stress", upper=1)},
            quantities={"stress": model},
            precision=precision,
        )

    def through_cache(self, model, outputs="stress", workers=None, xs=(1, 2, 3, 4, 5, 6)):
        """A model's values at y = 1, a point at a time; how many it computed; and what it warned of."""
        first = outputs if isinstance(outputs, str) else outputs[0]
        variables = {name: morbdo.Design(0, 9) for name in "xy"}
        problem = morbdo.ReliabilityProblem(variables, {"f": first}, quantities={outputs: model})
        function = problem.graph.functions[0]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            with Session(self.cache, workers).open_runner(problem) as runner:
                rows = (np.array([[{"x": x, "y": 1.0}[name] for name in function.inputs]], float) for x in xs)
                values = np.array([runner.run([(function, row)])[0][0] for row in rows])
        said = "\n".join(str(warning.message) for warning in caught)
        return Answer(values.squeeze().tolist(), runner.calls[function.name], said)

    @staticmethod
    def defined(source, name="model"):
        """The function that Python source defines, as a new process would see it."""
        namespace = {"__name__": "problem", "Path": Path, "np": np, "morbdo": morbdo}
        exec(source, namespace)
        return namespace[name]

    def runs(self):
        return self.log.read_text().splitlines()

    def folders(self):
        return sorted(self.scratch.glob("morbdo-*"))

    def start(self, source, *arguments):
        """Run Python source as a program of its own."""
        script = self.folder / "main.py"
        if not script.exists():
            script.write_text(source)
        command = [sys.executable, script, *map(str, arguments)]
        return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)

    @staticmethod
    def until(condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline
            time.sleep(0.005)

    def ended(self, pid):
        """Whether a process goes; a zombie has."""
        state = ["ps", "-o", "stat=", "-p", str(pid)]
        for _ in range(200):
            if subprocess.run(state, capture_output=True, text=True).stdout.strip()[:1] in ("", "Z"):
                return True
            time.sleep(0.05)
        os.kill(int(pid), signal.SIGKILL)
        return False


@pytest.fixture
def bench(tmp_path, monkeypatch):
    if sys.platform == "win32":
        pytest.skip("the stand-in solver is a POSIX shell script")
    bench = Bench(tmp_path)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SOLVER_LOG", str(bench.log))
    monkeypatch.setenv("TMPDIR", str(bench.scratch))
    monkeypatch.setattr(tempfile, "tempdir", str(bench.scratch))
    return bench
