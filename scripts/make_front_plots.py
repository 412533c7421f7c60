"""Make the figures of fronts that the README and the manual show.

Run it with:  python scripts/make_front_plots.py
"""

from pathlib import Path

from matplotlib.figure import Figure

import morbdo
from morbdo.problems import curved_boundary, two_bar_truss

PLOTS = Path(__file__).resolve().parents[1] / "plots"


def main() -> None:
    truss = morbdo.sweep(two_bar_truss.problem, [2, 2.6, 3], progress=True)
    curved = morbdo.sweep(curved_boundary.problem, [1, 2, 3], progress=True)
    figures = {}
    for name, fronts in (("two_bar_truss", truss), ("curved_boundary", curved)):
        figures[name] = Figure(figsize=(6.4, 4.4), layout="constrained")
        fronts.plot(figures[name])

    figures["other_plots"] = Figure(figsize=(12, 7.5), layout="constrained")
    price, variables, convergence, verification = figures["other_plots"].subplots(2, 2).flat
    truss.plot_price(price, objectives=["volume"])
    truss.plot_variables(variables)
    curved.plot_convergence(convergence)
    morbdo.verify(curved_boundary.problem, curved[3].take(slice(None, None, 3))).plot(verification)

    PLOTS.mkdir(exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(PLOTS / f"{name}.png", dpi=1280 / figure.get_figwidth())
        print(f"Wrote {PLOTS / name}.png")


if __name__ == "__main__":
    main()
