import json
import os
import stat
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import morbdo
from morbdo import ProblemError
from morbdo.files import result_file as files
from morbdo.report.overview import Overview
from morbdo.report.payload import payload

SAMPLE, SAMPLE_2 = (Path(__file__).with_name(f"format_{version}.json") for version in (1, 2))


@pytest.fixture
def path(tmp_path):
    return tmp_path / "result.json"


@pytest.mark.parametrize("beta", [None, 0, 3, 5])
def test_what_is_loaded_equals_what_was_saved(truss, path, beta):
    result = truss if beta is None else truss[beta]
    result.save(path)
    loaded = morbdo.load(path)
    assert loaded == result
    assert loaded != truss[2]


def test_a_loaded_front_is_read_only_and_keeps_its_types(truss, path):
    truss.save(path)
    front = morbdo.load(path.parent)[3]
    assert not front.X.flags.writeable
    assert front.binding.dtype == bool
    assert morbdo.load(path)[5].X.shape == (0, 2)


def test_the_file_is_strict_json_even_with_infinite_values(make_front, path):
    front = make_front([[1, 2], [2, 1], [3, 0]], G=np.array([[np.inf], [-np.inf], [np.nan]]))
    front = replace(front, history=(replace(front.history[0], shortfall=np.inf),))
    front.save(path)
    document = json.loads(path.read_text(), parse_constant=pytest.fail)
    assert morbdo.load(path) == front
    assert document["result"]["settings"]["seed"] == 0
    assert document["packages"]["numpy"] == np.__version__


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(name=st.text(), values=st.lists(st.floats(allow_nan=False, allow_infinity=False), max_size=5))
def test_any_name_and_number_survive(make_front, tmp_path_factory, name, values):
    front = make_front(np.reshape(values, (-1, 1)), objectives=(name,), units={name: name}, notes=(name,))
    path = tmp_path_factory.getbasetemp() / "any.json"
    front.save(path)
    assert morbdo.load(path) == front


def test_zero_shifts_take_no_room(truss, path):
    shifts = truss[3].shifts
    padding = ((0, 0), (0, 2000))
    names = (*shifts.variables, *[""] * 2000)
    wide = replace(
        shifts, variables=names, u=np.pad(shifts.u, padding), vectors=np.pad(shifts.vectors, padding)
    )
    front = replace(truss[3], shifts=wide)
    front.save(path)
    assert path.stat().st_size - len(files.to_json(truss[3])) < 4 * 2000
    assert morbdo.load(path) == front


def test_a_file_of_format_1_still_opens():
    fronts = morbdo.load(SAMPLE)
    assert [(beta, len(front)) for beta, front in fronts.items()] == [(0, 3), (3, 3), (5, 0)]
    assert fronts[3]["volume"][0] == pytest.approx(1_087_777, rel=1e-4)
    assert fronts[3].units["volume"] == "mm³"
    assert fronts[3].shifts["yielding"].any()
    assert "No design found meets β = 5" in fronts[5].message
    assert fronts[3].versions == json.loads(SAMPLE.read_text())["packages"]
    assert (fronts[3].description, fronts[3].importance, list(fronts[3].rows)) == ((), None, [0, 1, 2])


def test_a_file_of_format_2_still_opens():
    front = morbdo.load(SAMPLE_2)[3]
    assert (front.title, list(front.rows), list(front["section"])) == (
        "beam",
        [0, 1, 7],
        ["S 1", "S 1", "S 2"],
    )
    assert front["w"][0] == pytest.approx([2.2671, 1.3602], rel=1e-4)
    assert front.constraints == ("yielding[0]", "yielding[1]")
    assert {stated.name: stated.text for stated in front.description}["yielding"] == "stress ≤ fy"
    assert front.importance[0, 0] == pytest.approx([0.718, 0.282], abs=1e-3)
    assert (front.pf_estimate[0, 0], front.beta_system[0]) == pytest.approx((1.3e-3, 3), rel=0.01)
    assert (len(front.surrogate.runs), front.surrogate.confirmed) == (35, True)
    ((verification, row),) = front.sampled().values()
    assert verification.verdicts[row] == "meets"


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda G: G.update(zlib=G["zlib"][:-40]), "does not fill"),
        (lambda G: G.update(zlib="abcd"), "cannot be unpacked"),
        (lambda G: G.update(type="|O"), "type"),
        (lambda G: G.update(shape=[3000, 2]), "shape"),
    ],
)
def test_damage_to_a_packed_array_is_found(make_front, path, damage, message):
    make_front(np.ones((3000, 1)), G=-np.arange(3000.0)[:, None]).save(path)
    document = json.loads(path.read_text())
    assert document["result"]["F"][0] == [1]
    damage(document["result"]["G"])
    path.write_text(json.dumps(document))
    with pytest.raises(ProblemError, match=f"is damaged: result.G .*{message}"):
        morbdo.load(path)


@pytest.mark.parametrize("share", [0, 0.0005, 0.1, 0.5, 0.999])
def test_a_truncated_file_is_called_so(path, share):
    data = SAMPLE.read_bytes()
    path.write_bytes(data[: int(share * len(data))])
    with pytest.raises(ProblemError, match="cut short"):
        morbdo.load(path)


@pytest.mark.parametrize(
    "data",
    [b"{}", b"[1]", b'{"format": "other"}', b"beta,d\n3,65\n", b"\x89PNG\r\n\xff", b"[" * 100_000],
    ids=range(6),
)
def test_a_foreign_file_is_called_so(path, data):
    path.write_bytes(data)
    with pytest.raises(ProblemError, match="not a morbdo result"):
        morbdo.load(path)


def test_a_newer_file_asks_for_an_upgrade(path):
    path.write_text(json.dumps({"format": files.FORMAT, "version": files.VERSION + 1}))
    with pytest.raises(ProblemError, match=r"newer morbdo.*Upgrade"):
        morbdo.load(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_opens(path, encoding):
    path.write_text(json.dumps(json.loads(SAMPLE.read_text()), indent=2, ensure_ascii=False), encoding)
    assert morbdo.load(path) == morbdo.load(SAMPLE)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda front: front.pop("G"), r"fronts\[1\].G is missing"),
        (lambda front: front["F"].pop(), "F has 2 entries instead of 3"),
        (lambda front: front["X"][0].append(1), "X has 3 entries instead of 2"),
        (lambda front: front.update(beta="three"), "beta cannot be 'three'"),
        (lambda front: front.update(beta=6.0), "do not rise"),
        (lambda front: front.update(objectives=["a", "b"]), "different problems"),
        (lambda front: front["shifts"]["u"]["at"].__setitem__(0, 10**9), "outside the array"),
        (lambda front: front["shifts"]["anchor"].__setitem__(0, 99), "anchor"),
    ],
)
def test_damage_is_located(path, damage, message):
    document = json.loads(SAMPLE.read_text())
    damage(document["result"]["fronts"][1])
    path.write_text(json.dumps(document))
    with pytest.raises(ProblemError, match=f"is damaged: .*{message}"):
        morbdo.load(path)


@settings(derandomize=True, deadline=None, max_examples=150, database=None)
@given(data=st.data())
def test_any_damage_is_refused_or_gives_a_usable_result(tmp_path_factory, data):
    document = json.loads(data.draw(st.sampled_from([SAMPLE, SAMPLE_2])).read_text())
    parent, key = document, "result"
    for _ in range(data.draw(st.integers(0, 6))):
        if isinstance(parent[key], dict | list) and parent[key]:
            parent = parent[key]
            key = data.draw(st.sampled_from(list(parent if isinstance(parent, dict) else range(len(parent)))))
    parent[key] = data.draw(st.sampled_from([None, "x", "nan", -1, 10**400, True, [], {}, [[]], 0.5]))
    path = tmp_path_factory.getbasetemp() / "damaged.json"
    path.write_text(json.dumps(document))
    try:
        outcome = str(result := morbdo.load(path))
        payload(Overview({"": result}))
    except ProblemError as error:
        outcome = str(error)
    assert "is damaged" in outcome or "Each front against" in outcome


def test_missing_and_oversized_files_are_refused(path, monkeypatch):
    with pytest.raises(ProblemError, match=r"Cannot read .*No such file"):
        morbdo.load(path)
    monkeypatch.setattr(files, "MAX_BYTES", 100)
    with pytest.raises(ProblemError, match="the limit"):
        morbdo.load(SAMPLE)


def test_a_failed_save_leaves_the_old_file_and_nothing_else(truss, path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    truss[2].save(path)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ProblemError, match="No space left"):
        truss[3].save(path)
    assert morbdo.load(path) == truss[2]
    assert list(path.parent.iterdir()) == [path]


@pytest.mark.skipif(os.name != "posix", reason="POSIX permissions and links")
def test_saving_respects_permissions_and_links(truss, path):
    (plain := path.with_name("plain")).touch()
    truss[2].save(path)
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(0o640)
    (link := path.with_name("link.json")).symlink_to(path)
    truss[3].save(link)
    assert link.is_symlink()
    assert morbdo.load(path) == truss[3]
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


def test_save_makes_folders_and_refuses_what_it_cannot_write(truss, tmp_path):
    truss.save(tmp_path / "a" / "b" / "run")
    assert morbdo.load(tmp_path / "a" / "b" / "run") == truss
    for path, message in [
        (tmp_path / "a", "Cannot write"),
        (tmp_path / "x.png", "savefig"),
        (3, "path must"),
    ]:
        with pytest.raises(ProblemError, match=message):
            truss.save(path)
