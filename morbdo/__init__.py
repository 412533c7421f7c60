"""Multi-objective reliability-based design optimisation.

State a `ReliabilityProblem`, then `solve` it for one target reliability index or `sweep` several.

To read the source, start at `morbdo.optimize.cycle` for the method, `morbdo.reliability.certify` for what a
design must pass, and `morbdo.surrogate.learning` for slow models. The public functions are in `morbdo.api`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from morbdo.version import __version__ as __version__

if TYPE_CHECKING:
    from morbdo.api.assess import assess as assess
    from morbdo.api.sensitivity import sensitivity as sensitivity
    from morbdo.api.solve import solve as solve
    from morbdo.api.solve import sweep as sweep
    from morbdo.api.verify import verify as verify
    from morbdo.errors import BudgetError as BudgetError
    from morbdo.errors import InfeasibleError as InfeasibleError
    from morbdo.errors import ModelError as ModelError
    from morbdo.errors import MorbdoError as MorbdoError
    from morbdo.errors import MorbdoWarning as MorbdoWarning
    from morbdo.errors import ProblemError as ProblemError
    from morbdo.errors import RunsNeeded as RunsNeeded
    from morbdo.execution.cluster import dask_executor as dask_executor
    from morbdo.execution.command.command import Command as Command
    from morbdo.execution.command.fortran import read_numbers as read_numbers
    from morbdo.execution.external import External as External
    from morbdo.files.result_file import load as load
    from morbdo.optimize.methods import ASORA as ASORA
    from morbdo.optimize.methods import PMA as PMA
    from morbdo.optimize.methods import RIA as RIA
    from morbdo.optimize.methods import SORA as SORA
    from morbdo.optimize.shifted import ShiftedProblem as ShiftedProblem
    from morbdo.probability.distributions import Gamma as Gamma
    from morbdo.probability.distributions import Gumbel as Gumbel
    from morbdo.probability.distributions import LogNormal as LogNormal
    from morbdo.probability.distributions import Normal as Normal
    from morbdo.probability.distributions import Uniform as Uniform
    from morbdo.probability.distributions import Weibull as Weibull
    from morbdo.problem.design import Catalogue as Catalogue
    from morbdo.problem.design import Design as Design
    from morbdo.problem.from_pymoo import from_pymoo as from_pymoo
    from morbdo.problem.function import pointwise as pointwise
    from morbdo.problem.problem import ReliabilityProblem as ReliabilityProblem
    from morbdo.problem.responses import Constraint as Constraint
    from morbdo.problem.responses import Maximize as Maximize
    from morbdo.problem.systems import Parallel as Parallel
    from morbdo.problem.systems import Series as Series
    from morbdo.results.assessment import Assessment as Assessment
    from morbdo.results.fronts import Front as Front
    from morbdo.results.fronts import Sweep as Sweep
    from morbdo.results.sensitivity import Sensitivity as Sensitivity
    from morbdo.results.verification import Verification as Verification
    from morbdo.robust.moments import Mean as Mean
    from morbdo.robust.moments import Std as Std
    from morbdo.robust.quantile import Quantile as Quantile
    from morbdo.robust.risk import ExpectedCost as ExpectedCost
    from morbdo.robust.risk import FailureProbability as FailureProbability
    from morbdo.search.settings import Evolution as Evolution
    from morbdo.search.settings import Gradient as Gradient
    from morbdo.surrogate.settings import Kriging as Kriging

# Names are imported on first use, so that `morbdo --help` need not wait for pymoo and SciPy.
_EXPORTS = {
    "api.assess": ["assess"],
    "api.verify": ["verify"],
    "api.sensitivity": ["sensitivity"],
    "api.solve": ["solve", "sweep"],
    "errors": [
        "BudgetError",
        "InfeasibleError",
        "ModelError",
        "MorbdoError",
        "MorbdoWarning",
        "ProblemError",
        "RunsNeeded",
    ],
    "execution.cluster": ["dask_executor"],
    "execution.command.command": ["Command"],
    "execution.command.fortran": ["read_numbers"],
    "problem.design": ["Catalogue", "Design"],
    "probability.distributions": ["Gamma", "Gumbel", "LogNormal", "Normal", "Uniform", "Weibull"],
    "problem.from_pymoo": ["from_pymoo"],
    "problem.function": ["pointwise"],
    "problem.problem": ["ReliabilityProblem"],
    "problem.responses": ["Constraint", "Maximize"],
    "robust.moments": ["Mean", "Std"],
    "robust.quantile": ["Quantile"],
    "robust.risk": ["ExpectedCost", "FailureProbability"],
    "problem.systems": ["Parallel", "Series"],
    "execution.external": ["External"],
    "optimize.methods": ["ASORA", "PMA", "RIA", "SORA"],
    "search.settings": ["Evolution", "Gradient"],
    "optimize.shifted": ["ShiftedProblem"],
    "surrogate.settings": ["Kriging"],
    "results.assessment": ["Assessment"],
    "results.fronts": ["Front", "Sweep"],
    "results.sensitivity": ["Sensitivity"],
    "results.verification": ["Verification"],
    "files.result_file": ["load"],
}
_MODULES = {name: module for module, names in _EXPORTS.items() for name in names}
__all__ = sorted(_MODULES)

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _MODULES:
            raise AttributeError(f"module 'morbdo' has no attribute {name!r}")
        value = globals()[name] = getattr(import_module(f"morbdo.{_MODULES[name]}"), name)
        return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
