"""Measure the report: its size, and the time to write, open and filter it; and the time of the main command.

The large results are made up, since only their size matters: 10,000 designs on four fronts, with ten
variables, ten constraints of which three bind, and ten random variables.

Run it with:  python scripts/benchmark_report.py
"""

import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
from browser import chromium, open_report

import morbdo
from morbdo.problems import two_bar_truss

DESIGNS, BETAS, NAMES, BINDING = 10_000, (0.0, 2.0, 3.0, 4.0), 10, 3
MAIN_COMMAND = "run two-bar-truss --beta 2 2.6 3 --verify"
NEXT_FRAME = "new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def large_sweep(model: morbdo.Front, objectives: int) -> morbdo.Sweep:
    rng, rows = np.random.default_rng(0), DESIGNS // len(BETAS)

    def front(beta: float) -> morbdo.Front:
        F = 1 + 0.1 * beta + rng.dirichlet(np.ones(objectives), rows) ** 2
        binding = rng.random((rows, NAMES)).argsort(axis=1) < BINDING
        return replace(
            model,
            beta=beta,
            X=rng.uniform(1, 2, (rows, NAMES)),
            F=F[F[:, 0].argsort()],
            G=-rng.random((rows, NAMES)) * ~binding,
            variables=tuple(f"x{i}" for i in range(NAMES)),
            objectives=tuple(f"f{i}" for i in range(objectives)),
            constraints=tuple(f"g{i}" for i in range(NAMES)),
            random_variables=tuple(f"p{i}" for i in range(NAMES)),
            maximized=(False,) * objectives,
            targets=np.full(NAMES, beta),
            working=np.full((rows, NAMES), beta),
            binding=binding,
            binding_importance=rng.dirichlet(np.ones(NAMES), rows * BINDING),
            pf_estimate=1e-3 * rng.random((rows, NAMES)),
            beta_system=np.full(rows, beta),
            description=(),
            own_targets=None,
            design_points=None,
        )

    return morbdo.Sweep(tuple(map(front, BETAS)), {})


def main() -> None:
    model = morbdo.solve(two_bar_truss.problem, search=morbdo.Gradient(points=3))
    print(f"| Objectives, with {DESIGNS:,} designs | MB | To write | To open | To apply a cap |")
    print("| --: | --: | --: | --: | --: |")
    with tempfile.TemporaryDirectory() as folder, chromium() as browser:
        for objectives in (2, 3, 5):
            fronts, path = large_sweep(model, objectives), Path(folder, f"{objectives}.html")
            times = [time.perf_counter()]
            fronts.save(path)
            times.append(time.perf_counter())
            page = open_report(browser, path)
            times.append(time.perf_counter())
            page.get_by_role("spinbutton", name="f0 at most").fill("1.3")
            page.evaluate(NEXT_FRAME)
            times.append(time.perf_counter())
            page.close()
            seconds = " | ".join(f"{span:.1f} s" for span in np.diff(times))
            print(f"| {objectives} | {path.stat().st_size / 1e6:.1f} | {seconds} |", flush=True)

        start = time.perf_counter()
        subprocess.run([sys.executable, "-m", "morbdo", *MAIN_COMMAND.split(), "-q"], cwd=folder, check=True)
        print(f"\nmorbdo {MAIN_COMMAND}: {time.perf_counter() - start:.1f} s")


if __name__ == "__main__":
    main()
