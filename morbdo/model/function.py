"""One of the user's functions: what it reads, what it returns, and one call of it."""

import functools
import inspect
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ParamSpec, TypeVar

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.errors import ModelError, MorbdoError, ProblemError

_P = ParamSpec("_P")
_R = TypeVar("_R")


def pointwise(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Declare that `function` takes one point at a time, as scalars.

    morbdo finds that out by itself, for a few evaluations; the declaration saves them. Pointwise
    functions are also the ones that go to ``workers=`` and into ``cache=``, so declare any slow model.
    """
    if not callable(function):
        raise ProblemError(f"pointwise takes a function, not {function!r}.")

    @functools.wraps(function, updated=())
    def declared(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        return function(*args, **kwargs)

    declared.__pointwise__ = True  # type: ignore[attr-defined]
    return declared


class Crash(ModelError):
    """An external program gave no result. Within a run that is a failed point, not the end."""

    def __init__(self, details: str, folder: str | None = None) -> None:
        super().__init__(details, folder)
        self.details, self.folder = details, folder

    def __str__(self) -> str:
        return self.details + (f"\n  Its folder is kept: {self.folder}" if self.folder else "")


def layers(function: Any) -> Iterator[Any]:
    """A callable and each one inside it, through decorators and `functools.partial`."""
    while function is not None:
        yield function
        is_partial = isinstance(function, functools.partial)
        function = function.func if is_partial else getattr(function, "__wrapped__", None)


@dataclass(frozen=True, eq=False)
class Function:
    """A node of the function graph."""

    name: str  #: its key in ``calls``
    target: Callable[..., Any]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    positional: int = 0  #: how many of the inputs cannot be passed by keyword

    @classmethod
    def wire(
        cls,
        name: str,
        target: Any,
        outputs: tuple[str, ...],
        variables: Sequence[str],
        known: Collection[str],
    ) -> "Function":
        """Read from its signature which of the `known` names `target` takes."""
        if not callable(target):
            raise ProblemError(f"{name!r} must be a function, not {target!r}.")
        try:
            parameters = list(inspect.signature(target).parameters.values())
        except (TypeError, ValueError):
            parameters = [inspect.Parameter("args", inspect.Parameter.VAR_POSITIONAL)]
        kinds = [parameter.kind for parameter in parameters]
        if (
            kinds
            and kinds[0] is inspect.Parameter.VAR_POSITIONAL
            and inspect.Parameter.KEYWORD_ONLY not in kinds
        ):
            raise ProblemError(
                f"The arguments of {name!r} have no names, and functions take what they need by name. "
                "Wrap it in a lambda, or use functools.wraps in its decorator."
            )
        bound = {
            key for layer in layers(target) if isinstance(layer, functools.partial) for key in layer.keywords
        }
        inputs: list[str] = []
        for parameter in parameters:
            if parameter.kind is parameter.VAR_KEYWORD:
                inputs += [variable for variable in variables if variable not in {*inputs, *bound}]
            elif parameter.kind is parameter.VAR_POSITIONAL or parameter.name in bound:
                continue
            elif parameter.name in known:
                inputs.append(parameter.name)
            elif parameter.default is parameter.empty:
                raise ProblemError(
                    f"{name!r} takes an argument {parameter.name!r}, which is neither a variable nor a "
                    f"quantity. {checks.suggestion(parameter.name, known)}"
                )
        positional = sum(p.kind is p.POSITIONAL_ONLY and p.name in inputs for p in parameters)
        return cls(name, target, tuple(inputs), outputs, positional)

    @property
    def declared_pointwise(self) -> bool:
        """Whether the function says of itself that it takes one point at a time."""
        return any(getattr(layer, "__pointwise__", False) is True for layer in layers(self.target))

    def at(self, row: Floats) -> Floats:
        """Call with scalars: one value an output, NaN where the function gives none."""
        return self._call(list(row), row[None])[0]

    def over(self, rows: Floats) -> Floats:
        """Call once with arrays: rows × outputs."""
        return self._call(list(rows.T.copy()), rows)

    def _call(self, arguments: list[Any], rows: Floats) -> Floats:
        keywords = dict(zip(self.inputs[self.positional :], arguments[self.positional :], strict=True))
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are counted and reported instead
                result = self.target(*arguments[: self.positional], **keywords)
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, MorbdoError) else f"{type(error).__name__}: "
            raise ModelError(f"{self.name!r} failed{self._where(rows)}: {kind}{error}") from error
        if result is None:
            return np.full((len(rows), len(self.outputs)), np.nan)
        return np.column_stack([self._column(part, rows) for part in self._parts(result, rows)])

    def _where(self, rows: Floats) -> str:
        return f" at {checks.listing(self.inputs, rows[0], 10)}" if self.inputs else ""

    def _parts(self, result: Any, rows: Floats) -> Sequence[Any]:
        """Split what was returned into one part an output."""
        if isinstance(result, Mapping):
            for output in self.outputs:
                if output not in result:
                    raise ModelError(
                        f"{self.name!r} returned a dict without {output!r}{self._where(rows)}. "
                        + checks.suggestion(output, map(str, result))
                    )
            return [result[output] for output in self.outputs]
        if len(self.outputs) == 1:
            return result if isinstance(result, tuple) and len(result) == 1 else [result]
        if isinstance(result, float) and not np.isfinite(result):
            return [result] * len(self.outputs)
        if not (isinstance(result, tuple | list) or np.ndim(result)) or len(result) != len(self.outputs):
            raise ModelError(
                f"{self.name!r} must return a tuple of {len(self.outputs)} values or a dict with those "
                f"names, but returned {result!r:.80}{self._where(rows)}."
            )
        return result

    def _column(self, part: Any, rows: Floats) -> Floats:
        try:
            values = np.asarray(part)
            if values.dtype.kind in "USb":
                raise TypeError
            if values.dtype.kind == "c":
                values = np.where(values.imag == 0, values.real, np.nan)
            values = values.astype(float)
        except (TypeError, ValueError):
            raise ModelError(
                f"{self.name!r} must return numbers, but returned {part!r:.80}{self._where(rows)}. "
                "Write a comparison such as a <= b as the difference a - b."
            ) from None
        if np.ma.isMaskedArray(part):
            values = np.where(np.ma.getmaskarray(part), np.nan, values)
        if values.size != len(rows):
            raise ModelError(
                f"{self.name!r} must return one value a point, but returned shape {values.shape} for "
                f"{len(rows)} point{'s' * (len(rows) > 1)}{self._where(rows)}. Declare several outputs as "
                "quantities={('a', 'b'): function}."
            )
        return np.where(np.isfinite(values), values, np.nan).ravel()
