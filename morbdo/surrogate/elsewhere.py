"""How the runs that come back in tables enter the ordinary loop of active learning.

Every call goes through the study from its start. Where the loop asks for runs, it gets the folder's next
table, whatever that holds. So each table is predicted from those before it alone, on any machine. A run that
lies close to a point that was asked for stands for that point, in a test too. The others only improve the
models, and a test or a screening with a point missing is made again. When the tables run out, the next is
written.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import linear_sum_assignment

from morbdo.arrays import Floats, Ints, ratio
from morbdo.surrogate.folder import Returned
from morbdo.surrogate.models.emulator import Emulator


@dataclass(frozen=True)
class _TableRules:
    #: A run stands for a point if no input differs by more than this share of its range,
    near: float = 0.02
    #: or by more than this share of its value, as rounding to three digits may.
    rounding: float = 0.005
    #: A value is suspect if it lies this many kriging deviations from its prediction,
    deviations: float = 6.0
    #: and differs from that by this share of the greater of the two,
    of_value: float = 0.5
    #: and by this share of the output's median size.
    of_usual: float = 0.1
    #: In the first table, which nothing predicts: this factor from the median of an output of one sign.
    factor: float = 300.0


_RULES = _TableRules()


def standing_for(asked: Floats, returned: Floats, known: Floats) -> Ints:
    """For each row `asked` for, its own among those `returned`, or −1. `known` are the earlier runs."""
    allowed = np.maximum(
        _RULES.near * np.ptp(np.vstack([asked, known]), axis=0), _RULES.rounding * np.abs(asked)
    )
    apart = np.abs(asked[:, None] - returned)
    distance = ratio(apart, allowed[:, None], np.inf).max(axis=2, initial=0, where=apart > 0)
    rows, partners = linear_sum_assignment(np.where(distance <= 1, distance, len(asked) + 1))
    found = np.full(len(asked), -1)
    found[rows] = np.where(distance[rows, partners] <= 1, partners, -1)
    return found


def suspect_values(table: Returned, names: tuple[str, ...], emulator: Emulator | None) -> list[str]:
    """A remark on the values that are far from what the `emulator` predicts, if there are any."""
    values = table.values
    if emulator is None:
        expected = np.broadcast_to(np.ma.median(np.ma.masked_invalid(values), axis=0).filled(0), values.shape)
        factor, one_sign = ratio(values, expected, 1.0), ~(values * expected <= 0).any(axis=0)
        far = one_sign & ((factor > _RULES.factor) | (factor < 1 / _RULES.factor))
    else:
        mean, std = emulator.predict(table.rows)
        low, expected, high = (
            emulator.unwarped(mean + side * _RULES.deviations * std) for side in (-1, 0, 1)
        )
        least = np.maximum(
            _RULES.of_value * np.maximum(abs(values), abs(expected)),
            _RULES.of_usual * np.nanmedian(abs(emulator.values)),
        )
        far = ((values < np.fmin(low, high)) | (values > np.fmax(low, high))) & (
            abs(values - expected) > least
        )
    rows = np.flatnonzero(far.any(axis=1))
    if not len(rows):
        return []
    row, column = rows[0], far[rows[0]].argmax()
    more = (
        f" The same goes for {', '.join(table.labels[each] for each in rows[1:])}." if len(rows) > 1 else ""
    )
    return [
        f"{table.labels[row]} in {table.path.name} has {names[column]} = {values[row, column]:.4g}, where "
        f"about {expected[row, column]:.3g} was expected.{more} Check the units, and correct the table if it "
        "is wrong. Until then it is used as it stands."
    ]
