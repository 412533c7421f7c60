"""Make the manual's figure of the total cost against β, and of the cost against the probability of failure.

Run it with:  python scripts/make_risk_plot.py
"""

from pathlib import Path

from matplotlib.figure import Figure
from scipy.special import ndtr, ndtri

import morbdo
from morbdo.problems.economic_beam import LOSSES, problem, trade_off

PATH = Path(__file__).resolve().parents[1] / "plots" / "risk.png"


def main() -> None:
    front = morbdo.solve(trade_off, beta=1, search=morbdo.Gradient(100))
    best = morbdo.solve(problem, beta=1)
    beta = -ndtri(front["pf"])
    indices = morbdo.sensitivity(trade_off, front).beta_form
    total = front["cost"] + ndtr(-indices) @ [LOSSES[name] for name in front.constraints]

    figure = Figure(figsize=(11, 4.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.plot(beta, total, label="total: building and expected losses")
    left.plot(beta, front["cost"], "--", color="grey", label="building")
    assert best.event_betas is not None
    least = best.event_betas[0, best.events.index("breaking")], best["total"][0]
    left.plot(*least, "o", color="#d55e00", label=f"least total: {least[1]:.1f} at β = {least[0]:.2f}")
    left.set(xlabel="reliability index β against breaking", ylabel="cost", ylim=(0, 3 * least[1]))
    left.spines[["top", "right"]].set_visible(False)
    left.legend(frameon=False)
    front.plot(right)
    figure.savefig(PATH, dpi=1280 / figure.get_figwidth())
    print(f"Wrote {PATH}")


if __name__ == "__main__":
    main()
