"""Designs as columns of text, with catalogues by their labels and long arrays by their ranges."""

from collections.abc import Mapping, Sequence

from morbdo.arrays import Floats, Ints
from morbdo.display import text
from morbdo.display.table import Column
from morbdo.results.elements import grouped, labelled, unit_of


def row_column(rows: Ints) -> Column:
    """The designs' row numbers."""
    return Column("row", [str(row) for row in rows])


def value_columns(
    names: Sequence[str],
    values: Floats,
    units: Mapping[str, str],
    labels: Mapping[str, Sequence[str]],
    digits: int = 5,
) -> list[Column]:
    """A column for each name, or one for all the elements of a long array."""
    columns = []
    for name, places in grouped(names).items():
        header, own = text.with_unit(name, unit_of(names[places[0]], units)), values[:, places]
        choices = labels.get(names[places[0]])
        if choices:
            cells = [text.listed(list(dict.fromkeys(row))) for row in labelled(own, choices).tolist()]
        else:
            cells = [text.span(row, digits) for row in own]
        columns.append(Column(header + f", {len(places):,} values" * (len(places) > 1), cells, bool(choices)))
    return columns


def turned(columns: Sequence[Column], first: str, headers: Sequence[str]) -> list[Column]:
    """The columns as rows, beneath one of `headers` for each row that they had."""
    names = Column(first, [column.header for column in columns], words=True)
    return [names, *(Column(h, [column.cells[i] for column in columns]) for i, h in enumerate(headers))]
