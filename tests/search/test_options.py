"""The options of the user's pymoo algorithm are honoured or refused."""

import numpy as np
import pytest
from pymoo.algorithms.moo.nsga2 import NSGA2
from pymoo.core.callback import Callback
from pymoo.core.population import Population
from pymoo.core.sampling import Sampling
from pymoo.termination import get_termination

import morbdo
from morbdo import Evolution, MorbdoWarning, ProblemError
from support import straight

X = np.column_stack([np.linspace(0.1, 0.9, 8), np.full(8, 0.77)])


class Given(Sampling):
    def _do(self, problem, n_samples, **kwargs):
        return X[:n_samples]


class Log(Callback):
    def __init__(self):
        super().__init__()
        self.populations = []

    def notify(self, algorithm):
        self.populations.append(algorithm.pop.get("X"))


def evolved(seed=0, **options):
    return morbdo.solve(straight(), search=Evolution(generations=4, algorithm=NSGA2(8, **options)), seed=seed)


@pytest.mark.parametrize(
    "sampling", [X, X[:3], Population.new(X=X), Given()], ids=["all", "some", "population", "operator"]
)
def test_sampling_gives_the_first_designs_and_the_callback_sees_them(sampling):
    evolved(sampling=sampling, callback=(log := Log()))
    given = sampling if type(sampling) is np.ndarray else X
    assert set(map(tuple, given)) <= set(map(tuple, log.populations[0]))
    assert [len(population) for population in log.populations] == [8] * 4


def test_its_own_seed_decides_the_evolution():
    logs = [Log() for _ in range(3)]
    for log, own, seed in zip(logs, [7, 7, 8], [0, 1, 0], strict=True):
        morbdo.solve(straight(), search=Evolution(8, 2, NSGA2(8, seed=own, callback=log)), seed=seed)
    assert [np.array_equal(logs[0].populations[0], log.populations[0]) for log in logs[1:]] == [True, False]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sampling": X[:, :1]}, r"shape \(8, 1\).*each of 2 design variables"),
        ({"sampling": 2 * X}, "outside the bounds: x1=0.2, x2=1.54"),
        ({"sampling": "lhs"}, "must be an array of designs"),
        ({"save_history": True}, "history or archive would be lost"),
    ],
)
def test_what_cannot_be_honoured_is_refused(options, message):
    with pytest.raises(ProblemError, match=message):
        evolved(**options)


def test_a_termination_of_its_own_is_refused():
    algorithm = NSGA2(8)
    algorithm.termination = get_termination("n_eval", 50)
    with pytest.raises(ProblemError, match=r"termination.*generations="):
        Evolution(algorithm=algorithm)


def test_two_population_sizes_are_remarked_on():
    with pytest.warns(MorbdoWarning, match="NSGA2 keeps its own population of 8, so pop_size=12"):
        assert len(morbdo.solve(straight(), search=Evolution(12, 4, NSGA2(8)))) == 8
