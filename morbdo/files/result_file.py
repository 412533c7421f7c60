"""The result file: versioned JSON that holds everything in a `Front` or a `Sweep`."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from morbdo.disk import PathLike, as_path, read_bytes
from morbdo.errors import ProblemError
from morbdo.files.codec import Damage, decode, encode, expect
from morbdo.results.fronts import Front, Result, Sweep, current_versions, fronts_of
from morbdo.results.verification import Verification
from morbdo.version import __version__

FORMAT, VERSION = "morbdo-result", 2
RESULT_NAME = "result.json"
MAX_BYTES = 1_000_000_000

_HEAD_BYTES = 100  # bytes within which a result file names its format
_REMEDY = "Restore it from a copy, or run the problem again."


def to_json(result: Result) -> bytes:
    """The contents of a result file."""
    document = {
        "format": FORMAT,
        "version": VERSION,
        "packages": current_versions(),
        "kind": "sweep" if isinstance(result, Sweep) else "front",
        "result": encode(result),
    }
    return json.dumps(document, allow_nan=False, separators=(",", ":")).encode() + b"\n"


def load(path: PathLike) -> Front | Sweep:
    """Read back what `Front.save` or `Sweep.save` wrote as JSON. Nothing in the file is ever executed.

    Parameters
    ----------
    path
        The file, or the folder that ``morbdo run`` wrote.

    Raises
    ------
    ProblemError
        If the file is missing, cut short, damaged, not a result, or of a newer format.
    """
    file = as_path(path)
    file = file / RESULT_NAME if file.is_dir() else file
    document, kinds = _document(file), {"front": Front, "sweep": Sweep}
    try:
        version = decode(int, document.get("version"), "version")
        if version > VERSION:
            raise ProblemError(
                f"{file} has format version {version}, from a newer morbdo; morbdo {__version__} "
                f"reads up to version {VERSION}. Upgrade morbdo to read it."
            )
        kind = decode(str, document.get("kind"), "kind")
        if version < 1 or kind not in kinds:
            raise Damage(f"there is no kind {kind!r:.40} in format version {version}")
        if version == 1:
            _migrate_from_1(document)
        result: Result = decode(kinds[kind], document.get("result"), "result")
        _check(result)
    except ProblemError:
        raise
    except (Damage, OverflowError, MemoryError, ValueError) as damage:
        raise ProblemError(f"{file} is damaged: {damage}. {_REMEDY}") from None
    return result


def _migrate_from_1(document: dict[str, Any]) -> None:
    """Format 1 had versions only for the whole file. All else that it lacks has a default."""
    result = expect(document.get("result"), dict, "result")
    for front in expect(result.get("fronts", [result]), list, "result.fronts"):
        expect(front, dict, "a front")["versions"] = document.get("packages", {})


def is_result(path: Path) -> bool:
    """Whether `path` is meant as a result file rather than as a table."""
    if path.is_dir() or path.suffix.lower() == ".json":
        return True
    try:
        with open(path, "rb") as file:
            return path.is_file() and FORMAT.encode() in file.read(_HEAD_BYTES)
    except OSError:
        return False


def _document(file: Path) -> dict[str, Any]:
    """The parsed JSON of a file that names our format."""
    data = read_bytes(file, MAX_BYTES, "result file")
    try:
        document = json.loads(data)
    except (ValueError, RecursionError) as error:
        start = f'{{"format":"{FORMAT}"'.encode()
        if start.startswith(data.strip()) or FORMAT.encode() in data[:_HEAD_BYTES]:
            raise ProblemError(f"{file} is cut short or damaged ({error}). {_REMEDY}") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise ProblemError(
            f"{file} is not a morbdo result. Give the {RESULT_NAME} of a run, or a .json file from save(); "
            "a CSV file holds only the table."
        )
    return document


def _check(result: Result) -> None:
    """Raise `Damage` unless the fields agree with each other, beyond their types and shapes."""
    fronts = fronts_of(result)
    betas = [front.beta for front in fronts]
    if not betas or betas != sorted(set(betas)):
        raise Damage("its fronts do not rise in β")
    if isinstance(result, Sweep) and not set(result.survivors) <= set(betas):
        raise Damage("it counts survivors for a target that has no front")
    if len({(f.variables, f.objectives, f.constraints, f.maximized) for f in fronts}) > 1:
        raise Damage("its fronts belong to different problems")
    for front in fronts:
        _check_front(front)


def _check_front(front: Front) -> None:
    if not front.objectives or not all(np.isfinite(v).all() for v in (front.beta, front.X, front.F)):
        raise Damage("a front lacks objectives, or has a β, a design or an objective that is not finite")
    if not np.isfinite([*front.targets, front.surrogate.tolerance if front.surrogate else 0]).all():
        raise Damage("a front has a target or a tolerance that is not finite")
    if not set(front.constraint_functions) <= set(front.calls):
        raise Damage("a front lacks the calls of a constraint")
    for shifts in (front.shifts, *(cycle.shifts for cycle in front.history)):
        for index, among in ((shifts.anchor, shifts.anchors), (shifts.constraint, shifts.constraints)):
            if ((index < 0) | (index >= len(among))).any():
                raise Damage("a shift refers to an anchor or a constraint that is not there")
    for name, labels in front.labels.items():
        rows = front.X[:, front.variables.index(name)] if name in front.variables else [-1]
        if not np.isin(rows, range(len(labels))).all():
            raise Damage(f"a design is not in the catalogue {name!r}")
    importance = front.binding_importance
    if importance is not None and importance.shape != (front.binding.sum(), len(front.random_variables)):
        raise Damage("the importance of a front does not match its binding constraints")
    results: tuple[Front | Verification, ...] = front, *front.verifications
    for result in results:
        if result.design_points and not result.design_points.fits(len(result), len(result.constraints)):
            raise Damage("a design point refers to a design, a constraint or a variable that is not there")
    if any((v.variables, v.constraints) != (front.variables, front.constraints) for v in front.verifications):
        raise Damage("a verification belongs to another problem")
