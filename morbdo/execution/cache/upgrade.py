"""Taking over the runs of a cache of format 1, except those that can be shown to be stale."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from morbdo.execution.cache.contents import Unreadable
from morbdo.execution.cache.released import Released
from morbdo.execution.cache.store import Series, Store
from morbdo.execution.command.command import Command
from morbdo.execution.command.template import overran
from morbdo.execution.digests import stamp, written_at
from morbdo.model.function import Function, layers


class Upgrade:
    """The search for one function's series of format 1.

    Attributes
    ----------
    series
        The series, if there is one that holds.
    objection
        Otherwise, where one has the function's fingerprint: it, and why it does not hold.
    """

    def __init__(self, store: Store, function: Function, everything: Sequence[Series]) -> None:
        self._store, self._function = store, function
        self.series: Series | None = None
        self.objection: tuple[Series, str] | None = None
        old = [series for series in everything if series.format_1 is not None]
        if not any(series.name == function.name for series in old):
            return
        try:
            self._released = Released.of(function)
        except (Unreadable, RecursionError):
            return
        self._fingerprints = {series.fingerprint for series in old}
        for series in old:
            if self._released.digest(_left_out(series)) == series.fingerprint and store.count(series.id):
                if not (reason := self._mislabelled() or self._edited(series)):
                    self.series = series
                    return
                self.objection = series, reason

    def _mislabelled(self) -> str:
        """That release read a named tuple or a Series by position."""
        outputs = list(self._function.outputs)
        for order in self._released.orders:
            named = list(dict.fromkeys(name for name in order if type(name) is str and name in outputs))
            if len(named) == len(outputs) and named != outputs:
                return MISLABELLED
        return ""

    def _edited(self, series: Series) -> str:
        """What that release left out as a log must be as at first or, if a file, have grown in its runs."""
        left_out, released = _left_out(series), self._released
        if not released.holds_data(left_out):
            return ""
        files = [file for file in released.files(left_out).values() if any(stamp(file)[:1])]
        found = not self._fingerprints.isdisjoint(released.first_digests(left_out))
        if found and not any(_newer(file, series) for file in files):
            return ""
        names = [str(file) for file in files] or [path.rpartition(".")[2] for path in left_out]
        return f"an earlier morbdo took {' and '.join(names)} for a log, and it may have been edited"

    def finish(self, named: Mapping[str, Path]) -> Iterator[str]:
        """Set aside the runs whose numbers were misread, and tell of the files that were not followed."""
        series, name = self.series, self._function.name
        assert series is not None
        if count := self._set_aside(series):
            yield (
                f"{count:,} cached runs of {name!r} are not used: an earlier morbdo gave it a number too "
                "long for its field, which the program may have misread."
            )
        followed = set(self._released.files(self._released.values.keys() - set(_left_out(series))).values())
        logs = self._released.files(_left_out(series)).values()
        doubts = [
            str(file)
            for file in named.values()
            if file not in followed and any(stamp(file)[:1]) and (file in logs or _newer(file, series))
        ]
        if doubts:
            yield (
                f"The cached runs of {name!r} are from an earlier morbdo, which did not follow changes in "
                f"{' and '.join(doubts)}. They are used. If you have edited that since, give a version=."
            )

    def _set_aside(self, series: Series) -> int:
        function = self._function
        *_, command = layers(function.target)
        if not isinstance(command, Command) or command.inputs != function.inputs:
            return 0
        texts = command.texts().values()
        rows = [
            run.inputs
            for run in self._store.evaluations(series.id)
            if any(
                overran(text, dict(zip(function.inputs, run.inputs.tolist(), strict=True))) for text in texts
            )
        ]
        if rows:
            aside = self._store.add(function, series.pointwise, None, None)
            for row in rows:
                self._store.move(row, series.id, aside)
        return len(rows)


MISLABELLED = "an earlier morbdo read its labelled outputs in the wrong order"


def _left_out(series: Series) -> list[str]:
    return list((series.format_1 or {})["left_out"])


def _newer(file: Path, series: Series) -> bool:
    return written_at(stamp(file)) > (series.format_1 or {})["written"]
