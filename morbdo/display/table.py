"""`Table`: rows of text, shown alike in a terminal, as a string and in a notebook."""

import io
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape

from rich.cells import cell_len
from rich.console import Console, ConsoleOptions
from rich.segment import Segment
from rich.table import Table as Grid
from rich.text import Text

from morbdo.display.characters import printable

_GAP = 2  # characters between columns
_NARROW = 80  # characters: the narrowest usual terminal
_PHRASE = 18  # characters: a column of words is not wrapped narrower, or its rows would grow too tall
_STYLES = {"meets": "green", "misses": "bold red", "undecided": "yellow"}


@dataclass(frozen=True)
class Column:
    """A header and its cells. Numbers are set flush right and never broken; `words` wrap."""

    header: str
    cells: Sequence[str]
    words: bool = False
    follows: bool = False  #: whether it makes sense only beside the column before it


@dataclass(frozen=True)
class Table:
    """A titled table with notes beneath. No text in it is ever read as markup.

    Columns that do not fit the terminal go on in a further block, which repeats the first `keys` of them.
    """

    title: str
    columns: Sequence[Column]
    notes: Sequence[str] = ()
    keys: int = 1

    def noted(self, *notes: str) -> "Table":
        """With more notes beneath."""
        return replace(self, notes=[*self.notes, *notes])

    def reworded(self, shown: Callable[[str], str]) -> "Table":
        """With `shown` applied to every text."""
        columns = [replace(c, header=shown(c.header), cells=[*map(shown, c.cells)]) for c in self.columns]
        return replace(self, title=shown(self.title), columns=columns, notes=[*map(shown, self.notes)])

    def shortened(self, rows: int) -> "Table":
        """With the middle left out, if there are more than `rows` rows."""
        if len(self.columns[0].cells) <= rows:
            return self
        half = rows // 2
        columns = [replace(c, cells=[*c.cells[:half], "…", *c.cells[-half:]]) for c in self.columns]
        return replace(self, columns=columns)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> Iterator[Segment]:
        spelled = self.reworded(lambda content: printable(content, options.encoding))
        columns = spelled.columns
        yield from _lines(console, Text(spelled.title, "bold"), options)
        for place, block in enumerate(
            _blocks(columns, self.keys, options.max_width) if columns[0].cells else ()
        ):
            if place:
                yield Segment.line()
            widths = _widths(block, options.max_width)
            # A block that cannot fit runs over the edge, since a number cut short would mislead.
            wide = options.update(width=sum(widths) + _GAP * len(widths))
            yield from _lines(console, _grid(console, block, widths, options), wide)
        for note in spelled.notes:
            yield from _lines(console, Text(note), options)

    def __str__(self) -> str:
        stream, width = io.StringIO(), shutil.get_terminal_size().columns
        console = Console(
            file=stream, width=width, color_system=None, force_jupyter=False, legacy_windows=False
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


def fit_unbroken(columns: Sequence[Column]) -> bool:
    """Whether the columns fit the narrowest usual terminal with no cell wrapped."""
    widths = (max(_least_width(column), _longest(column.cells)) + _GAP for column in columns)
    return sum(widths) - _GAP <= _NARROW


def _lines(console: Console, part: Text | Grid, options: ConsoleOptions) -> Iterator[Segment]:
    """The rendered lines of `part`, without blanks at their ends."""
    for line in console.render_lines(part, options, pad=False):
        length = cell_len("".join(segment.text for segment in line).rstrip())
        yield from Segment.adjust_line_length(line, length)
        yield Segment.line()


def _grid(console: Console, columns: Sequence[Column], widths: list[int], options: ConsoleOptions) -> Grid:
    def wrapped(cells: Sequence[str], styled: bool = True) -> Iterator[Text]:
        for cell, width in zip(cells, widths, strict=True):
            lines = Text(cell, _STYLES.get(cell, "") if styled else "").wrap(console, width)
            for line in lines:
                line.rstrip()
            yield Text("\n").join(lines)

    gap = _GAP if sum(widths) + _GAP * (len(widths) - 1) <= options.max_width else 1
    grid = Grid.grid(padding=(0, gap, 0, 0))
    for column in columns:
        grid.add_column(justify="left" if column.words else "right")
    grid.add_row(*wrapped([column.header for column in columns], styled=False), style="bold")
    grid.add_row(*(printable("─", options.encoding) * width for width in widths))
    for row in zip(*(column.cells for column in columns), strict=True):
        grid.add_row(*wrapped(row))
    return grid


def _longest(texts: Sequence[str]) -> int:
    return max(map(cell_len, texts), default=1)


def _least_width(column: Column) -> int:
    """The width at which no word or number of a column is broken, and no phrase is squeezed."""
    unbroken = " ".join(column.cells).split() if column.words else column.cells
    return max(_longest([*column.header.split(), *unbroken]), min(_longest(column.cells), _PHRASE))


def _blocks(columns: Sequence[Column], keys: int, available: int) -> list[list[Column]]:
    """Split the columns into blocks that fit the `available` width, each led by the first `keys` columns."""
    widths = [_least_width(column) for column in columns]
    if sum(widths) + len(widths) - 1 <= available:
        return [list(columns)]
    starts = [place for place in range(keys, len(columns)) if not columns[place].follows]
    blocks: list[list[int]] = [[]]
    for start, end in zip(starts, [*starts[1:], len(columns)], strict=False):
        needed = sum(widths[place] + _GAP for place in (*range(keys), *blocks[-1], *range(start, end))) - _GAP
        if needed > available and blocks[-1]:
            blocks.append([])
        blocks[-1] += range(start, end)
    return [[*columns[:keys], *(columns[place] for place in block)] for block in blocks]


def _widths(columns: Sequence[Column], available: int) -> list[int]:
    """The least width of each column; then spare space goes to wrapped cells, and last to whole headers."""
    widths = [_least_width(column) for column in columns]
    spare = max(0, available - sum(widths) - _GAP * (len(widths) - 1))
    for place, column in enumerate(columns):
        extra = min(max(0, _longest(column.cells) - widths[place]), spare)
        widths[place], spare = widths[place] + extra, spare - extra
    for place, column in enumerate(columns):
        if 0 < (extra := cell_len(column.header) - widths[place]) <= spare:
            widths[place], spare = widths[place] + extra, spare - extra
    return widths
