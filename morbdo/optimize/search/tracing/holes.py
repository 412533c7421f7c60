"""Adding designs to a front: in its widest holes, or where they add most hypervolume."""

import numpy as np
from scipy.spatial import KDTree

from morbdo.arrays import Floats, Ints, norms
from morbdo.optimize import pareto
from morbdo.optimize.search.slsqp.tasks import Task
from morbdo.optimize.search.tracing import scalarise
from morbdo.optimize.search.tracing.archive import Archive
from morbdo.optimize.search.tracing.trace import Trace
from morbdo.optimize.shifted import ShiftedProblem

LONG = 1.6  # spacings: a longer edge is looked into
_ROUNDS = 30  # of filling; each about doubles the designs, or halves an edge beside a gap
_AS_WIDE = 0.55  # of the widest hole: those split in one round; just over half, so that halves wait
_NARROWEST = 1.5  # resolutions: a design in a narrower hole would count as a duplicate
_EXCHANGES = 3  # rounds in which designs give way to others of more hypervolume


def fill(trace: Trace, shifted: ShiftedProblem, count: int, final: bool, strict: bool = False) -> None:
    """Split the widest holes until there are `count` designs and, unless `strict`, no hole stands out.

    In the `final` front, an edge that will not split is searched from its sides, and a seed far from
    every design counts as a hole too: it may lie on a piece not yet reached.
    """
    archive, model = trace.archive, trace.model
    for _ in range(_ROUNDS if len(archive) else 0):
        Z, scale, (a, b) = archive.Z, archive.scale, archive.open_edges(fresh=not final)
        unbeaten = ~pareto.dominated(trace.seeds_F, archive.F) & np.isfinite(trace.seeds_F).all(axis=1)
        seeds = np.flatnonzero(unbeaten & final)
        holes = _widest(archive, np.vstack([(Z[a] + Z[b]) / 2, trace.seeds_F[seeds] / scale]), count)
        holes = holes[: max(count - len(archive), 0)] if strict else holes
        if not len(holes):
            return
        tasks: list[Task] = []
        for i in holes[holes < len(a)]:
            if archive.attempt(a[i], b[i]):
                tasks += scalarise.sides(model, archive, a[i], b[i])
            else:
                tasks += scalarise.halve(model, archive, a[i], b[i])
        tried = seeds[holes[holes >= len(a)] - len(a)]
        for x, F in zip(trace.seeds[tried], trace.seeds_F[tried], strict=True):
            tasks.append(scalarise.diagonal(model, x, F, scale, scalarise.FROM_SEED))
        trace.seeds, trace.seeds_F = (
            np.delete(table, tried, axis=0) for table in (trace.seeds, trace.seeds_F)
        )
        trace.solve(shifted, tasks)


def _widest(archive: Archive, places: Floats, count: int) -> Ints:
    """The places to try in one round, each the farthest from the designs and from those before."""
    room, chosen = KDTree(archive.Z).query(places)[0], []
    wide = max(_AS_WIDE * room.max(initial=0), _NARROWEST * archive.resolution)
    outstanding = LONG / 2 * archive.spacing(count)
    for number in range(len(places)):
        i = room.argmax()
        if not (room[i] > wide and len(archive) + number < count) and room[i] <= outstanding:
            break
        chosen.append(i)
        room = np.minimum(room, norms(places - places[i]))
    return np.array(chosen, dtype=np.intp)


def maximise_hypervolume(trace: Trace, shifted: ShiftedProblem, count: int) -> None:
    """With more objectives: choose among the designs and the middles of their edges, and solve for those
    of the middles that would stay."""
    archive = trace.archive
    for _ in range(_EXCHANGES if len(archive) > archive.F.shape[1] else 0):
        (a, b), Z = archive.open_edges(), archive.Z - archive.Z.min(axis=0)
        chosen = pareto.select(np.vstack([Z, (Z[a] + Z[b]) / 2]), count) - len(Z)
        tasks = []
        for i in chosen[chosen >= 0]:
            archive.attempt(a[i], b[i])
            tasks += scalarise.halve(trace.model, archive, a[i], b[i])
        trace.solve(shifted, tasks)
        keep_most_hypervolume(archive, count)


def keep_most_hypervolume(archive: Archive, count: int) -> None:
    if len(archive) > count:
        archive.keep(pareto.select(archive.Z - archive.Z.min(axis=0), count))
