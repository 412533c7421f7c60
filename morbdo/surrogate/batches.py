"""Choosing the runs of one batch, so that each tells something that the others do not."""

from collections.abc import Callable

import numpy as np

from morbdo.arrays import Floats, Ints, ranks, ratio
from morbdo.surrogate.process import Process
from morbdo.surrogate.surrogate import Surrogate
from morbdo.surrogate.trials import Doubts

#: Takes doubts and the share of each that is left, and gives what a run at each point is worth.
Worth = Callable[[Doubts, Floats], Floats]

_SHORTLIST = 240


def shortlist(doubts: Doubts, worth: Floats) -> Ints:
    """The worthiest trials, shared out among the designs and responses, and the worthiest first."""
    group = doubts.trials.owner * 2**24 + doubts.trials.response
    place = ranks(group, worth) + 1e9 * (worth <= 0)
    rows = np.lexsort((-worth, place))[:_SHORTLIST]
    rows = rows[np.isfinite(worth[rows])]
    return rows[np.argsort(-worth[rows], kind="stable")]


class Batch:
    """Picks trials one by one, each time supposing that those picked have come out as predicted.

    That leaves the kriging mean as it is and shrinks the variance nearby (the "kriging believer").
    """

    def __init__(self, surrogate: Surrogate, doubts: Doubts) -> None:
        self.doubts = doubts
        self.picked: list[int] = []
        inputs = surrogate.inputs(doubts.trials)
        # Trials that would make the same runs have the same number here.
        self._runs = np.unique(
            np.nan_to_num(np.hstack([*inputs.values()]), nan=np.inf), axis=0, return_inverse=True
        )[1].ravel()
        served: dict[Process, tuple[str, list[int]]] = {}
        for name, numbers in surrogate.split(surrogate.outputs).items():
            for output in np.intersect1d(numbers, doubts.output):
                process = surrogate.emulators[name].process_of(output - numbers[0])
                served.setdefault(process, (name, []))[1].append(output)
        #: For each process: the trials whose doubt it accounts for, and its covariance between all trials.
        self._processes = []
        for process, (name, outputs) in served.items():
            run = np.flatnonzero(np.isfinite(inputs[name]).all(axis=1))
            covariance = np.zeros((len(doubts), len(doubts)))
            covariance[np.ix_(run, run)] = process.covariance(process.sites.scaling(inputs[name][run]))
            self._processes.append((np.isin(doubts.output, outputs), covariance))
        self._first = self._variances()

    def _variances(self) -> Floats:
        variances = np.zeros(len(self.doubts))
        for own, covariance in self._processes:
            variances[own] = np.maximum(covariance.diagonal()[own], 0)
        return variances

    def pick(self, row: int) -> None:
        if self._runs[row] not in self._runs[self.picked]:
            self.picked.append(int(row))
            for _, covariance in self._processes:
                column = covariance[row].copy()
                if column[row] > 0:
                    # Round-off must not make two points more than fully correlated.
                    bound = np.sqrt(np.maximum(covariance.diagonal(), 0) * column[row])
                    column = np.clip(column, -bound, bound)
                    covariance -= np.outer(column, column / column[row])

    def fill(self, worth: Worth, most: int, enough: float = -np.inf, multiple: int = 1) -> None:
        """Pick up to `most` in all; stop at a `multiple` of the workers once none is worth `enough`."""
        while len(self.picked) < min(most, len(self.doubts)):
            values = worth(self.doubts, np.sqrt(ratio(self._variances(), self._first, 1.0)))
            values[np.isin(self._runs, self._runs[self.picked])] = -np.inf
            if self.picked and values.max() < enough and len(self.picked) % multiple == 0:
                break
            if values.max() == -np.inf:
                break
            self.pick(int(values.argmax()))
