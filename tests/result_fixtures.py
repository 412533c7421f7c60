"""Results for the tests of files, figures and tables: a few real ones, and any other made to order."""

from dataclasses import replace

import numpy as np
import pytest

import morbdo
from morbdo.problems import two_bar_truss


@pytest.fixture(scope="session")
def truss():
    """A real sweep. The truss cannot reach β = 5, so that front is empty."""
    with pytest.warns(morbdo.MorbdoWarning, match="No design found meets β = 5"):
        return morbdo.sweep(two_bar_truss.problem, [2, 3, 5], search=morbdo.Gradient(points=10))


@pytest.fixture(scope="session")
def verification():
    """At β = 3 the first design misses, the second is on target, and the third is well within it."""
    return morbdo.verify(two_bar_truss.problem, [[50, 750], [65.3, 750], [80, 1000]], beta=3)


@pytest.fixture(scope="session")
def make_front(truss):
    """A front with the objectives F, named f0, f1, …, and one variable that holds the row number."""

    def make(F, beta=3.0, **changes):
        F = np.array(F, dtype=float)
        rows, objectives = F.shape
        contents = {
            "beta": float(beta),
            "X": np.arange(rows, dtype=float)[:, None],
            "F": F,
            "G": np.zeros((rows, 1)),
            "working": np.full((rows, 1), float(beta)),
            "binding": np.ones((rows, 1), dtype=bool),
            "targets": np.array([float(beta)]),
            "variables": ("x",),
            "objectives": tuple(f"f{i}" for i in range(objectives)),
            "constraints": ("c",),
            "maximized": (False,) * objectives,
            "units": {},
            "description": (),
            **dict.fromkeys(
                ["binding_importance", "pf_estimate", "beta_system", "own_targets", "design_points"]
            ),
        }
        return replace(truss[3], **contents | changes)

    return make


@pytest.fixture(scope="session")
def make_sweep(make_front):
    """A sweep from β → F."""

    def make(tables, **changes):
        fronts = tuple(make_front(F, beta, **changes) for beta, F in tables.items())
        return morbdo.Sweep(fronts, {front.beta: 0 for front in fronts})

    return make
