"""Outputs with kinks: the greatest or least of a few smooth pieces, each with its own kriging model.

The greatest stress in a part is such an output, and no stationary kernel suits it. The runs are first shared
out among planes (max-affine regression: Magnani and Boyd, 2009). Then each goes to the piece that predicts
it best without having seen it, and the pieces are fitted again.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from morbdo.arrays import Floats, Ints
from morbdo.surrogate.kriging import Fit, Process, Sites, factorised, fit
from morbdo.surrogate.transforms import Warps

MOST_PIECES = 4
_SPARE_RUNS = 4  # that a piece needs beyond one for each input
_STARTS, _SWEEPS = 12, 12  # of max-affine regression
_REFITS = 4
#: Log-density that a further piece must gain for each run. The choice between two can gain that by itself.
_GAIN = 0.7
_TAILS = 3.0  # degrees of freedom of the density, so that one wild run decides nothing


class Piece:
    """A model of the column y from the runs that are its `own`."""

    def __init__(self, rows: Floats, y: Floats, own: Ints, last: Fit | None, afresh: bool) -> None:
        sites = {logarithmic: Sites(rows[own], logarithmic, None) for logarithmic in (False, True)}
        self.own, self.fit = own, fit(sites, y[own], rows.shape[1], last, afresh)
        self._process = factorised(sites[self.fit.kernel.logarithmic], self.fit.kernel)
        self._z = self.fit.warp(y[own])
        self._dual, self._trend = self._process.coefficients(self._z)
        self._variance = self._process.variances(self._z)

    def predict(self, rows: Floats, spread: bool) -> tuple[Floats, Floats]:
        """The mean of y, and if asked its standard deviation."""
        process, Z = self._process, self._process.sites.scaling(rows)
        towards = process.towards(Z)
        z = towards @ self._dual + process.sites.trend(Z) @ self._trend
        variance = self._variance * process.spread(Z, towards)[:, None] if spread else 0 * z
        return _unwarped(self.fit.warp, z, variance)

    def scores(self, rows: Floats, y: Floats) -> Floats:
        """The log-density of each run, for a piece that has not seen it."""
        mean, deviation = self.predict(rows, spread=True)
        residuals, variances = self._process.left_out(self._z)
        mean[self.own], deviation[self.own] = _unwarped(self.fit.warp, self._z - residuals, variances)
        return log_densities(y, mean, deviation)


def plain_score(process: Process, warp: Warps, y: Floats) -> float:
    """The mean log-density of the runs under one model of them all, each left out in turn."""
    z = warp(y)
    residuals, variances = process.left_out(z)
    return float(log_densities(y, *_unwarped(warp, z - residuals, variances)).mean())


def _unwarped(warp: Warps, z: Floats, variance: Floats) -> tuple[Floats, Floats]:
    mean = warp.inverse(z)
    return mean[:, 0], (np.sqrt(variance) * warp.slope(mean))[:, 0]


def log_densities(y: Floats, mean: Floats, deviation: Floats) -> Floats:
    """Of the column y under Student's distribution, up to a constant."""
    deviation = np.maximum(deviation, 1e-7 * np.ptp(y))
    with np.errstate(all="ignore"):
        scores = -np.log(deviation) - (_TAILS + 1) / 2 * np.log1p(
            ((y[:, 0] - mean) / deviation) ** 2 / _TAILS
        )
    return np.nan_to_num(scores, nan=-1e3, neginf=-1e3)


@dataclass(frozen=True)
class Pieces:
    """y is the greatest of the pieces where `side` is 1, and the least where it is −1."""

    pieces: list[Piece]
    side: float
    score: float  #: the mean log-density of the runs, each left out in turn, less the price of the pieces

    def predict(self, rows: Floats, spread: bool, reach: float) -> tuple[Floats, Floats]:
        """The mean; and a deviation such that `reach` of them also cover a piece that could take over."""
        means, deviations = np.array([piece.predict(rows, spread) for piece in self.pieces]).transpose(
            1, 0, 2
        )
        top = (self.side * means).max(axis=0)
        return self.side * top, ((self.side * means - top) / reach + deviations).max(axis=0)


def find_pieces(
    rows: Floats, y: Floats, whole: Fit, to_beat: float, last: Pieces | None, afresh: bool
) -> Pieces | None:
    """The pieces that predict the column y best, if they beat the score of the model of the `whole`.

    The `last` pieces take in the new runs. If `afresh`, the runs are also shared out anew.
    """
    found = (
        []
        if last is None
        else [_settled(rows, y, _extended(last, rows, y), last.side, [p.fit for p in last.pieces], afresh)]
    )
    sites = Sites(rows, whole.kernel.logarithmic, None)
    for count in range(2, MOST_PIECES + 1) if afresh else ():
        if count * (sites.Z.shape[1] + _SPARE_RUNS) > len(rows) or (
            last is not None and count < len(last.pieces)
        ):
            continue
        best = max([to_beat, *(each.score for each in found if each is not None)])
        labels, side = _planes(sites.trend(sites.Z), whole.warp(y)[:, 0] * (whole.warp.sign[0] or 1), count)
        found.append(new := _settled(rows, y, labels, side, [None] * count, afresh=True))
        if (new is None or new.score <= best) and (last is None or count > len(last.pieces)):
            break
    return max(
        (each for each in found if each is not None and each.score > to_beat),
        key=lambda each: each.score,
        default=None,
    )


def _extended(last: Pieces, rows: Floats, y: Floats) -> Ints:
    """Each run's piece. New runs come after the old, and go to the piece that predicts them best."""
    labels = np.argmax([log_densities(y, *piece.predict(rows, spread=True)) for piece in last.pieces], axis=0)
    for label, piece in enumerate(last.pieces):
        labels[piece.own] = label
    return labels


def _settled(
    rows: Floats, y: Floats, labels: Ints, side: float, fits: Sequence[Fit | None], afresh: bool
) -> Pieces | None:
    """Fit the pieces and move runs between them, in turn. None if a piece is left with too few."""
    best, fewest = None, (np.ptp(rows, axis=0) > 0).sum() + _SPARE_RUNS
    for refit in range(_REFITS):
        shares = [np.flatnonzero(labels == label) for label in range(len(fits))]
        if any(len(own) < fewest or not np.ptp(y[own]) for own in shares):
            break
        pieces = [
            Piece(rows, y, own, last, afresh and refit % 2 == 0)
            for own, last in zip(shares, fits, strict=True)
        ]
        scores = np.array([piece.scores(rows, y) for piece in pieces])
        own_scores = scores[labels, np.arange(len(y))]
        # A piece that overshoots the runs of another spoils them, since the greatest is what is predicted.
        means = np.array([piece.predict(rows, spread=False)[0] for piece in pieces])
        over = (side * (means - y[:, 0])).max(axis=0)
        own_scores = np.minimum(own_scores, -np.log(np.maximum(over, 1e-300)) - 1)
        found = Pieces(pieces, side, float(own_scores.mean() - _GAIN * np.log2(len(pieces))))
        best = found if best is None or found.score > best.score else best
        fits, before, labels = [piece.fit for piece in pieces], labels, scores.argmax(axis=0)
        if (labels == before).all():
            break
    return best


def _planes(trend: Floats, z: Floats, count: int) -> tuple[Ints, float]:
    """Each run's plane, and the side, in the max-affine or min-affine fit that leaves least over."""
    rng, best = np.random.default_rng(len(z)), (np.inf, np.zeros(len(z), dtype=np.intp), 1.0)
    for start in range(2 * _STARTS):
        side = 1.0 - 2 * (start % 2)
        labels = (
            ((trend[:, None] - trend[rng.choice(len(z), count, replace=False)]) ** 2)
            .sum(axis=2)
            .argmin(axis=1)
        )
        for _ in range(_SWEEPS):
            if np.bincount(labels, minlength=count).min() < 2:
                break
            planes = (
                side
                * trend
                @ np.transpose([np.linalg.lstsq(trend[labels == k], z[labels == k])[0] for k in range(count)])
            )
            before, labels = labels, planes.argmax(axis=1)
            leftover = np.abs(side * planes.max(axis=1) - z).sum()
            if (
                leftover < best[0]
                and np.bincount(labels, minlength=count).min() >= trend.shape[1] - 1 + _SPARE_RUNS
            ):
                best = leftover, labels, side
            if (labels == before).all():
                break
    return best[1:]
