"""A stepped cantilever in the finite-element program CalculiX: light against stiff, without yielding.

A worked example for surrogates: ``morbdo run stepped-beam --surrogate``. The beam is 600 mm long and b wide,
h1 deep in its inner half and h2 in its outer. Its tip carries P across the depth and Q across the width.
In each half, √3 times the greatest axial stress at the integration points must stay below fy. The outermost
of those points lie near the surface, so that is about 1.6 times the stress of beam theory.

It needs the program ``ccx``, which is Debian's package ``calculix-ccx``.
"""

from pathlib import Path

import numpy as np

import morbdo

LENGTH, ELEMENTS = 600, 16  # of three nodes each
TIP = 2 * ELEMENTS + 1


def half(name: str, first: int, depth: str) -> list[str]:
    """The elements of one half, and their section. CalculiX reads at most 20 characters a number."""
    numbers = range(first, first + ELEMENTS // 2)
    return [
        f"*ELEMENT, TYPE=B32R, ELSET={name}",
        *(f"{number}, {2 * number - 1}, {2 * number}, {2 * number + 1}" for number in numbers),
        f"*BEAM SECTION, ELSET={name}, MATERIAL=STEEL, SECTION=RECT",
        "{{b:.13g}}, {{" + depth + ":.13g}}",
        "0, 0, 1",
    ]


DECK = [
    "*NODE",
    *(f"{node}, {x:g}, 0, 0" for node, x in enumerate(np.linspace(0, LENGTH, TIP), 1)),
    f"*NSET, NSET=TIP\n{TIP}",
    "*MATERIAL, NAME=STEEL\n*ELASTIC\n{{E:.13g}}, 0.3",
    *half("INNER", 1, "h1"),
    *half("OUTER", 1 + ELEMENTS // 2, "h2"),
    "*BOUNDARY\n1, 1, 6",
    "*STEP\n*STATIC",
    "*CLOAD\nTIP, 2, {{P:.13g}}\nTIP, 3, {{Q:.13g}}",
    "*NODE PRINT, NSET=TIP\nU",
    "*EL PRINT, ELSET=INNER\nS\n*EL PRINT, ELSET=OUTER\nS",
    "*END STEP\n",
]


def read(folder: Path) -> dict[str, float]:
    """The tip's row is its number and three displacements; a stress row is two numbers and the tensor."""
    rows = [line.split() for line in (folder / "beam.dat").read_text().splitlines()]
    tip, *points = [row for row in rows if row and row[0].isdigit()]
    inner, outer = np.sqrt(3) * np.abs([float(row[2]) for row in points]).reshape(2, -1).max(axis=1)
    return {"sag": abs(float(tip[2])), "inner_stress": inner, "outer_stress": outer}


calculix = morbdo.Command(
    ["ccx", "-i", "beam"],
    inputs=["b", "h1", "h2", "E", "P", "Q"],
    templates={"beam.inp": "\n".join(DECK)},
    read=read,
    timeout=60,
)

problem = morbdo.ReliabilityProblem(
    variables={
        "b": morbdo.Design(10, 40),
        "h1": morbdo.Design(30, 90),
        "h2": morbdo.Design(20, 90),
        "E": 210e3,
        "P": morbdo.Gumbel(4000, cov=0.12),
        "Q": morbdo.Normal(500, cov=0.2),
        "fy": morbdo.LogNormal(355, cov=0.07),
    },
    quantities={("sag", "inner_stress", "outer_stress"): calculix},
    objectives={"mass": lambda b, h1, h2: 7.85e-6 * LENGTH / 2 * b * (h1 + h2), "deflection": "sag"},
    constraints={
        "inner": morbdo.Constraint("inner_stress", upper="fy"),
        "outer": morbdo.Constraint("outer_stress", upper="fy"),
    },
    precision=1e-6,  # CalculiX prints seven digits
    units={
        "b": "mm",
        "h1": "mm",
        "h2": "mm",
        "mass": "kg",
        "deflection": "mm",
        "inner": "MPa",
        "outer": "MPa",
    },
)
