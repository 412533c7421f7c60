"""`Kriging`: the settings of a surrogate."""

from dataclasses import dataclass
from typing import Any

from morbdo import checks
from morbdo.errors import ProblemError
from morbdo.problem.function import Function
from morbdo.problem.problem import ReliabilityProblem
from morbdo.surrogate.earlier import check_data
from morbdo.surrogate.initial import varying_inputs
from morbdo.surrogate.learning import STOPPING
from morbdo.text import argument

MOST_INPUTS = 100  #: of one slow function, not counting constants; its initial design is twice as many runs
_TOLERANCES = (1e-4, 1.0)  # in β: the MPP searches are no finer, and a looser one would promise nothing


@dataclass(frozen=True, eq=False)
class Kriging:
    """Solve on kriging models of the slow functions, and run those only where the answer is uncertain.

    A slow function is a `Command`, or one declared `pointwise`. All other functions stay exact.

    Parameters
    ----------
    tolerance
        By how much a design of a converged front may fall short of its β on the true model.
    batch
        The runs of one round. By default that fills the workers, and grows with the runs made. The same
        seed and the same batch choose the same points, which a cache then serves.
    data
        Earlier runs, with a column for each input and output of a slow function: the path of a table such
        as ``morbdo runs`` writes, a data frame or a dict of columns, or a result found on a surrogate.
    """

    tolerance: float = 0.01
    batch: int | None = None
    data: Any = None

    def __post_init__(self) -> None:
        least, most = _TOLERANCES
        if not least <= checks.positive(self.tolerance, "tolerance") <= most:
            raise ProblemError(
                f"tolerance is in units of β, from {least:g} to {most:g}; not {self.tolerance:g}."
            )
        if self.batch is not None:
            checks.whole(self.batch, "batch", 1, STOPPING.most_runs // 4)
        check_data(self.data)

    def __repr__(self) -> str:
        data = "" if self.data is None else ", data=…"
        return f"Kriging(tolerance={self.tolerance:g}, batch={self.batch}{data})"


def as_kriging(surrogate: Any) -> Kriging | None:
    """The settings that the option ``surrogate=`` stands for, if any."""
    if surrogate is None or isinstance(surrogate, Kriging):
        return surrogate
    if isinstance(surrogate, bool):
        return Kriging() if surrogate else None
    raise ProblemError(f"surrogate must be True, False or morbdo.Kriging(…), not {surrogate!r:.80}.")


def slow_functions(problem: ReliabilityProblem, objectives: bool) -> list[Function]:
    """The slow functions that the constraints need, and the `objectives` if asked.

    A problem is refused if it has none, or if one has more than `MOST_INPUTS`.
    """
    used = slice(None if objectives else -len(problem.objectives))
    blocks = [block for block, serves in problem.graph.serves.items() if serves[used].any()]
    slow = [function for block in blocks for function in block.functions if function.declared_pointwise]
    if not slow:
        which = "the objectives and constraints" if objectives else "the constraints"
        raise ProblemError(
            f"{argument('surrogate')} replaces slow functions, and {which} depend on none. "
            "Declare the function that runs your model as morbdo.pointwise(function), or make it a "
            "morbdo.Command. Formulas need no surrogate."
        )
    for function in slow:
        if (count := varying_inputs(problem, function)) > MOST_INPUTS:
            raise ProblemError(
                f"{function.name!r} has {count:,} inputs that vary, and a surrogate takes at most "
                f"{MOST_INPUTS}. Let elements that vary together share a variable, or leave "
                f"out {argument('surrogate')}."
            )
    return slow
