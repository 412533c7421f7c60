"""One of the user's functions: what it reads, what it returns, whether it is slow, and one call of it."""

import functools
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from inspect import Parameter, signature
from numbers import Real
from typing import Any, ParamSpec, TypeVar, overload

import numpy as np

from morbdo import checks
from morbdo.arrays import Floats
from morbdo.elements import Size, flat_names, size_words, spans, width
from morbdo.errors import ModelError, MorbdoError, ProblemError
from morbdo.problem import records, returned
from morbdo.problem.records import Records
from morbdo.text import listing

_P = ParamSpec("_P")
_R = TypeVar("_R")

#: Whether this thread is passing many points to a function at once. A `Command` inside that function would
#: otherwise take them for the elements of an array.
in_batch: ContextVar[bool] = ContextVar("in_batch", default=False)


#: While a function that returns derivatives with its values is run: the list in which they are left.
collected_derivatives: ContextVar[list[Any] | None] = ContextVar("collected_derivatives", default=None)

JACOBIAN = " (jacobian)"  #: after a function's name, for the name of its derivatives

_Derivatives = Callable[..., Any] | bool | None


@overload
def pointwise(
    function: Callable[_P, _R],
    *,
    version: str | None = None,
    jacobian: _Derivatives = None,
    check: bool = True,
) -> Callable[_P, _R]: ...
@overload
def pointwise(
    *, version: str | None = None, jacobian: _Derivatives = None, check: bool = True
) -> Callable[[Callable[_P, _R]], Callable[_P, _R]]: ...
def pointwise(
    function: Any = None, *, version: str | None = None, jacobian: _Derivatives = None, check: bool = True
) -> Any:
    """Declare that `function` takes one point at a time.

    morbdo finds that out by itself, for a few evaluations; the declaration saves them. Pointwise
    functions are also the ones that go to ``workers=`` and into ``cache=``, and that ``max_calls=``
    counts, so declare any slow model.

    Parameters
    ----------
    version
        The cache's entries belong to this text and to the function's name, inputs and outputs, whatever
        else is edited. Without it they belong to the function's code and to all that it reads. As a
        decorator: ``@pointwise(version="2")``.
    jacobian
        A function of the same arguments that returns the derivatives, as ``{output: {input: matrix}}``. Or
        True, if `function` itself returns ``(values, derivatives)``. What is left out is differenced.
    check
        Whether the derivatives are compared with differences at the start, which takes about a dozen runs.
    """
    version, check = as_version(version), checks.flag(check, "check")
    if not (jacobian is None or isinstance(jacobian, bool) or callable(jacobian)):
        raise ProblemError(
            "jacobian must be a function that returns the derivatives, or True if the model returns "
            f"(values, derivatives); not {jacobian!r:.60}."
        )
    jacobian = None if jacobian is False else jacobian
    if function is None and not (version is None and jacobian is None):
        return functools.partial(pointwise, version=version, jacobian=jacobian, check=check)
    if not callable(function):
        raise ProblemError(f"pointwise takes a function, not {function!r}.")

    @functools.wraps(function, updated=())
    def declared(*args: Any, **kwargs: Any) -> Any:
        return function(*args, **kwargs)

    vars(declared)["__pointwise__"] = True
    if version is not None:
        vars(declared)["__cache_version__"] = version
    if jacobian is not None:
        vars(declared)["__jacobian__"] = jacobian, check
    return declared


def as_version(version: Any) -> str | None:
    """The option ``version=`` as text."""
    if version is None:
        return None
    if isinstance(version, bool) or not isinstance(version, str | Real) or not str(version).strip():
        raise ProblemError(f"version must be text such as '2', not {version!r}.")
    return str(version)


def version_of(function: Any) -> str | None:
    """The version that a `Command` or a `pointwise` function states for itself."""
    version = getattr(function, "__cache_version__", None)
    return version if isinstance(version, str) else None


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


def _derivatives_of(target: Any) -> tuple[Any, bool]:
    """The ``jacobian=`` and ``check=`` of a callable. Arguments that are bound to it are bound to both."""
    bound = []
    for layer in layers(target):
        if isinstance(layer, functools.partial):
            bound.append(layer)
        elif isinstance(stated := getattr(layer, "__jacobian__", None), tuple):
            source, check = stated
            for outer in reversed(bound) if callable(source) else ():
                source = functools.partial(source, *outer.args, **outer.keywords)
            return (pointwise(source, version=version_of(source)) if callable(source) else source), check
    return None, True


@contextmanager
def collecting_derivatives(function: "Function") -> Iterator[list[Any]]:
    """A list that receives the derivatives which `function` gives with its values, if it does."""
    collected: list[Any] = []
    token = collected_derivatives.set(collected if function.gives_derivatives else None)
    try:
        yield collected
    finally:
        collected_derivatives.reset(token)


@dataclass(frozen=True, eq=False)
class Function:
    """A node of the function graph: a user's callable, with the names that it reads and returns.

    Its inputs and outputs at a point are flat rows, with a column for each element of an array.

    Copies that differ only in their sizes are equal, since sizes are learnt while a run is under way.
    """

    name: str  #: its key in ``calls``
    target: Callable[..., Any]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    positional: int = 0  #: how many of the first inputs cannot be passed by keyword
    #: Name → size, for those of its inputs and outputs that are known to be arrays.
    arrays: Mapping[str, int] = field(default_factory=dict)
    #: A callable for its derivatives; True if it returns them itself; "read" if its `Command` collects them.
    derivatives: Any = None
    checked: bool = True  #: whether those are compared with differences

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Function) and self.name == other.name and self.target is other.target

    def __hash__(self) -> int:
        return hash(self.name)

    @classmethod
    def wire(
        cls,
        name: str,
        target: Any,
        outputs: tuple[str, ...],
        variables: Sequence[str],
        known: Collection[str],
    ) -> "Function":
        """The function for `target`, whose inputs are the `known` names in its signature.

        ``**kwargs`` takes all the other `variables`. An argument that is not known needs a default, and one
        that `functools.partial` has bound is left alone.
        """
        if not callable(target):
            raise ProblemError(f"{name!r} must be a function, not {target!r}.")
        try:
            parameters = list(signature(target).parameters.values())
        except (TypeError, ValueError):
            parameters = [Parameter("args", Parameter.VAR_POSITIONAL)]
        kinds = [parameter.kind for parameter in parameters]
        if kinds[:1] == [Parameter.VAR_POSITIONAL] and Parameter.KEYWORD_ONLY not in kinds:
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
        return cls(name, target, tuple(inputs), outputs, positional, {}, *_derivatives_of(target))

    @property
    def gives_derivatives(self) -> bool:
        """Whether one run gives both the values and the derivatives."""
        return self.derivatives is not None and not callable(self.derivatives)

    @property
    def counted_as(self) -> str:
        """The name under which its runs are counted."""
        return self.name

    @property
    def declared_pointwise(self) -> bool:
        """Whether the function says of itself that it takes one point at a time."""
        return any(getattr(layer, "__pointwise__", False) is True for layer in layers(self.target))

    def sized(self, sizes: Mapping[str, Size]) -> "Function":
        """The same function with these sizes of inputs and outputs. One that is not listed is a number."""
        arrays = {name: size for name in (*self.inputs, *self.outputs) if (size := sizes.get(name))}
        return self if arrays == self.arrays else replace(self, arrays=arrays)

    @functools.cached_property
    def input_sizes(self) -> tuple[Size, ...]:
        return tuple(map(self.arrays.get, self.inputs))

    @functools.cached_property
    def output_sizes(self) -> tuple[Size, ...]:
        return tuple(map(self.arrays.get, self.outputs))

    @functools.cached_property
    def columns(self) -> dict[str, slice]:
        """Input → its columns in a row of inputs."""
        return spans(self.inputs, self.input_sizes)

    @functools.cached_property
    def output_columns(self) -> dict[str, slice]:
        """Output → its columns in a row of outputs."""
        return spans(self.outputs, self.output_sizes)

    @property
    def input_names(self) -> tuple[str, ...]:
        """The name of each column in a row of inputs."""
        return flat_names(self.inputs, self.input_sizes)

    @property
    def output_names(self) -> tuple[str, ...]:
        """The name of each column in a row of outputs."""
        return flat_names(self.outputs, self.output_sizes)

    def at(self, row: Floats, as_batch: bool = False) -> Floats:
        """The record of a call at one `row` of inputs.

        The target receives numbers and 1-D arrays or, with `as_batch`, a batch of one point.
        """
        result = self.call(row[None] if as_batch else row)
        if result is None:
            return np.full(len(self.outputs), np.nan)
        try:
            parts = [returned.numbers(part) for part in returned.split(result, self.outputs, None)]
            array_from = (2 if as_batch else 1) if any(self.input_sizes) else None
            sizes = [returned.size_at_point(part, array_from) for part in parts]
        except returned.Unreadable as error:
            raise self.error(error.fault, row, error.remedy) from None
        return records.pack(np.concatenate(parts, axis=None), sizes)

    def call(self, values: Floats) -> Any:
        """What the target returns for one row of inputs (inputs,), or for a batch (points, inputs)."""
        columns = values.T.copy()
        if any(self.input_sizes):
            arguments = [
                columns[own if name in self.arrays else own.start] for name, own in self.columns.items()
            ]
        else:
            arguments = list(columns)
        keywords = dict(zip(self.inputs[self.positional :], arguments[self.positional :], strict=True))
        token = in_batch.set(values.ndim == 2)
        try:
            with np.errstate(all="ignore"):  # NaN and infinity are counted and reported instead
                result = self.target(*arguments[: self.positional], **keywords)
        except (Exception, SystemExit) as error:
            kind = "" if isinstance(error, MorbdoError) else f"{type(error).__name__}: "
            where = self._where(np.atleast_2d(values)[0])
            raise ModelError(f"{self.name!r} failed{where}: {kind}{error}") from error
        finally:
            in_batch.reset(token)
        return self._without_derivatives(result, values) if self.derivatives is True else result

    def _without_derivatives(self, result: Any, row: Floats) -> Any:
        """The values in a pair (values, derivatives). None or a lone NaN is a run that failed."""
        if result is None or (isinstance(result, float) and not np.isfinite(result)):
            return None
        if not (
            isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], Mapping | None)
        ):
            raise self.error(
                f"returned {result!r:.60}",
                row,
                "With jacobian=True it must return (values, derivatives), the second as a dict.",
            )
        if (collected := collected_derivatives.get()) is not None:
            collected.append(result[1])
        return result[0]

    def read_batch(self, result: Any, points: int, points_first: bool) -> Floats | None:
        """What a batch returned, in the shape (points, outputs), or None if it cannot be read as that."""
        if result is None:
            return np.full((points, width(self.output_sizes)), np.nan)
        try:
            parts = zip(returned.split(result, self.outputs, points_first), self.output_sizes, strict=True)
            tables = [returned.by_point(returned.numbers(p), size, points, points_first) for p, size in parts]
        except returned.Unreadable:
            return None
        return tables[0] if len(tables) == 1 else np.hstack(tables)

    def table(self, results: Records, rows: Floats | None = None) -> Floats:
        """The values (points, outputs) in some records. `rows` are their inputs, for messages."""
        count, columns = len(self.outputs), width(self.output_sizes)
        if isinstance(results, np.ndarray):
            ending = records.ending(self.output_sizes)
            if results.shape[1] == columns + len(ending) and (results[:, columns:] == ending).all():
                return results[:, :columns]
        table = np.empty((len(results), columns))
        for i, record in enumerate(results):
            values, sizes = records.unpack(record, count)
            fits = sizes == self.output_sizes
            table[i] = values if fits else self._widened(record, None if rows is None else rows[i])
        return table

    def records(self, table: Floats) -> Floats:
        """The inverse of `table`: a record in each row."""
        return np.hstack([table, np.tile(records.ending(self.output_sizes), (len(table), 1))])

    def _widened(self, record: Floats, row: Floats | None) -> Floats:
        """The values in a record whose sizes are not the function's. Only an output of NaN may differ so."""
        parts = []
        found = records.parts(record, len(self.outputs))
        for name, expected, (values, size) in zip(self.outputs, self.output_sizes, found, strict=True):
            if size != expected and not np.isnan(values).all():
                raise self.size_error(name, size, row)
            parts.append(values if size == expected else np.full(expected or 1, np.nan))
        return np.concatenate(parts)

    def size_error(self, name: str, size: Size, row: Floats | None) -> ModelError:
        """The error for an output that has another `size` at one row of inputs."""
        return self.error(
            f"returned {size_words(size)} for {name!r}",
            row,
            f"At other points that is {size_words(self.arrays.get(name))}, and an output's size cannot "
            "change. Return the same elements in the same order at every point, or their greatest.",
        )

    def error(self, fault: str, row: Floats | None, remedy: str = "") -> ModelError:
        """The error for a fault of the function at one row of inputs."""
        return ModelError(f"{self.name!r} {fault}{self._where(row)}. {remedy}".rstrip())

    def _where(self, row: Floats | None) -> str:
        return f" at {listing(self.input_names, row, 10)}" if self.inputs and row is not None else ""
