"""`verify`: how often given designs fail, by sampling."""

from concurrent.futures import Executor
from contextlib import suppress
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.design_points import design_points
from morbdo.api.designs import probe_centre, read_designs
from morbdo.api.identity import digests, steady
from morbdo.api.session import check_problem, check_system, failure_notes, open_session
from morbdo.arrays import Floats
from morbdo.display.progress import Progress
from morbdo.errors import BudgetError, ProblemError
from morbdo.evaluation.model import Model
from morbdo.evaluation.remarks import remarks_on
from morbdo.notes import warn
from morbdo.problem.description import describe
from morbdo.problem.problem import ReliabilityProblem
from morbdo.reliability.indices import DEFAULT_BETA
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.planes import Planes
from morbdo.reliability.sampling.events import Estimates
from morbdo.reliability.sampling.statistics import sample_statistics
from morbdo.reliability.system import SeriesSystem, system_of
from morbdo.reliability.verification import BUDGETS, Inquiry, probabilities, search
from morbdo.results.verification import STATISTIC_PARTS, Verification
from morbdo.robust.risk import system_events, system_indices
from morbdo.surrogate.settings import Kriging, as_kriging
from morbdo.surrogate.study import SAMPLING_COV, open_refined
from morbdo.text import argument, counted

_AT_MEANS = 1e-6  # a constraint without a target holds if this relative change of the design would mend it
_STATISTICS_PARTS = 5  # under a cap, the objectives get one part in so many, since no verdict rests on them
_LEAST_BUDGET = 100  # samples: the least that ``budget=`` may be


def verify(
    problem: ReliabilityProblem,
    designs: Any,
    *,
    beta: float | None = None,
    pf: float | None = None,
    method: str = "importance",
    cov: float = 0.05,
    budget: int | None = None,
    tolerance: float = 0.2,
    seed: int = 0,
    progress: Progress = False,
    cache: str | PathLike[str] | None = None,
    workers: int | Executor | None = None,
    system: bool | None = None,
    max_calls: int | None = None,
    max_time: float | None = None,
    surrogate: bool | Kriging | None = None,
) -> Verification:
    """Measure the failure probabilities of given designs by sampling, and judge them against the target.

    A design meets its target if the 95 % interval of each probability lies at or below (1 + tolerance) times
    the target probability, and misses it if any interval lies wholly above that. Otherwise it is undecided.

    Parameters
    ----------
    problem
        The problem whose constraints are evaluated.
    designs
        A `Front`; an array with one row a design; a mapping of name → values or a data frame; or the path of
        a CSV file or workbook with a column for each design variable.
    beta, pf
        The target, as an index or as a failure probability. By default each design has its own: that of
        its `Front`, or that in a table's column ``beta``. Where there is none, or it is zero, it is β = 3.
    method
        ``"importance"`` samples around every most probable point that is found, and adapts where the samples
        contradict first order. ``"monte-carlo"`` is crude sampling, which assumes nothing and needs about
        400 / pf samples.
    cov
        The precision to sample to: the coefficient of variation of each probability.
    budget
        The most samples for one probability; by default 100,000 for importance sampling and a million for
        crude sampling.
    tolerance
        The fraction by which a probability may exceed its target and still meet it. Without one, no
        amount of sampling could pass a design that is exactly on target. 0.2 is 0.06 in β at β = 3.
    seed
        The same seed gives the same samples.
    system
        Judge the event that any constraint fails, in place of each one. A constraint with a target of its
        own is still judged by that. By default True only for designs that were solved so, which a table
        marks in its column ``system``.
    max_calls, max_time
        Caps, as in `solve`. They are shared out among the designs, whose intervals are then wider.
    surrogate
        True or a `Kriging`: sample kriging models of the slow functions, which are refined near the limit
        states. Their prediction error widens the intervals. If the designs are a `Front` that was found on
        a surrogate, its true runs are used again.
    progress, cache, workers
        As in `solve`.

    Returns
    -------
    Verification
        The probabilities with their intervals, and in ``verdicts`` the verdict on each design.
    """
    check_problem(problem)
    asked = checks.target(beta, pf)
    given = read_designs(problem, designs, targets=asked is None)
    X, front, (betas, target) = given.X, given.front, given.targets(asked)
    if not isinstance(method, str) or method not in BUDGETS:
        raise ProblemError(f"There is no sampling method {method!r}. {checks.suggestion(method, BUDGETS)}")
    options = _VerifyOptions(
        target,
        given.any_system(system),
        tuple(zip(betas.tolist(), given.as_systems(system).tolist(), strict=True)),
        method,
        checks.positive(cov, "cov"),
        BUDGETS[method] if budget is None else checks.whole(budget, "budget", _LEAST_BUDGET),
        checks.positive(tolerance, "tolerance"),
        checks.whole(seed, "seed", 0),
    )
    check_system(problem, options.system)
    kriging, before = as_kriging(surrogate), digests(problem)
    objectives = any(problem.statistics + problem.risks)
    with open_session(progress, cache, workers, max_calls, max_time) as session:
        if kriging is None:
            with session.open_model(problem, probe_centre(problem, X), objectives) as model:
                verification = _verify_model(model, X, options)
        else:
            precise = replace(options, cov=min(options.cov, SAMPLING_COV))
            with open_refined(problem, X, front, kriging, target, seed, session) as refined:
                verification = refined.verified(lambda model: _verify_model(model, X, precise))
    warn(*verification.notes)
    return replace(
        verification, taken=None if front is None else front.taken, digests=steady(before, problem)
    )


@dataclass(frozen=True)
class _VerifyOptions:
    """The checked options of `verify`."""

    beta: float  #: the highest of the designs' targets
    system: bool  #: whether any design is judged as a system
    own: tuple[tuple[float, bool], ...]  #: the same two for each design
    method: str
    cov: float
    budget: int
    tolerance: float
    seed: int

    def inquiry(self, problem: ReliabilityProblem) -> Inquiry:
        """What to sample in this problem, and how precisely."""
        targets = problem.targets(self.beta)
        system = system_of(problem, self.beta)
        if not (self.system and system.judged.any()):
            # Without a target, the probability reported is that of any constraint that would have one.
            system = SeriesSystem(problem.targets(self.beta or DEFAULT_BETA) > 0)
        return Inquiry(targets, system, self.method, self.cov, self.budget, self.tolerance, self.seed)

    def inquiries(self, problem: ReliabilityProblem) -> list[Inquiry]:
        """The `inquiry` of each design, at its own target."""
        made = {own: replace(self, beta=own[0], system=own[1]).inquiry(problem) for own in set(self.own)}
        return [made[own] for own in self.own]


def _verify_model(model: Model, X: Floats, options: _VerifyOptions) -> Verification:
    """Find the MPPs of all designs together, and then sample one design after another."""
    problem, inquiry = model.problem, options.inquiry(model.problem)
    shape, inquiries = (len(X), len(inquiry.targets)), options.inquiries(problem)
    held_to = np.reshape([each.targets for each in inquiries], shape)
    mixed = any(own != (options.beta, options.system) for own in options.own)
    means = Points.origins(np.zeros(shape), len(model.space.random_names)).evaluated(model, X)
    at_means = means.hold(model, X, within=_AT_MEANS).reshape(shape)
    model.monitor("searching for the most probable points")
    index, planes, searched = search(model, X, held_to)
    for j, own_index in system_indices(model, X, held_to.max(axis=0, initial=0)).items():
        index[:, j], planes = own_index, Planes.join(planes, system_events(model)[j].sampling_planes(X))

    statistics, doubts = _statistics(model, X, inquiry)
    # A row a design, with a column for each constraint and a last one for the system.
    found = Estimates(*np.empty((4, len(X), shape[1] + 1)))
    with model.monitor.stage("designs", len(X) if len(X) > 1 else None) as stage:
        for row, x in enumerate(X):
            model.monitor(f"sampling design {row + 1} of {len(X)}")
            with model.budget.within_share(of=len(X) - row):
                own = planes.of(np.array([row]))
                found[row] = probabilities(model, x, index[row], own, at_means[row], inquiries[row])
            stage.advance()
    alone, of_system = found[:, :-1], found[:, -1]
    mpps = np.zeros(shape, dtype=np.intp)
    np.add.at(mpps, (planes.points.owner, planes.points.constraint), 1)
    # Where no limit state was found and nothing was sampled, the value at the means gives the index's sign.
    unreached = np.isinf(index) & (alone.samples == 0)
    nearest = planes[np.isfinite(planes.index)].nearest()
    verification = Verification(
        X=X,
        variables=problem.space.design_names,
        constraints=tuple(problem.constraints),
        units=dict(problem.units),
        labels=dict(problem.space.labels),
        element_labels=model.element_labels,
        design_points=design_points(model, X, nearest, nearest.mpps),
        targets=inquiry.targets,
        system_target=inquiry.system.target,
        members=inquiry.system.members if inquiry.system.target else None,
        design_betas=np.array([beta for beta, _ in options.own]),
        design_targets=held_to if mixed else None,
        design_system_targets=np.array([each.system.target for each in inquiries]) if mixed else None,
        description=describe(problem),
        tolerance=inquiry.tolerance,
        beta_form=np.where(unreached, np.where(at_means, np.inf, -np.inf), index),
        pf=alone.pf,
        pf_low=alone.low,
        pf_high=alone.high,
        pf_system=of_system.pf,
        pf_system_low=of_system.low,
        pf_system_high=of_system.high,
        at_means=at_means,
        samples=np.round(alone.samples).astype(np.intp),
        mpps=mpps,
        method=inquiry.method,
        calls=model.calls,
        notes=(*failure_notes(model, model.evaluator.failures), *remarks_on(model, options.beta), *doubts),
        **statistics,
    )
    imprecise = inquiry.unfinished(alone).any() or (
        inquiry.system.target and inquiry.unfinished(of_system).any()
    )
    if model.budget.limited and (imprecise or not searched):
        return replace(verification, notes=(*verification.notes, _cap_note(model, verification, searched)))
    return verification


def _statistics(model: Model, X: Floats, inquiry: Inquiry) -> tuple[dict[str, Any], list[str]]:
    """The fields of a `Verification` for objectives that are statistics or risks, and any notes."""
    kinds = zip(model.problem.statistics, model.problem.risks, strict=True)
    chosen = [i for i, either in enumerate(kinds) if any(either)]
    is_risk = model.is_risk(model.objectives[chosen])
    if not chosen:
        return {}, []
    stated, sampled = np.full((len(X), len(chosen)), np.nan), np.full((len(X), len(chosen), 3), np.nan)
    doubtful = np.zeros(stated.shape, dtype=bool)
    model.monitor("sampling the objectives")
    with model.budget.within_share(of=_STATISTICS_PARTS if len(model.constraints) else 1):
        with suppress(BudgetError):
            for risk in model.risks.values():
                risk.update(X, explore_all=True)
            stated = model.objectives_at(X)[:, chosen]
        for row, x in enumerate(X):
            with model.budget.within_share(of=len(X) - row):
                if not is_risk.all():
                    found = sample_statistics(model, x, inquiry.effort, inquiry.seed)
                    sampled[row, ~is_risk], doubtful[row, ~is_risk] = found
                for place, risk in zip(np.flatnonzero(is_risk), model.risks.values(), strict=True):
                    with suppress(BudgetError):
                        sampled[row, place] = risk.sampled(x, inquiry.effort, inquiry.seed)
    names, parts = list(model.problem.objectives), [stated, *sampled.transpose(2, 0, 1)]
    figures = {f"statistic_{part}": values for part, values in zip(STATISTIC_PARTS, parts, strict=True)}
    notes = [
        f"The objective {names[i]!r} may lie outside its interval at {counted(int(count), 'design')}: a "
        "rare event may weigh on it, such as a penalty or a division by almost zero, and too few samples "
        f"reached one. A larger {argument('budget')} draws more. Or state the event as a constraint."
        for i, count in zip(chosen, doubtful.sum(axis=0), strict=True)
        if count
    ]
    return {"statistics": tuple(names[i] for i in chosen), **figures}, notes


def _cap_note(model: Model, verification: Verification, searched: bool) -> str:
    """The warning that a cap cut short the sampling, or the search for further MPPs if not `searched`."""
    caps = {"max_calls": model.budget.max_calls, "max_time": model.budget.max_time}
    named = " and ".join(
        argument(name, f"{value:,.10g}") for name, value in caps.items() if value is not None
    )
    undecided = verification.verdicts.count("undecided")
    verdicts = f", and {counted(undecided, 'design')} could not be decided" if undecided else ""
    mpps = "" if searched else " Further most probable points were not looked for."
    return (
        f"Sampling was cut short by {named}, so the intervals may be wider than was asked{verdicts}.{mpps} "
        "Raise the cap for a firmer answer."
    )
