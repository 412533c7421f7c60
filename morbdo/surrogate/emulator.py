"""One slow function: its runs so far, and a kriging model of each of its outputs."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.problem.function import Function
from morbdo.surrogate.kriging import (
    OFFSET_COST,
    Fit,
    Kernel,
    Process,
    Sites,
    descend,
    factorised,
    fit,
    usual_kernel,
)
from morbdo.surrogate.pieces import Pieces, find_pieces, plain_score
from morbdo.surrogate.transforms import Warps, straightest

# Where a function gives no value: on the far side of a nearest-neighbour boundary.


_NEIGHBOURS = 3  # good runs that can vouch for a point; one alone leaves holes between good runs
_ITERATIONS = 30


class CrashRegion:
    """Learnt from runs of which some `crashed` and some did not.

    Distance is weighted as kriging of the two labels finds best, so that only the inputs count that
    decide whether a run crashes.
    """

    def __init__(self, rows: Floats, crashed: Bools) -> None:
        sites = Sites(rows, False, None, linear=False)
        start = Fit(usual_kernel(rows.shape[1], False, smooth=False), Warps.none(1))
        weights = descend({False: sites}, crashed[:, None].astype(float), start, _ITERATIONS).kernel.weights
        self._scaling, self._stretch = sites.scaling, np.sqrt(weights[sites.scaling.varying])
        self._bad, self._good = sites.Z[crashed] * self._stretch, sites.Z[~crashed] * self._stretch
        self._between = cdist(self._bad, self._good, "sqeuclidean")

    def risk(self, rows: Floats) -> Floats:
        """How far each row lies on the way from a good run nearby (0) to the nearest crash (1)."""
        Z = self._scaling(rows) * self._stretch
        to_bad, to_good = cdist(Z, self._bad, "sqeuclidean"), cdist(Z, self._good, "sqeuclidean")
        count = min(_NEIGHBOURS, len(self._good))
        bad, good = to_bad.argmin(axis=1)[:, None], np.argpartition(to_good, count - 1, axis=1)[:, :count]
        ahead = np.take_along_axis(to_good, good, axis=1) - np.take_along_axis(to_bad, bad, axis=1)
        return (1 + ratio(ahead, self._between[bad, good], 1.0).min(axis=1)) / 2


# One slow function: its runs so far, and a kriging model of each of its outputs.


DEVIATIONS = 3.0  #: scaled by the errors seen, within which the truth is taken to lie
_KINKED = 4  # outputs that may be modelled in pieces, which takes ten times as long
_ROUGH_NOISE = 1e-7  # a smooth output needs less noise than this in its kernel
_SPLIT_GROWTH = 1.25  # of the number of runs, after which they are shared among pieces afresh
_CAREFUL = 12  # outputs that are fitted in one round; the others take the best kernel going
_KERNELS = 24  # in use at once, since a prediction costs as much again for each
_GROWTH = 1.4  # of the number of runs, after which an output's kind of model is chosen afresh
_REMEMBERED = 12  # the latest errors, in standard deviations, by which those deviations are scaled
_SURPRISE = 5.0  # standard deviations: a greater error counts as this, and has the model chosen afresh
_CHUNK = 200_000  # entries of one block of kernel values, which then stays in the processor's cache
_FEWEST = 4  # runs, below which there is nothing to fit


@dataclass(frozen=True)
class _Group:
    """The outputs that share a kernel."""

    process: Process
    outputs: Ints
    dual: Floats
    trend: Floats
    deviations: Floats


class Emulator:
    """Collects runs, and predicts from those that it had when it was last refitted.

    Attributes
    ----------
    rows, values
        The inputs and outputs of every run, flat; NaN where it gave no value.
    stand_in
        For each run its own number or, for a crash that was chance, that of a good run right beside it.
    """

    def __init__(self, function: Function, rows: Floats, values: Floats) -> None:
        self.function, self._fitted = function, 0
        self.rows, self.values, self.stand_in = rows, values, np.arange(len(rows))
        count = values.shape[1]
        self.warps = self._scale = Warps.none(count)
        self._pieces: dict[int, Pieces] = {}
        self._split_at = np.zeros(count)
        self.crashes: CrashRegion | None = None
        self._groups: list[_Group] = []
        self._kernels: list[Kernel | None] = [None] * count
        self._chosen_at = np.zeros(count)  # the runs that there were when each kind of model was chosen
        self._errors = np.empty((0, count))
        self._inflation = np.ones(count)
        self._undefined = np.empty(0, dtype=np.intp)

    @property
    def _defined(self) -> Bools:
        """The outputs that have ever had a value."""
        return np.asarray(np.isfinite(self.values).any(axis=0))

    @property
    def varying(self) -> int:
        """How many of the inputs have varied."""
        return int((np.ptp(self.rows, axis=0) > 0).sum())

    @property
    def behind(self) -> bool:
        """Whether there are runs that the predictions do not know of."""
        return self._fitted < len(self.rows)

    @property
    def crashed(self) -> Bools:
        return np.asarray(np.isnan(self.values[:, self._defined]).any(axis=1))

    def add(self, rows: Floats, values: Floats) -> None:
        """Take new runs, and note how well they were predicted."""
        if self._groups:
            good = np.isfinite(values[:, self._defined]).all(axis=1)
            mean, deviation = self.belief(rows[good])
            with np.errstate(all="ignore"):
                errors = np.abs(self._scale(values[good]) - mean) / deviation * self._inflation
            errors = np.fmin(errors, _SURPRISE)
            self._chosen_at[(errors == _SURPRISE).any(axis=0)] = 1
            self._errors = np.vstack([self._errors, errors])[-max(_REMEMBERED, len(errors)) :]
        self.rows, self.values = np.vstack([self.rows, rows]), np.vstack([self.values, values])
        self.stand_in = np.append(self.stand_in, np.arange(len(self.stand_in), len(self.rows)))

    def correct(self, places: Ints, values: Floats) -> None:
        """Replace the outputs of runs that were made again."""
        if not np.array_equal(self.values[places], values, equal_nan=True):
            self.values = self.values.copy()
            self.values[places], self._fitted = values, 0
            self._pieces.clear()

    def refit(self, focus: Floats | None, needy: Ints) -> None:
        """Take in all runs. The `needy` outputs, neediest first, get a kernel of their own."""
        crashed = self.crashed
        rows, Y = self.rows[~crashed], np.where(self._defined, self.values[~crashed], 0.0)
        sites = {logarithmic: Sites(rows, logarithmic, focus) for logarithmic in (False, True)}
        varied = (np.ptp(Y, axis=0) > 0) & (len(rows) >= _FEWEST)
        if (~self._defined).sum() < len(self._undefined):  # so other runs count as crashed now
            self._pieces.clear()
        self._mend_warps(Y, sites[True], varied)
        if not self._chosen_at.any():
            needy = np.unique(np.linspace(0, Y.shape[1] - 1, _CAREFUL).round()).astype(np.intp)
        careful = needy[varied[needy]][:_CAREFUL]
        for output in careful:
            self._fit(sites, Y, output)
        self._share_kernels(sites, Y, careful)
        for output in dict.fromkeys([*careful[:_KINKED], *self._pieces]):
            self._split(rows, Y[:, [output]], int(output))
        self._scale = self.warps.where(
            ~np.isin(np.arange(Y.shape[1]), list(self._pieces)), Warps.none(Y.shape[1])
        )
        if len(self._errors):
            self._inflation = np.maximum(1, np.sqrt((self._errors**2).mean(axis=0)))
        counted = self.stand_in == np.arange(len(self.rows))
        self.crashes = CrashRegion(self.rows[counted], crashed[counted]) if crashed[counted].any() else None
        self._undefined, self._fitted = np.flatnonzero(~self._defined), len(self.rows)

    def _mend_warps(self, Y: Floats, sites: Sites, varied: Bools) -> None:
        """Find a warp for each output that has outgrown its own, or has not been modelled yet."""
        new = np.array([kernel is None for kernel in self._kernels])
        lost = varied & (new | ~np.isfinite(self.warps(Y)).all(axis=0))
        sign, offset = self.warps.sign * varied, self.warps.offset * varied
        if lost.any():
            rising, falling = (straightest(Y[:, lost], sites.basis, side) for side in (1.0, -1.0))
            misses = [(sites.leftover(w.comparable(Y[:, lost])) ** 2).sum(axis=0) for w in (rising, falling)]
            better = rising.where(misses[0] <= misses[1], falling)
            sign[lost], offset[lost] = better.sign, better.offset
        self.warps = Warps(sign, offset)

    def _fit(self, sites: dict[bool, Sites], Y: Floats, output: int) -> None:
        kernel, afresh = self._kernels[output], len(Y) >= _GROWTH * self._chosen_at[output]
        last = None if kernel is None else Fit(kernel, self.warps[[output]])
        found = fit(sites, Y[:, [output]], self.rows.shape[1], last, afresh)
        self._kernels[output] = found.kernel
        self.warps.sign[output], self.warps.offset[output] = found.warp.sign[0], found.warp.offset[0]
        if afresh:
            self._chosen_at[output] = len(Y)

    def _share_kernels(self, sites: dict[bool, Sites], Y: Floats, careful: Ints) -> None:
        """Give every other output the likeliest kernel and warp at hand, and condition all on the runs."""
        in_use = [self._kernels[output] for output in (*careful, *range(len(self._kernels)))]
        kernels = list(dict.fromkeys(kernel for kernel in in_use if kernel is not None))[:_KERNELS]
        kernels = kernels or [usual_kernel(self.rows.shape[1], False)]
        processes = [factorised(sites[kernel.logarithmic], kernel) for kernel in kernels]
        options = [Warps.none(Y.shape[1]), Warps.logarithms(Y), self.warps]
        misfits = np.empty((len(options), len(kernels), Y.shape[1]))
        for place, warps in enumerate(options):
            Z = np.nan_to_num(warps.comparable(Y))
            misfits[place] = [process.misfits(Z) + OFFSET_COST * (warps.offset != 0) for process in processes]
        option, taken = np.divmod(misfits.reshape(-1, Y.shape[1]).argmin(axis=0), len(kernels))
        self.warps = options[0].where(option == 0, options[1].where(option == 1, options[2]))
        self._kernels = [kernels[place] for place in taken]
        Z, self._groups = self.warps(Y), []
        for place in np.unique(taken):
            process, outputs = processes[place], np.flatnonzero(taken == place)
            deviations = np.sqrt(process.variances(Z[:, outputs]))
            self._groups.append(_Group(process, outputs, *process.coefficients(Z[:, outputs]), deviations))

    def _split(self, rows: Floats, y: Floats, output: int) -> None:
        """Model an output in pieces if that predicts its runs better. Only a rough one can gain by it."""
        process, warp, last = self.process_of(output), self.warps[[output]], self._pieces.pop(output, None)
        rough = (
            not process.kernel.smooth
            or process.kernel.noise > _ROUGH_NOISE
            or process.kernel.remote_noise > _ROUGH_NOISE
        )
        afresh = len(y) >= _SPLIT_GROWTH * self._split_at[output]
        if last is not None or (rough and afresh and len(self._pieces) < _KINKED):
            self._split_at[output] = len(y) if afresh else self._split_at[output]
            found = find_pieces(
                rows, y, Fit(process.kernel, warp), plain_score(process, warp, y), last, afresh
            )
            if found is not None:
                self._pieces[output] = found

    def _in_pieces(self, rows: Floats, output: int, mean: Floats, deviation: Floats) -> None:
        """Put an output's pieces in the place of its plain model, which still bounds the doubt.

        Runs cannot show a piece where another lies over it, so there its own doubt would never fall.
        """
        warp, spread = self.warps[[output]], len(deviation) > 0
        value, own = self._pieces[output].predict(rows, spread, DEVIATIONS)
        if spread:
            plain = warp.inverse(mean[:, output])
            bound = deviation[:, output] * warp.slope(plain) + np.abs(plain - value) / DEVIATIONS
            deviation[:, output] = np.minimum(own * self._inflation[output], bound)
        mean[:, output] = value

    def unwarped(self, Z: Floats) -> Floats:
        """The outputs themselves, from values on the scale of `belief`."""
        return self._scale.inverse(Z)

    def belief(self, rows: Floats, spread: bool = True) -> tuple[Floats, Floats]:
        """The mean of each warped output; and its standard deviation, scaled by the errors seen."""
        mean = np.empty((len(rows), self.values.shape[1]))
        deviation = np.empty(mean.shape if spread else 0)
        size = max(1, _CHUNK // len(self.rows))
        for start in range(0, len(rows), size):
            part, scaled = slice(start, start + size), {}
            for group in self._groups:
                process, sites = group.process, group.process.sites
                if sites not in scaled:
                    Z = sites.scaling(rows[part])
                    scaled[sites] = Z, sites.trend(Z)
                Z, trend = scaled[sites]
                towards = process.towards(Z)
                mean[part, group.outputs] = towards @ group.dual + trend @ group.trend
                if spread:
                    scale = group.deviations * self._inflation[group.outputs]
                    deviation[part, group.outputs] = np.sqrt(process.spread(Z, towards))[:, None] * scale
        for output in self._pieces:
            self._in_pieces(rows, output, mean, deviation)
        mean[:, self._undefined] = np.nan
        return mean, deviation

    def risk(self, rows: Floats) -> Floats:
        """How near each row is to a crash: see `CrashRegion.risk`."""
        return np.full(len(rows), -np.inf) if self.crashes is None else self.crashes.risk(rows)

    def process_of(self, output: int) -> Process:
        return next(group.process for group in self._groups if output in group.outputs)
