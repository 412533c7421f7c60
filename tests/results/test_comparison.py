import numpy as np
import pytest

from morbdo import ProblemError
from morbdo.files.sources import compare


def test_the_price_of_reliability_for_the_truss(truss):
    comparison = truss.compare()
    assert list(comparison.beta) == [0, 2, 3, 5]
    assert comparison.price[:3, 0] == pytest.approx([0, 44.6, 89.3], abs=0.2)
    assert comparison.price[:3, 1] == pytest.approx([0, 0, 0], abs=0.01)
    assert comparison.hypervolume[0] == 1
    assert (np.diff(comparison.hypervolume) < 0).all()
    assert comparison.hypervolume[3] == 0
    assert np.isnan(comparison.best[3]).all()
    assert comparison.binding == (("yielding", "buckling"), ("yielding",), ("yielding",), None)
    assert list(comparison.to_frame()["survivors"]) == list(truss.survivors.values())


@pytest.mark.parametrize("sign", [1, -1])
def test_hypervolume_and_price_by_hand(make_sweep, sign):
    tables = {0: np.array([[10, 4], [20, 2]]) * [1, sign], 3: np.array([[15, 3]]) * [1, sign]}
    comparison = make_sweep(tables, maximized=(False, sign < 0)).compare()
    assert comparison.hypervolume == pytest.approx([1, 0.6**2 / (1.1**2 - 1)])
    assert comparison.best[1] == pytest.approx([15, 3 * sign])
    assert comparison.price[1] == pytest.approx([50, 50])


def test_a_maximised_objective_shows_its_fall(make_sweep):
    assert "-20.0 %" in str(make_sweep({0: [[10]], 3: [[8]]}, maximized=(True,)))


def test_there_is_no_percentage_of_zero_or_of_nothing(make_sweep):
    assert np.isnan(make_sweep({0: [[1e-15, 2], [1, 1]], 3: [[0.5, 2]]}).compare().price[1, 0])
    nothing = make_sweep({0: np.empty((0, 2)), 3: np.empty((0, 2))}).compare()
    assert np.isnan(nothing.hypervolume).all()
    assert "nan" not in str(nothing)


def test_saved_results_and_tables_are_compared_on_one_scale(truss, tmp_path):
    truss[3].save(tmp_path / "front.json")
    rows = "".join(f"{f[1]};{f[0]}\n".replace(".", ",") for f in truss[3].F)
    (tmp_path / "other.csv").write_text(f"Deflection [mm];Volume [mm^3]\n{rows}")
    comparison = truss.compare(tmp_path / "front.json", tmp_path / "other.csv", truss[3])
    assert list(comparison.hypervolume[4:]) == [comparison.hypervolume[2]] * 3
    assert np.isnan(comparison.beta[5])
    assert "other.csv" in str(comparison).replace("\n", "")  # a long path may be folded


def test_a_table_of_ours_is_split_by_beta_and_keeps_shared_names_apart(make_sweep, tmp_path):
    fronts = make_sweep({0: [[10, 4], [20, 2]], 3: [[15, 3]]}, objectives=("x", "beta"))
    fronts.save(tmp_path / "fronts.csv")
    comparison = fronts.compare(tmp_path / "fronts.csv")
    assert list(comparison.beta) == [0, 3, 0, 3]
    assert np.array_equal(comparison.best[2:], comparison.best[:2])


def test_objectives_are_matched_by_name(make_front):
    swapped = make_front([[2, 1]], objectives=("f1", "f0"))
    assert make_front([[1, 2]]).compare(swapped).price.tolist() == [[0, 0], [0, 0]]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"objectives": ("f0", "cost")}, "no objective 'f1'"),
        ({"maximized": (False, True)}, "maximises 'f1'"),
        ({"units": {"f0": "m"}}, "gives 'f0' in m"),
    ],
)
def test_results_with_other_objectives_are_refused(make_front, changes, message):
    with pytest.raises(ProblemError, match=message):
        make_front([[1, 2]], units={"f0": "mm"}).compare(make_front([[1, 2]], **changes))


def test_tables_alone_need_their_objectives_named(tmp_path):
    (path := tmp_path / "a.csv").write_text("a,b\n1,2\n3,4\n")
    with pytest.raises(ProblemError, match="--objectives"):
        compare([path])
    assert compare([path], ["a", "b"], ["b"]).best.tolist() == [[1, 4]]
