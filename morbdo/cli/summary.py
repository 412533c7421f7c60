"""What ``run`` prints about its fronts."""

from dataclasses import replace

from morbdo.api.results import Sweep
from morbdo.display.fronts import findings, optimum_table
from morbdo.display.table import Table


def front_tables(name: str, fronts: Sweep, cost: str, slow: bool) -> list[Table]:
    """The comparison, and for one objective the designs, since they are then the answer.

    With a `slow` function its runs are the cost, and a total of constraint evaluations would only confuse.
    """
    table = fronts.compare().table()
    calls = sum(front.constraint_calls for front in fronts.fronts)
    notes = [*findings(fronts.fronts), cost]
    notes += [f"{calls:,} constraint evaluations for all fronts."] * (not slow)
    comparison = replace(table, title=f"{name}: {table.title[0].lower()}{table.title[1:]}").noted(*notes)
    one_objective = len(fronts.fronts[0].objectives) == 1
    return [comparison, optimum_table(fronts.fronts)] if one_objective else [comparison]
