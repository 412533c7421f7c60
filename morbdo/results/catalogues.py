"""`CatalogueRecord`: a catalogue as a result keeps it, so that a checker can see what was chosen from."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from morbdo.arrays import Floats
from morbdo.problem.design import Catalogue
from morbdo.results.base import Frozen, Shape


@dataclass(frozen=True, eq=False, kw_only=True)
class CatalogueRecord(Frozen):
    """The properties of every row. `file` and `sha256` are empty unless it was read from a file."""

    labels: tuple[str, ...]
    columns: tuple[str, ...]
    units: Annotated[tuple[str, ...], Shape("columns")]
    values: Annotated[Floats, Shape("labels", "columns")]
    file: str
    sha256: str

    @classmethod
    def of(cls, catalogue: Catalogue) -> Self:
        return cls(
            labels=catalogue.labels,
            columns=tuple(catalogue.columns),
            units=tuple(catalogue.units.get(name, "") for name in catalogue.columns),
            values=np.column_stack(list(catalogue.columns.values())),
            file=catalogue.file,
            sha256=catalogue.sha256,
        )
