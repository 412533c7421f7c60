"""Two-bar truss with its stress and deflection from the finite-element program CalculiX.

The problem of `two_bar_truss`, modelled with two T3D2 elements. It needs the program ``ccx``, which is
Debian's package ``calculix-ccx``.
"""

from pathlib import Path

import numpy as np
from numpy import ndarray

import morbdo

# CalculiX reads at most 20 characters a number, hence the formats.
DECK = """\
*NODE, NSET=NODES
1, -{{B:.13g}}, 0, 0
2, {{B:.13g}}, 0, 0
3, 0, {{H:.13g}}, 0
*NSET, NSET=APEX
3
*ELEMENT, TYPE=T3D2, ELSET=BARS
1, 1, 3
2, 2, 3
*MATERIAL, NAME=STEEL
*ELASTIC
{{E:.13g}}, 0.3
*SOLID SECTION, ELSET=BARS, MATERIAL=STEEL
{{area:.13g}}
*BOUNDARY
1, 1, 3
2, 1, 3
3, 3, 3
*STEP
*STATIC
*CLOAD
3, 2, -{{P:.13g}}
*NODE PRINT, NSET=APEX
U
*EL PRINT, ELSET=BARS
S
*END STEP
"""


def read(folder: Path) -> dict[str, float]:
    """The apex's row is its number and three displacements; a stress row is two numbers and the tensor."""
    rows = [line.split() for line in (folder / "truss.dat").read_text().splitlines()]
    apex, first_point = [row for row in rows if row and row[0].isdigit()][:2]
    # A bar's axial stress is the trace of the tensor.
    return {"sag": -float(apex[2]), "stress": -sum(map(float, first_point[2:5]))}


def buckling(stress: ndarray, E: ndarray, t: ndarray, d: ndarray, B: ndarray, H: ndarray) -> ndarray:
    return stress - np.pi**2 * E * (t**2 + d**2) / (8 * (B**2 + H**2))


calculix = morbdo.Command(
    ["ccx", "-i", "truss"],
    inputs=["B", "H", "E", "P", "area"],
    templates={"truss.inp": DECK},
    read=read,
    timeout=60,
)

problem = morbdo.ReliabilityProblem(
    variables={
        "d": morbdo.Design(20, 80),
        "H": morbdo.Design(200, 1000),
        "P": morbdo.Normal(150e3, 5e3),
        "B": morbdo.Normal(750, 10),
        "E": morbdo.Normal(2.1e5, 5e3),
        "t": morbdo.Normal(2.5, 0.4),
    },
    quantities={"area": lambda d, t: np.pi * d * t, ("stress", "sag"): calculix},
    objectives={"volume": lambda area, B, H: 2 * area * np.hypot(B, H), "deflection": "sag"},
    constraints={"yielding": morbdo.Constraint("stress", upper=400), "buckling": buckling},
    precision=1e-6,  # CalculiX prints seven digits
    units={"d": "mm", "H": "mm", "volume": "mm³", "deflection": "mm", "yielding": "MPa", "buckling": "MPa"},
)
