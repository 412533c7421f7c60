"""What ``run`` prints about its fronts."""

from dataclasses import replace

from morbdo.api.results import Sweep
from morbdo.display import text
from morbdo.display.table import Column, Table

_ACROSS = 6  # columns of numbers that fit a narrow terminal


def front_tables(name: str, fronts: Sweep, cost: str) -> list[Table]:
    """The comparison, and for one objective the designs, since they are then the answer."""
    total = (
        f"{sum(front.constraint_calls for front in fronts.fronts):,} constraint evaluations for all fronts."
    )
    title = f"{name}: each front against the deterministic one"
    comparison = replace(fronts.compare().table(), title=title).noted(total, cost)
    return [comparison, *(_designs(fronts) if len(fronts[0].objectives) == 1 else ())]


def _designs(fronts: Sweep) -> list[Table]:
    """Targets against variables. The more numerous run down, and the others go on in further tables."""
    found = {f"{beta:g}": front.best().X[0] for beta, front in fronts.items() if len(front)}
    names = [text.with_unit(name, fronts[0].units.get(name)) for name in fronts[0].variables]
    cells = [[text.number(value, 6) for value in x] for x in found.values()]
    if len(names) > len(found):
        first = Column("variable", names, words=True)
        columns = [Column(f"β = {beta}", values) for beta, values in zip(found, cells, strict=True)]
    else:
        first = Column("β", list(found))
        columns = [Column(name, [values[i] for values in cells]) for i, name in enumerate(names)]
    return [
        Table("The best design" + ", continued" * bool(start), [first, *columns[start : start + _ACROSS]])
        for start in range(0, len(columns), _ACROSS)
    ]
