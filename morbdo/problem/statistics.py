"""`Statistic`: what a problem knows of an objective that depends on scatter. See `morbdo.robust`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from morbdo.arrays import Floats
from morbdo.errors import ProblemError

Source = Callable[..., Any] | str
Estimate = tuple[float, float, float]  #: a value, and the ends of its 95 % confidence interval


@dataclass(frozen=True)
class Statistic(ABC):
    """A figure of the distribution that `source`, a function or a named quantity, has at a design."""

    source: Source

    def __post_init__(self) -> None:
        check_source(self.source, type(self).__name__)

    @property
    @abstractmethod
    def label(self) -> str:
        """The figure in a few words, as in "the *mean* of stress"."""

    @property
    def lower_tail(self) -> bool:
        """Whether low values of the source decide the figure. Its response is then the negated source."""
        return False

    @property
    def tail_index(self) -> float:
        """How far into a tail the figure lies, as a reliability index; zero if it is not in a tail."""
        return 0.0

    @property
    def of_whole_tails(self) -> bool:
        """Whether an event, however rare, can decide the figure. It then needs `of_weighted_samples`."""
        return False

    @abstractmethod
    def of_samples(self, values: Floats) -> Estimate:
        """The figure from independent samples of the source, shape (samples,), as `verify` reports it."""

    def of_weighted_samples(self, values: Floats, weights: Floats) -> tuple[Estimate, float, float]:
        """As `of_samples`; also the source's deviation, and the skewness of the figure's error."""
        raise NotImplementedError

    @abstractmethod
    def estimator(self, evaluator: Any, response: int, sign: float) -> Any:
        """A new `StatisticEstimator` of the figure times `sign`, for one run with this `Evaluator`.

        Both types belong to `morbdo.evaluation`, which this layer cannot import.
        """


class Risk(ABC):
    """An objective that is a formula of the probabilities of some failures. See `morbdo.robust.risk`."""

    @property
    @abstractmethod
    def events(self) -> Sequence[str | None]:
        """The name of the constraint behind each failure, or None for that of any constraint."""

    @property
    def terms(self) -> Sequence[Source | float]:
        """What else the formula reads, at the means."""
        return ()

    @property
    def is_probability(self) -> bool:
        """Whether the objective is a probability itself, rather than a cost."""
        return not self.terms

    @abstractmethod
    def words(self, terms: Sequence[str]) -> str:
        """The formula, given words for its terms."""

    @abstractmethod
    def estimator(self, model: Any, response: int) -> Any:
        """A new `RiskEstimator`, for one run of this `Model`."""


def check_source(source: Any, owner: str) -> None:
    """Refuse anything but a function or a name. `owner` names what was given it."""
    if isinstance(source, Statistic | Risk):
        raise ProblemError(
            f"{owner} cannot take a {type(source).__name__}, which is an objective. To limit a quantity with "
            "some probability, give a Constraint on the quantity itself its own pf=."
        )
    if not (callable(source) or isinstance(source, str)):
        raise ProblemError(f"{owner} takes a function or the name of a quantity, not {source!r}.")
