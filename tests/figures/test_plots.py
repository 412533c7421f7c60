import io
import subprocess
import sys
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from mpl_toolkits.mplot3d import proj3d

from morbdo import ProblemError
from morbdo.figures.canvas import new_figure, save_figure

ALONG = np.linspace(0, 1, 30)
KINDS = ["plot", "plot_price", "plot_variables", "plot_convergence"]


def words(ax):
    return [text.get_text() for text in ax.figure.findobj(Text)]


def arc(beta):
    return np.column_stack([1 + ALONG, 1 + (1 - ALONG) ** 2]) + 0.05 * beta


def label_boxes(ax):
    ax.figure.savefig(io.BytesIO())
    return [Text.get_window_extent(label) for label in ax.texts]


def test_each_truss_front_is_labelled_where_it_begins_with_its_price(truss):
    ax = truss.plot(new_figure())
    labels = {label.get_text().split("\n")[0]: label.xy for label in ax.texts}
    assert labels == {
        "β = 0 (deterministic)": tuple(truss[0].F[0]),
        "β = 2: volume +45 %": tuple(truss[2].F[0]),
        "β = 3: volume +89 %": tuple(truss[3].F[0]),
        "the same for β = 0 to 3": tuple(truss[0].F[-1]),
    }
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("volume (mm³)", "deflection (mm)")
    assert "No design meets β = 5" in words(ax)


@pytest.mark.parametrize("count", [4, 11, 30])
def test_labels_do_not_overlap_and_every_front_can_be_told(make_sweep, count):
    ax = make_sweep({beta: arc(beta) for beta in np.linspace(0, 3, count)}).plot(new_figure())
    assert not any(a.overlaps(b) for a, b in combinations(label_boxes(ax), 2))
    keyed = ax.get_legend() is not None or len(ax.figure.axes) == 2
    assert keyed == (count > 4)


def test_fronts_on_one_curve_are_ever_narrower_so_that_none_is_hidden(make_sweep):
    sweep = make_sweep({beta: arc(0)[4 * beta :] for beta in range(4)})
    ax = replace(sweep, fronts=tuple(replace(f, X=f.F[:, :1]) for f in sweep.fronts)).plot(new_figure())
    widths = [line.get_linewidth() for line in ax.lines if line.get_linestyle() == "-"]
    assert len(widths) == 4
    assert (np.diff(widths) < -1).all()


def test_no_line_crosses_a_gap(make_front):
    F = np.delete(arc(0), range(10, 20), axis=0)
    ax = make_front(F, X=F[:, :1]).plot(new_figure())
    assert list(np.flatnonzero(np.isnan(ax.lines[0].get_xdata()))) == [10]


def joined_steps(ax):
    lines = [line.get_xdata() for line in ax.lines if line.get_linestyle() == "-"]
    return sum(np.isfinite(np.diff(x)).sum() for x in lines)


@pytest.mark.parametrize(
    ("columns", "steps"),
    [
        ([np.arange(30)], 0),
        ([np.arange(30) * 25.4 / 8], 0),
        ([np.pi * (np.arange(30) % 5), np.pi * (np.arange(30) // 5)], 0),
        ([ALONG, np.arange(30) // 10], 27),
        ([ALONG, np.clip(ALONG, 0.4, 0.6), np.maximum(ALONG, 0.98) * np.pi], 29),
    ],
    ids=["integer", "catalogue", "computed catalogues", "mixed", "continuous at bounds"],
)
def test_no_line_crosses_a_change_in_a_discrete_variable(make_front, columns, steps):
    front = make_front(arc(0), X=np.column_stack(columns).astype(float))
    assert joined_steps(front.plot(new_figure())) == steps


def test_a_few_designs_are_never_joined(make_front):
    assert joined_steps(make_front(arc(0)[::3]).plot(new_figure())) == 0


@pytest.mark.parametrize("kind", ["plot", "plot_variables"])
@pytest.mark.parametrize(("size", "steps"), [(5, 0), (np.pi, 2)])
def test_optima_are_joined_across_targets_unless_discrete(make_sweep, kind, size, steps):
    sweep = make_sweep({beta: [[1 + beta]] for beta in range(3)})
    fronts = tuple(replace(front, X=front.F * size) for front in sweep.fronts)
    assert joined_steps(getattr(replace(sweep, fronts=fronts), kind)(new_figure())) == steps


@pytest.mark.parametrize("signs", [(1, 1, 1), (1, -1, 1), (-1, 1e6, 1), (1, 1, -1e-3)])
def test_a_flat_front_is_seen_face_on_whichever_way_it_leans(make_front, signs):
    F = np.random.default_rng(0).dirichlet([1, 1, 1], 100) * signs
    ax = make_front(F).plot(new_figure().add_subplot(projection="3d"))
    on_paper = np.array(proj3d.proj_transform(*F.T, ax.get_proj())[:2])
    narrow, wide = np.sqrt(np.linalg.eigvalsh(np.cov(on_paper)))
    assert narrow > 0.7 * wide


def test_three_objectives_can_still_be_turned(make_front):
    ax = make_front([[1, 5, 2], [3, 4, 1]]).plot(new_figure())
    ax.view_init(20, 30)
    ax.figure.draw_without_rendering()
    (shown,) = (axes for axes in ax.figure.axes if axes.get_visible())
    assert (shown.elev, shown.azim, shown.get_zlabel()) == (20, 30, "f2")


def test_parallel_coordinates_can_be_asked_for(make_front):
    front = make_front([[1, 5, 2], [3, 4, 1]])
    lines = front.plot_parallel(new_figure()).collections[0].get_segments()
    assert [list(line[:, 1]) for line in lines] == [[0, 1, 1], [1, 0, 0]]
    with pytest.raises(ProblemError, match="two objectives or more"):
        front.plot_parallel(objectives=["f0"])
    with pytest.raises(ProblemError, match="flat axes"):
        front.plot_parallel(new_figure().add_subplot(projection="3d"))


def test_the_picture_suits_the_number_of_objectives(make_sweep):
    F = np.random.default_rng(0).uniform(1, 2, (6, 4))
    one, three, four = (
        make_sweep({0: F[:rows, :n], 3: F[:rows, :n] * 1.5}) for rows, n in [(1, 1), (6, 3), (6, 4)]
    )
    assert "+50.0 %" in words(one.plot(new_figure()))
    panels = three.plot(new_figure()).figure.axes
    assert [(ax.get_xlabel(), ax.get_ylabel()) for ax in panels] == [("f0", "f1"), ("f0", "f2"), ("f1", "f2")]
    assert np.array_equal(panels[2].lines[1].get_xydata(), three[3].F[:, 1:])
    for fronts in (three, four):
        ax = fronts.plot(new_figure().add_subplot())
        assert tuple(label.get_text() for label in ax.get_xticklabels()) == fronts[0].objectives
    assert four.plot(new_figure(), objectives=["f3", "f1"]).get_xlabel() == "f3"


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("objectives", "designs"), [(1, 0), (1, 1), (2, 0), (2, 1), (3, 0), (4, 0), (4, 1)])
def test_every_plot_copes_with_one_design_or_none(make_sweep, kind, objectives, designs):
    F = np.zeros((designs, objectives))
    ax = getattr(make_sweep({0: F, 3: F}), kind)(figure := new_figure())
    figure.draw_without_rendering()
    assert figure.axes[0] is ax
    assert any("no design" in text.lower() for text in words(ax)) == (designs == 0)


def test_trends_show_the_results_own_numbers(truss):
    ax = Figure().subplots()
    assert truss.plot_price(ax) is ax
    assert np.array_equal(ax.lines[0].get_ydata(), truss.compare().price[:, 0], equal_nan=True)
    ax = truss.plot_variables(Figure(), variables=["H"])
    assert np.array_equal(ax.lines[0].get_ydata(), truss[3]["H"])
    assert ax.get_ylabel() == "H (mm)"
    assert len(truss[2].plot_convergence(Figure()).lines[0].get_xdata()) == len(truss[2].history)


def test_a_verification_is_drawn_against_its_target(verification):
    lines = {line.get_label(): line for line in verification.plot(new_figure()).lines}
    assert np.array_equal(lines["yielding"].get_ydata(), verification.pf[:, 0])
    assert lines["target β = 3"].get_ydata()[0] == pytest.approx(1.35e-3, rel=1e-3)
    assert set(lines["misses"].get_xdata()) == {0}


def test_a_design_below_the_axis_is_marked_at_its_foot_under_its_name(verification):
    safe = {name: getattr(verification, name) * [[1], [1], [1e-9]] for name in ("pf", "pf_low", "pf_high")}
    ax = replace(verification, **safe, names=("a", "b", r"$\bad{$")).plot(new_figure())
    ax.figure.draw_without_rendering()
    (marks,) = (line for line in ax.lines if line.get_label() == "all below 1.35e-05")
    assert marks.get_xydata().tolist() == [[2, ax.get_ylim()[0]]]
    assert ax.get_xticklabels()[2].get_text() == r"\$\bad{\$"


@pytest.mark.parametrize("kind", KINDS[:3])
def test_names_are_never_mathematics_and_never_dropped(make_sweep, kind):
    names = (r"_a $\bad{$", "b$")
    fronts = make_sweep({0: arc(0), 3: arc(3)}, objectives=names, units={names[1]: "$"})
    ax = getattr(fronts, kind)(new_figure())
    ax.figure.draw_without_rendering()
    assert r"_a \$\bad{\$" in words(ax)


@pytest.mark.parametrize(("suffix", "start"), [(".png", b"\x89PNG"), (".svg", b"<?xml"), (".pdf", b"%PDF")])
def test_formats(truss, tmp_path, suffix, start):
    save_figure(truss[3].plot(new_figure()).figure, path := tmp_path / f"front{suffix}")
    assert path.read_bytes().startswith(start)


def test_wrong_arguments_are_named(truss):
    with pytest.raises(ProblemError, match="Did you mean 'volume'"):
        truss.plot(objectives=["Volume"])
    with pytest.raises(ProblemError, match="ax must be"):
        truss.plot("fronts.png")


def test_plots_need_no_pyplot_and_leave_its_settings_alone(truss, tmp_path):
    truss.save(tmp_path / "result.json")
    script = f"""
import io, sys, matplotlib, morbdo
before = dict(dict.items(matplotlib.rcParams))
fronts = morbdo.load(sys.argv[1])
for kind in {KINDS}:
    getattr(fronts, kind)().figure.savefig(io.BytesIO())
print("matplotlib.pyplot" in sys.modules, dict(dict.items(matplotlib.rcParams)) == before)
import matplotlib.pyplot as plt
matplotlib.use("agg")
print(fronts.plot() is plt.gca())
"""
    done = subprocess.run([sys.executable, "-c", script, tmp_path], capture_output=True, text=True)
    assert done.stdout.split() == ["False", "True", "True"], done.stderr


def test_a_chosen_design_is_ringed_and_labelled_with_its_row(truss):
    chosen = truss[3].take(4)
    ax = truss.plot(new_figure(), mark=chosen)
    assert {label.get_text(): label.xy for label in ax.texts}["β = 3, row 4"] == tuple(truss[3].F[4])
    with pytest.raises(ProblemError, match="chosen from this result"):
        truss.plot(mark=4)


def test_ten_variables_get_a_panel_each_in_their_own_units(make_front):
    X = np.outer(1 + ALONG, 10.0 ** np.arange(10))
    names = tuple("abcdefghij")
    panels = make_front(arc(0), X=X, variables=names).plot_variables(new_figure()).figure.axes
    assert tuple(ax.get_ylabel() for ax in panels) == names
    assert np.array_equal([ax.lines[0].get_ydata() for ax in panels], X.T)


def test_one_design_s_verification_has_a_row_a_constraint(verification):
    one = verification._with_rows([0])
    ax = one.plot(new_figure())
    assert [label.get_text().split(":")[0] for label in ax.get_yticklabels()] == ["yielding", "buckling"]
    assert ax.lines[0].get_xdata()[0] == one.pf[0, 0]
