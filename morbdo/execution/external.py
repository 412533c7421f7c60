"""`External`: a slow function that has no code, because someone or something else runs it."""

import inspect
import keyword
from collections.abc import Mapping, Sequence
from typing import Any

from morbdo import checks
from morbdo.disk import PathLike, as_path, search_folders
from morbdo.elements import MAX_ELEMENTS
from morbdo.errors import ProblemError
from morbdo.problem.function import Function
from morbdo.text import argument


class External:
    """A model that is run elsewhere: behind a queue, by a colleague, or on a test rig. It needs a surrogate.

    A call that needs runs writes them to a table in the `folder`, and raises `RunsNeeded`. Fill in the
    outputs, and make the same call again.

    Parameters
    ----------
    inputs
        The names of the variables and quantities that the model reads.
    folder
        Where the tables are kept. It is the whole state of the study, and may be moved.
    sizes
        An output's name → its number of elements, for those that are arrays.
    """

    __pointwise__ = True

    def __init__(
        self, inputs: Sequence[str], folder: PathLike, *, sizes: Mapping[str, int] | None = None
    ) -> None:
        names = [inputs] if isinstance(inputs, str) else list(inputs) if isinstance(inputs, Sequence) else []
        usable = all(
            isinstance(name, str) and name.isidentifier() and not keyword.iskeyword(name) for name in names
        )
        if not (names and usable and len(set(names)) == len(names)):
            raise ProblemError(f"External takes its inputs as a list of different names, not {inputs!r:.60}.")
        if not isinstance(sizes, Mapping | None):
            raise ProblemError(f"sizes must be a dict such as {{'stress': 16}}, not {sizes!r:.60}.")
        # A relative folder lies in the working directory, unless there is one beside the problem's file
        # alone.
        places = [start / as_path(folder) for start in search_folders()]
        self.folder = next((place for place in places if place.exists()), places[0])
        self.sizes = {
            k: checks.whole(v, f"The size of {k!r}", 1, MAX_ELEMENTS) for k, v in (sizes or {}).items()
        }
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        )

    def __call__(self, **inputs: Any) -> Any:
        raise ProblemError(
            "An External has no code to call. State it by itself as a quantity or a constraint."
        )

    def __repr__(self) -> str:
        return f"External({list(self.__signature__.parameters)}, {str(self.folder)!r})"


def refuse_external(functions: Sequence[Function]) -> None:
    """For a call that would run every function itself."""
    for function in functions:
        if isinstance(function.target, External):
            raise ProblemError(
                f"{function.name!r} is an External, which can only be modelled from its tables. Solve or "
                f"verify with {argument('surrogate', True)}."
            )
