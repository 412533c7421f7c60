"""The command ``check``."""

from dataclasses import asdict
from functools import partial
from typing import Annotated, Literal

from cyclopts import Parameter

from morbdo.cli import options
from morbdo.cli.options import SEARCH, SEVERAL, TARGETS, EvaluationOptions, Output
from morbdo.cli.problems import open_problem
from morbdo.cli.run import search_settings
from morbdo.notes import warn


def check(
    problem: str,
    /,
    *,
    beta: Annotated[list[str] | None, SEVERAL, Parameter(group=TARGETS)] = None,
    pf: Annotated[list[float] | None, SEVERAL, Parameter(group=TARGETS)] = None,
    no_deterministic: Annotated[bool, Parameter(group=TARGETS)] = False,
    search: Annotated[Literal["evolution", "gradient"] | None, Parameter(group=SEARCH)] = None,
    population: Annotated[int | None, Parameter(group=SEARCH, alias="--pop-size")] = None,
    generations: Annotated[int | None, Parameter(group=SEARCH)] = None,
    points: Annotated[int | None, Parameter(group=SEARCH)] = None,
    evaluation: EvaluationOptions = options.LOCALLY,
    output: Output = options.TABLES,
) -> None:
    """Show a problem as it is understood, and estimate what a run with these options would cost.

    Takes one evaluation for each variable and about ten more; more for a Quantile, Mean or Std.

    Parameters
    ----------
    problem
        A built-in name (see: morbdo list), FILE.py, or FILE.py:NAME.
    beta
        Target reliability indices, as for run. The default is 3.
    pf
        Targets as failure probabilities instead.
    no_deterministic
        Leave the deterministic front out of the estimate.
    search
        As for run, like --population, --generations and --points.
    """
    from morbdo.api.session import failure_notes, open_session
    from morbdo.cli.checking import findings
    from morbdo.cli.checking.findings import parts
    from morbdo.cli.checking.input_warnings import in_screening, in_statement
    from morbdo.cli.checking.screening import Screening
    from morbdo.elements import relabelled
    from morbdo.evaluation.remarks import remarks_on
    from morbdo.search.settings import as_search

    betas = options.targets(beta, pf) or [3.0]
    fronts = betas if no_deterministic else sorted({0.0, *betas})
    with output.guarded(), open_problem(problem) as (name, stated), evaluation.opened() as where:
        settings = as_search(search_settings(stated, search, population, generations, points), stated)
        with open_session(not output.quiet, **where) as session, session.open_model(stated) as model:
            session.monitor("moving each variable in turn")
            screening = Screening.of(model)
            objectives = findings.objectives(screening)
            remarks = [*failure_notes(model, model.evaluator.failures), *remarks_on(model, max(betas))]
            remarks += [*in_statement(stated, betas), *in_screening(screening)]
            found = findings.CheckFindings(
                problem=name,
                beta=max(betas),
                variables=findings.variables(screening, max(betas)),
                objectives=objectives,
                constraints=findings.constraints(screening, max(betas)),
                cost=findings.cost(screening, settings, fronts),
                remarks=remarks,
            )
    shown = partial(relabelled, labels=model.element_labels)
    warn(*map(shown, remarks))
    output.answer(
        asdict(found), *(shown(p) if isinstance(p, str) else p.reworded(shown) for p in parts(found))
    )
