import numpy as np
import pytest

import morbdo
from morbdo import InfeasibleError, ProblemError
from morbdo.problems.two_bar_truss import problem

F = np.array([[0, 10], [1, 4], [2, 2], [5, 1], [10, 0]])


@pytest.mark.parametrize(
    ("objective", "caps", "row"),
    [(None, None, 0), ("f1", None, 4), ("f0", {"f1": 4}, 1), ("f0", {"f1": 3.9}, 2), ("f1", {"f0": 6}, 3)],
)
@pytest.mark.parametrize("sign", [1, -1])
def test_best_under_caps_whichever_way_an_objective_runs(make_front, objective, caps, row, sign):
    front = make_front(F * [1, sign], maximized=(False, sign < 0))
    caps = caps and {name: cap * (sign if name == "f1" else 1) for name, cap in caps.items()}
    assert front.best(objective, caps) == front.take(row)


def test_caps_that_nothing_meets_name_the_nearest_value(make_front):
    with pytest.raises(InfeasibleError, match=r"with f0 ≤ 2 .* has f1 ≤ 1; the best has 2\."):
        make_front(F).best("f0", {"f0": 2, "f1": 1})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["volme"], "Did you mean 'volume'"),
        (["volume", 3], "caps must"),
        (["volume", {"deflection": np.nan}], "finite"),
    ],
)
def test_wrong_arguments_are_named(truss, arguments, message):
    with pytest.raises(ProblemError, match=message):
        truss[3].best(*arguments)


def test_an_empty_front_says_why_there_is_no_choice(truss):
    for choose in (truss[5].best, truss[5].knee):
        with pytest.raises(InfeasibleError, match="No design found meets β = 5"):
            choose()


@pytest.mark.parametrize("scale", [(1, 1), (1e6, 1e-3), (1, -1)])
def test_the_knee_does_not_depend_on_units_or_sense(make_front, scale):
    assert make_front(F * scale, maximized=(False, scale[1] < 0)).knee()["x"] == [2]


@pytest.mark.parametrize("power", [1, 2])
def test_a_straight_or_hollow_front_gives_its_middle(make_front, power):
    share = np.linspace(0, 1, 11)
    assert make_front(np.column_stack([share, 1 - share]) ** (1 / power)).knee()["x"] == [5]


def test_the_knee_of_three_objectives_and_of_one_design(make_front):
    assert make_front([[0, 1, 1], [0.2, 0.3, 0.2], [1, 0, 1], [1, 1, 0]]).knee()["x"] == [1]
    assert len(make_front([[1]]).knee()) == 1


def test_a_choice_keeps_its_target_and_goes_straight_to_verify(truss):
    choice = truss[2].best("volume")
    checked = morbdo.verify(problem, choice)
    assert choice.X.shape == (1, 2)
    assert list(checked.targets) == [2, 2]
    assert checked.verdicts == ("meets",)
    assert morbdo.assess(problem, choice, choice.beta).meets.all()


def test_take_keeps_the_order_and_refuses_rows_that_are_not_there(make_front):
    front = make_front(F)
    assert list(front.take([-1, 0])["x"]) == [0, 4]
    assert list(front.take(front["f1"] < 2)["x"]) == [3, 4]
    with pytest.raises(ProblemError, match="the front has 5"):
        front.take(5)
