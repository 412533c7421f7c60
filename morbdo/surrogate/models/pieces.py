"""An output with kinks, modelled as the greatest or the least of a few smooth pieces.

The greatest stress in a part is such an output, and no stationary kernel suits it. The runs are first
partitioned by fitting the greatest of a few planes to them. Then two steps alternate: a kriging model is
fitted to each part, and each run moves to the piece that predicts it best. A model's *score* is the mean log
predictive density of the runs, each left out in turn.

Throughout, `rows` has shape (n, inputs), the output y has shape (n, 1), and `labels` gives each run's piece.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from morbdo.arrays import Floats, Ints, ratio
from morbdo.surrogate.models.kriging import GaussianProcess, Hyperparameters, Sites, factorised, fit
from morbdo.surrogate.models.transforms import Warps


@dataclass(frozen=True)
class PieceRules:
    """When an output is split into pieces, and the effort that goes into it."""

    most_pieces: int = 6
    #: A piece needs at least inputs + spare_runs runs, so that its trend leaves something to estimate from.
    spare_runs: int = 4
    #: The score of k pieces is lowered by penalty · log₂ k. Choosing the better of two densities for each run
    #: can gain about log 2 by itself.
    penalty: float = 0.7
    #: The degrees of freedom of the predictive density. Its tails are heavy, lest one wild run decide.
    student_degrees: float = 3.0
    #: The fit of the planes: its random starts for each side, and the Gauss–Newton steps from each.
    starts: int = 8
    iterations: int = 30
    #: The width over which the planes blend, at the first step and the last, in residuals of a single plane.
    widths: tuple[float, float] = (1.0, 0.1)
    #: Marquardt's damping of those steps; and the residual, in medians, at which a run's weight is halved.
    damping: float = 0.01
    outlier: float = 3.0
    #: The most times that the pieces are fitted and the runs reassigned.
    refits: int = 4


PIECES = PieceRules()


class Piece:
    """A kriging model of y from the runs whose numbers are in `own`."""

    def __init__(
        self, rows: Floats, y: Floats, own: Ints, last: Hyperparameters | None, multistart: bool
    ) -> None:
        sites = {logarithmic: Sites(rows[own], logarithmic) for logarithmic in (False, True)}
        self.own, self.fit = own, fit(sites, y[own], rows.shape[1], last, multistart)
        self._process = factorised(sites[self.fit.kernel.logarithmic], self.fit.kernel)
        self._z = self.fit.warp(y[own])
        self._dual, self._trend = self._process.coefficients(self._z)
        self._variance = self._process.process_variances(self._z)

    def predict(self, rows: Floats, with_std: bool) -> tuple[Floats, Floats]:
        """The mean of y at each row, and its standard deviation, which is zero unless asked for."""
        process, Z = self._process, self._process.sites.scaling(rows)
        cross = process.cross_kernel(Z)
        z = cross @ self._dual + process.sites.trend(Z) @ self._trend
        variance = self._variance * process.variance(Z, cross)[:, None] if with_std else 0 * z
        return _unwarped(self.fit.warp, z, variance)

    def log_densities(self, rows: Floats, y: Floats) -> Floats:
        """The log predictive density of every run. The piece's own runs are each left out in turn."""
        mean, std = self.predict(rows, with_std=True)
        residuals, variances = self._process.leave_one_out(self._z)
        mean[self.own], std[self.own] = _unwarped(self.fit.warp, self._z - residuals, variances)
        return _log_densities(y, mean, std)


@dataclass(frozen=True)
class Pieces:
    """y is the greatest of the pieces if `side` is 1, and the least if it is −1."""

    pieces: list[Piece]
    side: float
    score: float  #: with the penalty for the number of pieces taken off

    def predict(self, rows: Floats, with_std: bool, deviations: float) -> tuple[Floats, Floats]:
        """The mean, and a σ for which mean + side · `deviations` · σ covers that bound of every piece."""
        means, stds = np.array([piece.predict(rows, with_std) for piece in self.pieces]).transpose(1, 0, 2)
        top = (self.side * means).max(axis=0)
        return self.side * top, ((self.side * means - top) / deviations + stds).max(axis=0)


def find_pieces(
    rows: Floats, y: Floats, single: GaussianProcess, warp: Warps, last: Pieces | None, repartition: bool
) -> Pieces | None:
    """The pieces with the best score, or None if the `single` model of all runs, with its `warp`, is as good.

    The `last` pieces take in the new runs. With `repartition`, the runs are also partitioned anew, into each
    number of pieces: where three modes meet, two pieces can be worse than one.
    """
    z = warp(y)
    residuals, variances = single.leave_one_out(z)
    best, best_score = None, float(_log_densities(y, *_unwarped(warp, z - residuals, variances)).mean())
    if last is not None:
        fits = [piece.fit for piece in last.pieces]
        densities = [_log_densities(y, *piece.predict(rows, with_std=True)) for piece in last.pieces]
        found = _alternate(rows, y, np.argmax(densities, axis=0), last.side, fits, repartition)
        if found is not None and found.score > best_score:
            best, best_score = found, found.score
    if not repartition:
        return best
    sites = Sites(rows, single.kernel.logarithmic)
    most = min(PIECES.most_pieces, len(rows) // (sites.Z.shape[1] + PIECES.spare_runs))
    for count in range(2 if last is None else len(last.pieces), most + 1):
        labels, side = _partition(sites.Z, z[:, 0] * (warp.sign[0] or 1), count)
        if not labels.any():
            continue
        found = _alternate(rows, y, labels, side, [None] * (labels.max() + 1), multistart=True)
        if found is not None and found.score > best_score:
            best, best_score = found, found.score
    return best


def _alternate(
    rows: Floats,
    y: Floats,
    labels: Ints,
    side: float,
    fits: Sequence[Hyperparameters | None],
    multistart: bool,
) -> Pieces | None:
    """Fit the pieces and reassign the runs in turn, until no run moves or a piece has too few.

    Returns the best pieces on the way, or None if the first `labels` already leave a piece too few.
    """
    best, fewest = None, (np.ptp(rows, axis=0) > 0).sum() + PIECES.spare_runs
    for refit in range(PIECES.refits):
        parts = [np.flatnonzero(labels == label) for label in range(len(fits))]
        if any(len(own) < fewest for own in parts):
            break
        pieces = [
            Piece(rows, y, own, last, multistart and refit % 2 == 0)
            for own, last in zip(parts, fits, strict=True)
        ]
        densities = np.array([piece.log_densities(rows, y) for piece in pieces])
        # The greatest piece is what is predicted. So if any overshoots a run by d, that run's log-density is
        # at most −log d − 1.
        means = np.array([piece.predict(rows, with_std=False)[0] for piece in pieces])
        overshoot = np.maximum((side * (means - y[:, 0])).max(axis=0), 1e-300)
        score = np.minimum(densities[labels, np.arange(len(y))], -np.log(overshoot) - 1).mean()
        found = Pieces(pieces, side, float(score - PIECES.penalty * np.log2(len(pieces))))
        if best is None or found.score > best.score:
            best = found
        fits, before, labels = [piece.fit for piece in pieces], labels, densities.argmax(axis=0)
        if (labels == before).all():
            break
    return best


def _partition(Z: Floats, z: Floats, count: int) -> tuple[Ints, float]:
    """The labels and side of the greatest or least of `count` planes that fits z best over the inputs Z.

    A plane with too few runs for a piece gives them up to the others. All labels are zero if one is left.
    """
    # The runs crowd about the answer, so they are scaled by their typical distance and not by their range.
    Z = Z - np.median(Z, axis=0)
    regressors = np.column_stack([np.ones(len(Z)), ratio(Z, np.abs(Z).mean(axis=0) * Z.shape[1] ** 0.5)])
    rng, plane = np.random.default_rng(len(z)), np.linalg.lstsq(regressors, z)[0]
    scale = float(np.median(np.abs(z - regressors @ plane))) or 1.0
    fits = []
    for side in (1.0, -1.0) * PIECES.starts:
        start = side * plane + scale * rng.standard_normal((count, len(plane)))
        heights = regressors @ _softmax_affine(regressors, side * z, start, scale).T
        # The root of each error, so that many runs which fit well outweigh a few far ones which do not.
        fits.append((np.sqrt(np.abs(heights.max(axis=1) - side * z)).sum(), side, heights))
    _, side, heights = min(fits, key=lambda fit: fit[0])
    while heights.shape[1] > 1:
        sizes = np.bincount(heights.argmax(axis=1), minlength=heights.shape[1])
        if sizes.min() >= Z.shape[1] + PIECES.spare_runs:
            break
        heights = np.delete(heights, sizes.argmin(), axis=1)
    return heights.argmax(axis=1), side


def _softmax_affine(regressors: Floats, z: Floats, planes: Floats, scale: float) -> Floats:
    """Fit z ≈ w log Σₖ exp(aₖ · x / w) from these `planes` aₖ, while the width w shrinks towards a kink.

    This is the softmax-affine fit of Hoburg, Kirschen and Abbeel (2016). Every run pulls on every plane at
    first, which escapes most of the local minima in which a fit of the plain maximum is caught.
    """
    for width in scale * np.geomspace(*PIECES.widths, PIECES.iterations):
        heights = regressors @ planes.T / width
        shares, residuals = special.softmax(heights, axis=1), z - width * np.logaddexp.reduce(heights, axis=1)
        weights = 1 / (1 + ratio(residuals, PIECES.outlier * np.median(np.abs(residuals))) ** 2)
        jacobian = (shares[:, :, None] * regressors[:, None, :]).reshape(len(z), -1)
        normal = (jacobian.T * weights) @ jacobian
        damping = PIECES.damping * (normal.diagonal() + 1e-9 * normal.trace())
        step = np.linalg.solve(normal + np.diag(damping), jacobian.T @ (weights * residuals))
        planes = planes + step.reshape(planes.shape)
    return planes


def _unwarped(warp: Warps, z: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The mean and standard deviation of y to first order, from the mean and variance of z; shape (n,)."""
    mean = warp.inverse(z)
    return mean[:, 0], (np.sqrt(variance) * warp.slope(mean))[:, 0]


def _log_densities(y: Floats, mean: Floats, std: Floats) -> Floats:
    """The log-density of each y under Student's distribution, up to a constant; shape (n,)."""
    std, degrees = np.maximum(std, 1e-7 * np.ptp(y)), PIECES.student_degrees
    with np.errstate(all="ignore"):
        densities = -np.log(std) - (degrees + 1) / 2 * np.log1p(((y[:, 0] - mean) / std) ** 2 / degrees)
    return np.nan_to_num(densities, nan=-1e3, neginf=-1e3)
