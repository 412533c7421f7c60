"""A sweep over the target β, to copy: solve, compare, save, plot, then choose a design and verify it.

Run it with:  python scripts/beta_sweep.py
"""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import morbdo
from morbdo.problems.two_bar_truss import problem  # put your own here

folder = Path("results/beta-sweep")

fronts = morbdo.sweep(problem, np.arange(1, 3.6, 0.5), search=morbdo.Gradient(points=40), progress=True)
print(fronts.compare())
fronts.save(folder / "result.json")
fronts.save(folder / "fronts.csv")

figure = Figure(figsize=(12, 4.4), layout="constrained")
left, right = figure.subplots(1, 2)
fronts.plot(left)
fronts.plot_price(right, objectives=["volume"])
figure.savefig(folder / "sweep.png", dpi=200)

choice = fronts[3].best("volume", caps={"deflection": 1.3})
print(choice, morbdo.verify(problem, choice), f"Wrote {folder}", sep="\n\n")
