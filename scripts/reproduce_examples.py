"""Reproduce the six worked examples of the ASORA paper, by SORA and by ASORA, at β = 3.

Run it with:  python scripts/reproduce_examples.py
"""

from importlib import import_module

import morbdo

EXAMPLES = (
    "three_limit_states",
    "hock_schittkowski",
    "speed_reducer",
    "two_disciplines",
    "coupled_limit_states",
    "two_bar_truss",
)
PHASES = ("setup", "optimisation", "assessment", "certification")


def spent(front: morbdo.Front, phase: str) -> int:
    return sum(cycle.phases[phase][name] for cycle in front.history for name in front.constraint_functions)


def rows(front: morbdo.Front) -> dict[str, str]:
    """What there is to say of a result; of a front, about its first design."""
    return {
        "designs": f"{len(front)}",
        **{name: f"{front[name][0]:.5f}" for name in front.variables},
        **{name: f"{front[name][0]:,.5f}" for name in front.objectives},
        **{f"worst {name}": f"{round(front[name][0], 4) + 0:.4f}" for name in front.constraints},
        "never shifted": " ".join(name for name, shifts in front.shifts.items() if not shifts.any())
        or "none",
        "cycles": f"{len(front.history)}",
        "objective calls": f"{sum(front.calls[name] for name in front.objectives):,}",
        "constraint calls": f"{front.constraint_calls:,}",
        **{f"  {phase}": f"{spent(front, phase):,}" for phase in PHASES},
    }


def main() -> None:
    for number, name in enumerate(EXAMPLES, 1):
        problem = import_module(f"morbdo.problems.{name}").problem
        sora, asora = (rows(morbdo.solve(problem, beta=3, method=method)) for method in ("sora", "asora"))
        print(f"{f'Example {number}: {name}':<34}{'SORA':>18}{'ASORA':>22}")
        for label in sora:
            print(f"  {label:<32}{sora[label]:>18}{asora[label]:>22}")
        print()


if __name__ == "__main__":
    main()
