"""`Table`: rows of text, shown alike in a terminal, as a string and in a notebook."""

import io
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.segment import Segment
from rich.table import Table as Grid
from rich.text import Text

from morbdo.arrays import Floats
from morbdo.display.text import number, printable, with_unit

_GAP = 2
_STYLES = {"meets": "green", "misses": "bold red", "undecided": "yellow"}


@dataclass(frozen=True)
class Column:
    """A header and its cells. Numbers are set flush right and never broken; `words` wrap."""

    header: str
    cells: Sequence[str]
    words: bool = False


@dataclass(frozen=True)
class Table:
    """A titled table with notes beneath. No text in it is ever read as markup."""

    title: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()

    def noted(self, *notes: str) -> "Table":
        """With more notes beneath."""
        return Table(self.title, self.columns, [*self.notes, *notes])

    def shortened(self, rows: int) -> "Table":
        """With the middle left out, if there are more than `rows` rows."""
        if len(self.columns[0].cells) <= rows:
            return self
        half = rows // 2
        columns = [Column(c.header, [*c.cells[:half], "…", *c.cells[-half:]], c.words) for c in self.columns]
        return Table(self.title, columns, self.notes)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Segment]:
        def text(content: str, style: str = "") -> Text:
            return Text(printable(content, options.encoding), style)

        headers = [text(column.header) for column in self.columns]
        cells = [[text(cell, _STYLES.get(cell, "")) for cell in column.cells] for column in self.columns]
        widths = _widths(self.columns, headers, cells, options.max_width)
        rule = printable("─", options.encoding)
        gap = _GAP if sum(widths) + _GAP * (len(widths) - 1) <= options.max_width else 1
        grid = Grid.grid(padding=(0, gap, 0, 0))
        for column in self.columns:
            grid.add_column(justify="left" if column.words else "right")
        grid.add_row(*(_wrapped(console, h, w) for h, w in zip(headers, widths, strict=True)), style="bold")
        grid.add_row(*(rule * width for width in widths))
        for row in zip(*cells, strict=True):
            grid.add_row(*(_wrapped(console, cell, width) for cell, width in zip(row, widths, strict=True)))

        # A table that cannot fit runs over the edge, since a number cut short would mislead.
        wide = options.update(width=sum(widths) + _GAP * len(widths))
        parts = [(text(self.title, "bold"), options), *[(grid, wide)] * bool(cells[0])]
        for part, room in (*parts, *((text(note), options) for note in self.notes)):
            for line in console.render_lines(part, room, pad=False):  # type: ignore[arg-type]
                length = cell_len("".join(segment.text for segment in line).rstrip())
                yield from Segment.adjust_line_length(line, length)
                yield Segment.line()

    def __str__(self) -> str:
        stream = io.StringIO()
        console = Console(
            file=stream, width=100, color_system=None, force_jupyter=False, legacy_windows=False
        )
        console.print(self, crop=False)
        return stream.getvalue().rstrip("\n")

    def html(self) -> str:
        """The table for a notebook. Its classes keep MathJax from reading ``$`` in a name."""

        def row(tag: str, texts: Sequence[str]) -> str:
            sides = ("left" if column.words else "right" for column in self.columns)
            cells = (
                f'<{tag} style="text-align:{side}">{escape(text)}</{tag}>'
                for side, text in zip(sides, texts, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        head = row("th", [column.header for column in self.columns])
        body = "".join(row("td", texts) for texts in zip(*(c.cells for c in self.columns), strict=True))
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self.title)}</b></p>'
            f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{notes}</div>"
        )


def design_columns(names: Sequence[str], values: Floats, units: Mapping[str, str]) -> list[Column]:
    """A column of row numbers, and one for each name."""
    named = (
        Column(with_unit(name, units.get(name)), [number(value) for value in column])
        for name, column in zip(names, values.T, strict=True)
    )
    return [Column("row", [str(row) for row in range(len(values))]), *named]


def _wrapped(console: Console, text: Text, width: int) -> Text:
    lines = text.wrap(console, width)
    for line in lines:
        line.rstrip()
    return Text("\n").join(lines)


def _widths(columns: Sequence[Column], headers: list[Text], cells: list[list[Text]], room: int) -> list[int]:
    """The least width of each column; then spare room goes to wrapped cells, and last to headers."""

    def longest(texts: list[Text], wrapped: bool) -> int:
        parts = (part for text in texts for part in (text.plain.split() if wrapped else [text.plain]))
        return max(map(cell_len, parts), default=1)

    widths = [
        max(longest([header], True), longest(texts, column.words))
        for column, header, texts in zip(columns, headers, cells, strict=True)
    ]
    spare = room - sum(widths) - _GAP * (len(widths) - 1)
    for place, texts in [*enumerate(cells), *enumerate([header] for header in headers)]:
        wish = max(0, longest(texts, False) - widths[place])
        extra = wish if wish <= spare else max(spare, 0) * (texts is cells[place])
        widths[place] += extra
        spare -= extra
    return widths
