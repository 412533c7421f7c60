"""Designs as columns of text, with catalogues by their labels and long arrays by their ranges."""

from collections.abc import Mapping, Sequence

from morbdo.arrays import Floats, Ints
from morbdo.display import text
from morbdo.display.table import Column
from morbdo.results.elements import labelled, spans, unit_of

LONG = 12  # elements: a longer array is shown by its range, and in full only in files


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
    for name, span in spans(names).items():
        places = range(len(names))[span] if isinstance(span, slice) else [span]
        if len(places) > LONG:
            header = f"{text.with_unit(name, unit_of(names[places[0]], units))}, {len(places):,} values"
            columns.append(Column(header, [text.span(row, digits) for row in values[:, span]]))
        elif name in labels:
            columns.append(Column(name, labelled(values[:, span], labels[name]).tolist(), words=True))
        else:
            columns += [
                Column(text.titled(names[i], units), [text.number(value, digits) for value in values[:, i]])
                for i in places
            ]
    return columns


def turned(columns: Sequence[Column], first: str, headers: Sequence[str]) -> list[Column]:
    """The columns as rows, beneath one of `headers` for each row that they had."""
    names = Column(first, [column.header for column in columns], words=True)
    return [names, *(Column(h, [column.cells[i] for column in columns]) for i, h in enumerate(headers))]
