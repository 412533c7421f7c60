"""`verify`: how often given designs fail, by sampling."""

from concurrent.futures import Executor
from os import PathLike
from typing import Any

import numpy as np

from morbdo import checks
from morbdo.api.assess import probe_centre
from morbdo.api.designs import as_designs
from morbdo.api.results import Front, Verification
from morbdo.api.session import Progress, check_problem, failure_notes, open_model, open_progress, warn
from morbdo.api.solve import DEFAULT_BETA
from morbdo.errors import ProblemError
from morbdo.model.problem import ReliabilityProblem
from morbdo.reliability.mpp.forward import first_order
from morbdo.reliability.mpp.points import Points
from morbdo.reliability.probabilities import SAMPLERS, failure_probabilities
from morbdo.reliability.sampling import Effort

_BUDGETS = {"importance": 100_000, "monte-carlo": 1_000_000}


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
) -> Verification:
    """Measure failure probabilities by sampling, and judge them against the target.

    Parameters
    ----------
    designs
        A `Front`, an array with one row a design, or a mapping of name → values.
    beta, pf
        The target; by default a reliable `Front`'s own, and otherwise β = 3.
    method
        ``"importance"`` samples around every most probable point found; ``"monte-carlo"`` is crude
        sampling, which assumes nothing and needs about 400 / pf samples.
    cov
        The precision to sample to: the coefficient of variation of each probability.
    budget
        The most samples for one probability; 100,000 for importance sampling and a million for crude.
    tolerance
        The fraction by which a probability may exceed its target and still meet it. Without one, no
        amount of sampling could pass a design that is exactly on target. 0.2 is 0.06 in β at β = 3.

    The other parameters are those of `solve`.
    """
    check_problem(problem)
    X, target = as_designs(problem, designs), checks.target(beta, pf)
    if target is None:
        target = designs.beta if isinstance(designs, Front) and designs.beta else DEFAULT_BETA
    if method not in SAMPLERS:
        raise ProblemError(f"There is no sampling method {method!r}. {checks.suggestion(method, SAMPLERS)}")
    effort = Effort(
        checks.positive(cov, "cov"),
        _BUDGETS[method] if budget is None else checks.whole(budget, "budget", 100),
    )
    tolerance, seed = checks.positive(tolerance, "tolerance"), checks.whole(seed, "seed", 0)
    targets = problem.targets(target)
    # Against no target, as for a deterministic front, the system is all that would have one.
    system = (targets if target else problem.targets(DEFAULT_BETA)) > 0

    with (
        open_progress(progress) as tell,
        open_model(problem, cache, workers, probe_centre(problem, X), objectives=False) as model,
    ):
        tell("searching for the most probable points")
        index, mpps = first_order(model, X, np.tile(targets, (len(X), 1)))
        means = Points.origins(np.zeros(index.shape), len(problem.space.random_names)).evaluated(model, X)
        at_means = means.hold(model, X, within=1e-6).reshape(index.shape)
        estimates = np.empty((len(X), len(targets) + 1, 4))
        for row, x in enumerate(X):
            tell(f"sampling design {row + 1} of {len(X)}")
            own = mpps[mpps.owner == row]
            estimates[row] = failure_probabilities(
                model, x, own, index[row], at_means[row], targets, system, tolerance, method, effort, seed
            )
    each, any_ = estimates[:, :-1].transpose(2, 0, 1), estimates[:, -1].T
    counts = np.zeros(index.shape, dtype=np.intp)
    np.add.at(counts, (mpps.owner, mpps.constraint), 1)
    verification = Verification(
        X=X,
        variables=problem.space.design_names,
        constraints=tuple(problem.constraints),
        units=dict(problem.units),
        targets=targets,
        tolerance=tolerance,
        beta_form=index,
        pf=each[0],
        pf_low=each[1],
        pf_high=each[2],
        pf_system=any_[0],
        pf_system_low=any_[1],
        pf_system_high=any_[2],
        at_means=at_means,
        samples=each[3].astype(np.intp),
        mpps=counts,
        method=method,
        calls=model.calls,
        notes=tuple(failure_notes(model, model.evaluator.failures)),
    )
    warn(verification.notes)
    return verification
