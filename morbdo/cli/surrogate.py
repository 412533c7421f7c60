"""The flags of the commands that can work on a surrogate."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cyclopts import Group, Parameter

import morbdo


@Parameter(name="*", group=Group("Surrogate", sort_key=3.5))
@dataclass(frozen=True, kw_only=True)
class Surrogate:
    """Whether to work on kriging models of the slow functions. Any of the others implies the first.

    Parameters
    ----------
    surrogate
        Work on kriging models of the slow functions, for a few dozen true runs.
    surrogate_data
        Start from earlier runs: a table such as morbdo runs writes, or a result found with --surrogate.
    surrogate_tolerance
        The error allowed in the reliability index (0.01).
    surrogate_batch
        The runs of one round; by default enough to fill the workers.
    """

    surrogate: bool = False
    surrogate_data: Path | None = None
    surrogate_tolerance: float | None = None
    surrogate_batch: int | None = None

    def keywords(self, earlier: Any = None) -> dict[str, Any]:
        """The library's ``surrogate=``. An `earlier` result that was found on one gives it its runs."""
        if self == EXACT:
            return {}
        data: Any = self.surrogate_data
        last = getattr(earlier, "fronts", [earlier])[-1]
        data = earlier if getattr(last, "surrogate", None) is not None else data
        given = {"tolerance": self.surrogate_tolerance, "batch": self.surrogate_batch, "data": data}
        return {"surrogate": morbdo.Kriging(**{name: v for name, v in given.items() if v is not None})}


EXACT = Surrogate()
