"""Remembering a function's recent outputs, so that no point is computed twice."""

import numpy as np

from morbdo.arrays import Bools, Floats

_OVERHEAD = 200  # bytes that Python spends on an entry, besides its numbers
_LEAST_ENTRIES = 200  # enough for the points of a few gradients, however wide the outputs


class Memo:
    """Outputs by inputs, in bounded memory: when the newer half fills, the older half is forgotten.

    Parameters
    ----------
    varying
        Per input: False for a constant, which need not be compared.
    memory
        In bytes.
    """

    def __init__(self, varying: Bools, outputs: int, memory: float) -> None:
        self._varying = slice(None) if varying.all() else np.flatnonzero(varying)
        self._capacity = max(_LEAST_ENTRIES, memory / (2 * (_OVERHEAD + 8 * (varying.sum() + outputs))))
        self._newer: dict[bytes, bytes] = {}
        self._older: dict[bytes, bytes] = {}

    def look_up(self, rows: Floats) -> "Lookup":
        """Find which of `rows` are new."""
        if len(self._newer) > self._capacity:
            self._older, self._newer = self._newer, {}
        return Lookup(rows, _as_bytes(rows[:, self._varying] + 0.0), self._newer, self._older)


class Lookup:
    """A batch of points, of which only the distinct new ones, `missing`, need computing."""

    def __init__(
        self, rows: Floats, keys: list[bytes], newer: dict[bytes, bytes], older: dict[bytes, bytes]
    ) -> None:
        self._keys, self._newer, self._older = keys, newer, older
        self._new = {key: i for i, key in enumerate(keys) if key not in newer and key not in older}
        self.missing = rows if len(self._new) == len(rows) else rows[list(self._new.values())]

    def complete(self, values: Floats) -> Floats:
        """Store the outputs for `missing`, and return those of the whole batch."""
        newer, older = self._newer, self._older
        newer.update(zip(self._new, _as_bytes(values), strict=True))
        if len(values) == len(self._keys):
            return values
        joined = b"".join([newer.get(key) or older[key] for key in self._keys])
        return np.frombuffer(joined).reshape(len(self._keys), -1)


def _as_bytes(rows: Floats) -> list[bytes]:
    if not rows.shape[1]:
        return [b""] * len(rows)
    return np.ascontiguousarray(rows).view(f"V{8 * rows.shape[1]}").ravel().tolist()
