"""Outputs are read by their labels wherever they have some."""

from collections import namedtuple
from dataclasses import make_dataclass
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import morbdo
from morbdo import Constraint, Design, ModelError, Normal, ReliabilityProblem
from morbdo.evaluation.model import Model


class Plain:
    def __init__(self, tip, mid):
        self.tip, self.mid = tip, mid


def beam(pack, wrap=lambda f: f):
    return ReliabilityProblem(
        {"a": Design(1, 50), "b": Design(1, 50), "q": Normal(10, 1)},
        {"f": lambda a, b: a + b},
        {"sag": Constraint("tip", upper=1)},
        quantities={("mid", "tip"): wrap(lambda a, b, q: pack(tip=q / a + q / b, mid=q / a))},
    )


EITHER_WAY = {
    "namedtuple": namedtuple("Result", "tip mid"),
    "dataclass": make_dataclass("Result", ["tip", "mid"]),
    "namespace": SimpleNamespace,
    "object": Plain,
    "Series": lambda **parts: pd.Series(parts),
    "Series with more": lambda **parts: pd.Series({"status": "ok", **parts}),
    "other case": lambda tip, mid: pd.Series({"Tip": tip, "MID": mid}),
    "frame of rows": lambda tip, mid: pd.DataFrame([np.ravel(tip), np.ravel(mid)], ["tip", "mid"]),
    "frame": lambda tip, mid: pd.DataFrame({"tip": np.ravel(tip), "mid": np.ravel(mid)}),
    "structured": lambda tip, mid: np.rec.fromarrays([tip, mid], names="tip,mid"),
    "columns": lambda tip, mid: np.column_stack([mid, tip]),
    "rows": lambda tip, mid: np.array([mid, tip]),
    "unrelated labels": lambda tip, mid: namedtuple("Pair", "first second")(mid, tip),
    "counted": lambda tip, mid: pd.Series([mid, tip], [5, 3]),
}


@pytest.mark.parametrize("wrap", [lambda f: f, morbdo.pointwise], ids=["batch", "point"])
@pytest.mark.parametrize("kind", EITHER_WAY)
def test_each_output_gets_its_own_values(kind, wrap):
    model = Model(beam(EITHER_WAY[kind], wrap))
    for length in (2, 1, 3):
        a, b, q = np.random.default_rng(length).uniform(1, 9, (3, length))
        values = model.table(np.column_stack([a, b, q]), model.constraints)
        assert values[:, 0] == pytest.approx(q / a + q / b - 1)


@pytest.mark.parametrize("pack", [EITHER_WAY["Series"], lambda **parts: pd.DataFrame(parts)])
def test_the_optimum_is_the_safe_one(pack):
    assert morbdo.solve(beam(pack)).F[0, 0] == pytest.approx(52)


@pytest.mark.parametrize("stack", [np.column_stack, np.array])
def test_a_square_table_is_read_the_right_way_round_and_stays_vectorised(stack):
    problem = ReliabilityProblem(
        {"x": Design(1, 2)},
        {"a": "a", "b": "b", "c": "c"},
        quantities={("a", "b", "c"): lambda x: stack([x, 2 * x, 3 * x])},
    )
    model, X = Model(problem), np.array([[1], [1.5], [2]])
    assert model.F(X) == pytest.approx(X * [1, 2, 3])
    assert model.evaluator.rounds == 0


@pytest.mark.parametrize(
    ("pack", "message"),
    [
        (lambda tip, mid: namedtuple("Result", "tip middle")(tip, mid), "Result without 'mid'"),
        (lambda tip, mid: pd.Series({"tip_mm": tip, "mid_mm": mid}), "Series without 'mid'.*mid_mm"),
        (lambda tip, mid: pd.Series([tip, mid, tip], ["tip", "mid", "tip"]), "stands twice"),
        (lambda tip, mid: SimpleNamespace(tip=tip), "without 'mid'"),
        (lambda tip, mid: (tip, mid, mid), "a tuple of 2 values"),
    ],
)
def test_missing_or_ambiguous_labels_are_refused(pack, message):
    with pytest.raises(ModelError, match=message):
        Model(beam(pack))


def as_read(result, outputs):
    """The value that each of the outputs gets, when a function returns `result`."""
    names = tuple(outputs.split())
    problem = ReliabilityProblem(
        {"size": Design(0, 1)},
        {"f": "size"},
        {name: name for name in names},
        quantities={names: morbdo.pointwise(lambda size: result)},
    )
    return morbdo.assess(problem, [0.5]).G[0].tolist()


def fields(names):
    return namedtuple("Result", names)(*range(len(names.split())))


@pytest.mark.parametrize(
    ("result", "outputs"),
    [
        (fields("tipDeflection midDeflection"), "mid tip"),
        (fields("tip tip_rotation"), "mid tip"),
        (fields("utip other"), "mid tip"),
        (fields("tip1 mid2"), "mid tip"),
        (fields("tip mid"), "mid_sag tip_sag"),
        (fields("tip_mm mid_mm kg"), "mid_sag tip_sag mass"),
        (fields("stress_max_mpa stress_mpa"), "stress stress_max"),
        (fields("uy ux"), "x y"),
        (fields("stress2 stress1"), "s1 s2"),
        (fields("I_y other"), "A I"),
        (pd.Series([0, 1], [b"tip", b"mid"]), "mid tip"),
        (pd.Series({("u", "tip"): 0, ("u", "mid"): 1}), "mid tip"),
        (pd.DataFrame({"mm": [0, 1]}, ["utip", "umid"]), "mid tip"),
        ([pd.Series([0], name="tip"), pd.Series([1], name="mid")], "mid tip"),
    ],
)
def test_labels_that_suggest_another_order_are_refused(result, outputs):
    with pytest.raises(ModelError, match=r"without '|suggests another order"):
        as_read(result, outputs)


@pytest.mark.parametrize(
    ("result", "outputs"),
    [
        (fields("umid utip"), "mid tip"),
        (fields("buckling mass"), "a b"),
        (fields("sigma max_deflection"), "max_stress sag"),
        (fields("tip_mm tip_rad"), "tip tip_rotation"),
        (fields("f0 f1 f2"), "g1 g2 g3"),
        (pd.Series([0, 1, 2]), "g1 g2 g3"),
        ([pd.Series([0], name="tip"), pd.Series([1], name="tip")], "mid tip"),
    ],
)
def test_other_labels_leave_the_order_alone(result, outputs):
    assert as_read(result, outputs) == list(range(len(result)))
