"""Remembering a function's recent outputs, so that no point is computed twice."""

import numpy as np

from morbdo.arrays import Floats


class Memo:
    """Outputs by inputs, in bounded memory: when the newer half fills, the older half is forgotten."""

    def __init__(self, inputs: int, outputs: int, memory: float) -> None:
        self._capacity = max(1_000, memory / (2 * (200 + 8 * inputs + 32 * outputs)))
        self._newer: dict[bytes, list[float]] = {}
        self._older: dict[bytes, list[float]] = {}

    def look_up(self, rows: Floats) -> "Lookup":
        """Find which of `rows` are new."""
        if len(self._newer) > self._capacity:
            self._older, self._newer = self._newer, {}
        return Lookup(rows, self._newer, self._older)


class Lookup:
    """A batch of points, of which only the distinct new ones, `missing`, need computing."""

    def __init__(
        self, rows: Floats, newer: dict[bytes, list[float]], older: dict[bytes, list[float]]
    ) -> None:
        self._newer, self._older = newer, older
        if rows.shape[1]:
            self._keys = np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}").ravel().tolist()
        else:
            self._keys = [b""] * len(rows)
        self._new = {key: i for i, key in enumerate(self._keys) if key not in newer and key not in older}
        self.missing = rows[list(self._new.values())]

    def complete(self, values: Floats) -> Floats:
        """Store the outputs for `missing`, and return those of the whole batch."""
        newer, older = self._newer, self._older
        newer.update(zip(self._new, values.tolist(), strict=True))
        if len(values) == len(self._keys):
            return values
        return np.array([newer.get(key) or older[key] for key in self._keys])
