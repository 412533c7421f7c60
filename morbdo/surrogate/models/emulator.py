"""The model of one slow function: kriging for each output, and a classifier for the runs that crash."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from morbdo.arrays import Bools, Floats, Ints, ratio
from morbdo.problem.function import Function
from morbdo.surrogate.models.kriging import (
    FIT,
    GaussianProcess,
    Hyperparameters,
    Kernel,
    Sites,
    factorised,
    fit,
    maximise_posterior,
)
from morbdo.surrogate.models.pieces import Pieces, find_pieces
from morbdo.surrogate.models.transforms import Warps, most_linear_warps


@dataclass(frozen=True)
class EmulatorRules:
    """How wide the error bounds are, and how the effort of fitting is shared among many outputs."""

    #: The truth is taken to lie within mean ± deviations · σ.
    deviations: float = 3.0
    #: σ is the kriging standard deviation times max(1, RMS of the standardised errors of the latest runs).
    #: This is how many runs count; a larger batch counts whole.
    remembered_errors: int = 12
    #: Standardised errors are clipped to this. One that reaches it calls for a multistart fit of its output.
    outlier: float = 5.0
    #: With fewer good runs than this no hyperparameters are fitted.
    fewest_runs: int = 4
    #: The outputs whose hyperparameters are fitted in one round. The others take the likeliest kernel in use.
    fitted_outputs: int = 12
    #: The most kernels in use at once, since each adds to the cost of a prediction.
    most_kernels: int = 24
    #: A fit is a multistart if runs ≥ multistart_growth · the runs at that output's last multistart.
    multistart_growth: float = 1.4
    #: The most outputs that are modelled in pieces, which takes ten times as long.
    piecewise_outputs: int = 4
    #: Pieces are tried only if the kernel is Matérn's or the nugget exceeds this: a smooth output needs less.
    rough_nugget: float = 1e-7
    #: The runs are partitioned anew if runs ≥ repartition_growth · the runs at the last partition.
    repartition_growth: float = 1.25
    #: A local fit takes the runs in its window, enlarged by this factor; and at least the nearest
    #: local_runs · (inputs + 1), since with fewer it would forget modes of failure.
    window_margin: float = 1.2
    local_runs: int = 10


@dataclass(frozen=True)
class CrashRules:
    """How runs without a value are treated. A *risk* is the position that `CrashRegion.risk` gives."""

    #: Where risk > failed_risk the surrogate gives no value, so the point counts as failed.
    failed_risk: float = 0.35
    #: Where risk > suspect_risk a run might crash, so no front is confirmed with such a point in its balls.
    suspect_risk: float = 0.1
    #: A crash at a risk < expected_risk may be chance. It is tried again, each time `retry_step` of the way
    #: to the median of the runs. Where one run in ten is lost, a single retry would often be lost too.
    expected_risk: float = 0.5
    retries: int = 2
    retry_step: float = 1e-4
    #: Crashes in the first batch are tried again only if their share of it ≤ chance_share.
    chance_share: float = 1 / 3


EMULATOR, CRASHES = EmulatorRules(), CrashRules()
_BLOCK_ENTRIES = 200_000  # kernel values computed at once, so that they stay in the processor's cache


@dataclass(frozen=True)
class _SharedKernel:
    """The outputs that use one kernel, with their kriging coefficients and process standard deviations."""

    process: GaussianProcess
    outputs: Ints
    dual: Floats
    trend: Floats
    process_std: Floats
    values: Floats  #: of the runs, warped


class Emulator:
    """Collects the runs of one function, and predicts from those that it had at the last `refit`.

    Attributes
    ----------
    rows, values
        The inputs and outputs of every run, of shapes (n, inputs) and (n, m). A missing value is NaN.
    substitute
        For each run its own number or, if it crashed by chance, that of the good run right beside it.
    crashes
        Where the function gives no value, or None if no run has shown such a region.
    pieces
        Output → its model, for those that have kinks.
    """

    def __init__(self, function: Function, rows: Floats, values: Floats) -> None:
        self.function = function
        self.rows, self.values, self.substitute = rows, values, np.arange(len(rows))
        self.crashes: CrashRegion | None = None
        self.first_used = 0  #: the runs before this one are left out of the fits
        count = values.shape[1]
        self._warps = Warps.identity(count)
        self._prediction_warps = self._warps  # the same, but the identity for an output in pieces
        self._kernels: list[Kernel | None] = [None] * count
        self._shared: list[_SharedKernel] = []
        self.pieces: dict[int, Pieces] = {}
        self._errors = np.empty((0, count))  # of the latest runs, in kriging standard deviations
        self._inflation = np.ones(count)
        self._undefined = np.empty(0, dtype=np.intp)  # the outputs that had no value at the last refit
        self._runs_at_refit = 0
        self._runs_at_multistart = np.zeros(count)
        self._runs_at_partition = np.zeros(count)

    @property
    def varying_inputs(self) -> int:
        """How many of the inputs differ between runs."""
        return int((np.ptp(self.rows, axis=0) > 0).sum())

    @property
    def stale(self) -> bool:
        """Whether runs have been added or corrected since the last `refit`."""
        return self._runs_at_refit < len(self.rows)

    @property
    def crashed(self) -> Bools:
        """For each run, whether it lacks an output that some other run has."""
        return np.asarray(np.isnan(self.values[:, self._defined]).any(axis=1))

    @property
    def _defined(self) -> Bools:
        """For each output, whether any run has given it a value."""
        return np.asarray(np.isfinite(self.values).any(axis=0))

    def add(self, rows: Floats, values: Floats) -> None:
        """Store new runs, and record the standardised errors with which they were predicted."""
        if self._shared:
            good = np.isfinite(values[:, self._defined]).all(axis=1)
            mean, std = self.predict(rows[good])
            with np.errstate(all="ignore"):
                errors = np.abs(self._prediction_warps(values[good]) - mean) / std * self._inflation
            errors = np.fmin(errors, EMULATOR.outlier)
            self._runs_at_multistart[(errors == EMULATOR.outlier).any(axis=0)] = 1
            self._errors = np.vstack([self._errors, errors])[-max(EMULATOR.remembered_errors, len(errors)) :]
        self.rows, self.values = np.vstack([self.rows, rows]), np.vstack([self.values, values])
        self.substitute = np.append(self.substitute, np.arange(len(self.substitute), len(self.rows)))

    def correct(self, places: Ints, values: Floats) -> None:
        """Replace the outputs of runs that were made again."""
        if not np.array_equal(self.values[places], values, equal_nan=True):
            self.values = self.values.copy()
            self.values[places], self._runs_at_refit = values, 0
            self.pieces.clear()

    def predict(self, rows: Floats, with_std: bool = True) -> tuple[Floats, Floats]:
        """The mean and σ of each warped output, both of shape (p, m). σ is empty unless asked for."""
        mean = np.empty((len(rows), self.values.shape[1]))
        std = np.empty(mean.shape if with_std else 0)
        size = max(1, _BLOCK_ENTRIES // len(self.rows))
        for start in range(0, len(rows), size):
            block, scaled = slice(start, start + size), {}
            for shared in self._shared:
                process, sites = shared.process, shared.process.sites
                if sites not in scaled:
                    Z = sites.scaling(rows[block])
                    scaled[sites] = Z, sites.trend(Z)
                Z, trend = scaled[sites]
                cross = process.cross_kernel(Z)
                mean[block, shared.outputs] = cross @ shared.dual + trend @ shared.trend
                if with_std:
                    scale = shared.process_std * self._inflation[shared.outputs]
                    std[block, shared.outputs] = np.sqrt(process.variance(Z, cross))[:, None] * scale
        for output, pieces in self.pieces.items():
            value, piecewise_std = pieces.predict(rows, with_std, EMULATOR.deviations)
            if with_std:
                # No run can show a piece where another lies over it, so there its variance would never fall.
                # The error bound of the single model, widened by the difference of the means, caps it.
                warp = self._warps[[output]]
                single = warp.inverse(mean[:, output])
                cap = std[:, output] * warp.slope(single) + np.abs(single - value) / EMULATOR.deviations
                std[:, output] = np.minimum(piecewise_std * self._inflation[output], cap)
            mean[:, output] = value
        mean[:, self._undefined] = np.nan
        return mean, std

    def cross_validate(self) -> None:
        """Widen the error bounds until they hold every run, each predicted from all the others."""
        for shared in self._shared:
            residuals, variances = shared.process.leave_one_out(shared.values)
            errors = ratio(np.abs(residuals), np.sqrt(variances))
            needed = np.maximum(np.sqrt((errors**2).mean(axis=0)), errors.max(axis=0) / EMULATOR.deviations)
            self._inflation[shared.outputs] = np.maximum(self._inflation[shared.outputs], needed)

    def unwarped(self, Z: Floats) -> Floats:
        """The outputs in their own units, from values on the scale of `predict`."""
        return self._prediction_warps.inverse(Z)

    def crash_risk(self, rows: Floats) -> Floats:
        """`CrashRegion.risk` for each row, or −∞ if there is no such region."""
        return np.full(len(rows), -np.inf) if self.crashes is None else self.crashes.risk(rows)

    def process_of(self, output: int) -> GaussianProcess:
        return next(shared.process for shared in self._shared if output in shared.outputs)

    def refit(self, priority: Ints, window: Floats | None = None) -> None:
        """Condition the models on the runs: on all, or on those in and around a `window` of the inputs.

        That has the least inputs in one row and the greatest in another. Only the outputs at the head of
        `priority` have their hyperparameters fitted. The first time, those are spread over all outputs.
        """
        crashed, count = self.crashed, self.values.shape[1]
        trusted = np.arange(len(crashed)) >= self.first_used
        used = trusted & ~crashed
        if window is not None:
            distance = ratio(np.abs(self.rows - window.mean(axis=0)), np.ptp(window, axis=0) / 2).max(axis=1)
            nearest = np.sort(distance[used])[: EMULATOR.local_runs * (self.varying_inputs + 1)]
            used &= distance <= max(EMULATOR.window_margin, nearest[-1])
        rows, Y = self.rows[used], np.where(self._defined, self.values[used], 0.0)
        sites = {logarithmic: Sites(rows, logarithmic) for logarithmic in (False, True)}
        varied = (np.ptp(Y, axis=0) > 0) & (len(rows) >= EMULATOR.fewest_runs)
        if (~self._defined).sum() < len(self._undefined):
            self.pieces.clear()  # an output has its first value, so the runs without it count as crashed
        self._renew_warps(Y, sites[True], varied)
        if not self._runs_at_multistart.any():
            priority = np.unique(np.linspace(0, count - 1, EMULATOR.fitted_outputs).round()).astype(np.intp)
        fitted = priority[varied[priority]][: EMULATOR.fitted_outputs]
        for output in fitted:
            self._fit(sites, Y, output)
        self._share_kernels(sites, Y, fitted)
        for output in dict.fromkeys([*fitted[: EMULATOR.piecewise_outputs], *self.pieces]):
            self._try_pieces(rows, Y[:, [output]], int(output))
        in_pieces = np.isin(np.arange(count), list(self.pieces))
        self._prediction_warps = Warps.identity(count).where(in_pieces, self._warps)
        if len(self._errors):
            self._inflation = np.maximum(1, np.sqrt((self._errors**2).mean(axis=0)))
        counted = trusted & (self.substitute == np.arange(len(self.rows)))
        self.crashes = CrashRegion(self.rows[counted], crashed[counted]) if crashed[counted].any() else None
        self._undefined, self._runs_at_refit = np.flatnonzero(~self._defined), len(self.rows)

    def _renew_warps(self, Y: Floats, sites: Sites, varied: Bools) -> None:
        """Give the most linear warp to each output that has none yet, or has a run beyond its asymptote."""
        new = np.array([kernel is None for kernel in self._kernels])
        renewed = varied & (new | ~np.isfinite(self._warps(Y)).all(axis=0))
        sign, offset = self._warps.sign * varied, self._warps.offset * varied
        if renewed.any():
            own = Y[:, renewed]
            rising, falling = (most_linear_warps(own, sites.basis, side) for side in (1.0, -1.0))
            residuals = [(sites.detrended(w.normalised(own)) ** 2).sum(axis=0) for w in (rising, falling)]
            better = rising.where(residuals[0] <= residuals[1], falling)
            sign[renewed], offset[renewed] = better.sign, better.offset
        self._warps = Warps(sign, offset).unless_floored(Y)

    def _fit(self, sites: dict[bool, Sites], Y: Floats, output: int) -> None:
        """Fit the kernel and the warp of one output."""
        kernel = self._kernels[output]
        multistart = len(self.rows) >= EMULATOR.multistart_growth * self._runs_at_multistart[output]
        last = None if kernel is None else Hyperparameters(kernel, self._warps[[output]])
        found = fit(sites, Y[:, [output]], self.rows.shape[1], last, multistart)
        self._kernels[output] = found.kernel
        self._warps.sign[output], self._warps.offset[output] = found.warp.sign[0], found.warp.offset[0]
        if multistart:
            self._runs_at_multistart[output] = len(self.rows)

    def _share_kernels(self, sites: dict[bool, Sites], Y: Floats, fitted: Ints) -> None:
        """Give each output its likeliest pair of a kernel in use and a warp, and condition it on the runs."""
        in_use = [self._kernels[output] for output in (*fitted, *range(len(self._kernels)))]
        kernels = list(dict.fromkeys(each for each in in_use if each is not None))[: EMULATOR.most_kernels]
        kernels = kernels or [Kernel.initial(self.rows.shape[1], logarithmic=False)]
        processes = [factorised(sites[kernel.logarithmic], kernel) for kernel in kernels]
        options = [Warps.identity(Y.shape[1]), Warps.logarithms(Y), self._warps]
        losses = np.empty((len(options), len(kernels), Y.shape[1]))
        for place, warps in enumerate(options):
            Z, penalty = np.nan_to_num(warps.normalised(Y)), FIT.offset_penalty * (warps.offset != 0)
            losses[place] = [process.negative_log_likelihood(Z) + penalty for process in processes]
        option, chosen = np.divmod(losses.reshape(-1, Y.shape[1]).argmin(axis=0), len(kernels))
        self._warps = options[0].where(option == 0, options[1].where(option == 1, options[2]))
        self._kernels = [kernels[place] for place in chosen]
        Z, self._shared = self._warps(Y), []
        for place in np.unique(chosen):
            process, outputs = processes[place], np.flatnonzero(chosen == place)
            std = np.sqrt(process.process_variances(Z[:, outputs]))
            own = Z[:, outputs]
            self._shared.append(_SharedKernel(process, outputs, *process.coefficients(own), std, own))

    def _try_pieces(self, rows: Floats, y: Floats, output: int) -> None:
        """Model a rough output in pieces, if that predicts its runs better."""
        process, last = self.process_of(output), self.pieces.pop(output, None)
        rough = not process.kernel.gaussian or process.kernel.nugget > EMULATOR.rough_nugget
        repartition = len(self.rows) >= EMULATOR.repartition_growth * self._runs_at_partition[output]
        if last is None and not (rough and repartition and len(self.pieces) < EMULATOR.piecewise_outputs):
            return
        if repartition:
            self._runs_at_partition[output] = len(self.rows)
        found = find_pieces(rows, y, process, self._warps[[output]], last, repartition)
        if found is not None:
            self.pieces[output] = found


class CrashRegion:
    """A hidden constraint: a nearest-neighbour classifier of the runs that `crashed` and those that did not.

    Distances are weighted by the θ of a kriging model of the two labels, so that an input counts only if it
    decides whether a run crashes.
    """

    def __init__(self, rows: Floats, crashed: Bools) -> None:
        sites, labels = Sites(rows, False, linear=False), crashed[:, None].astype(float)
        start = Hyperparameters(Kernel.initial(rows.shape[1], False, gaussian=False), Warps.identity(1))
        theta = maximise_posterior({False: sites}, labels, start, FIT.final_iterations).kernel.theta
        self._scaling, self._stretch = sites.scaling, np.sqrt(theta[sites.scaling.varying])
        self._bad, self._good = sites.Z[crashed] * self._stretch, sites.Z[~crashed] * self._stretch
        self._between = cdist(self._bad, self._good, "sqeuclidean")

    def risk(self, rows: Floats) -> Floats:
        """Where each row projects on the line from a good run (0) to the nearest crash (1); shape (p,).

        It is the least such value over the three nearest good runs, since one alone would leave holes between
        good runs. It is a position and no probability, and may lie outside [0, 1].
        """
        Z = self._scaling(rows) * self._stretch
        to_bad, to_good = cdist(Z, self._bad, "sqeuclidean"), cdist(Z, self._good, "sqeuclidean")
        count = min(3, len(self._good))
        bad, good = to_bad.argmin(axis=1)[:, None], np.argpartition(to_good, count - 1, axis=1)[:, :count]
        ahead = np.take_along_axis(to_good, good, axis=1) - np.take_along_axis(to_bad, bad, axis=1)
        return (1 + ratio(ahead, self._between[bad, good], 1.0).min(axis=1)) / 2
