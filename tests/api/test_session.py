"""An error that a runner raises, and that is neither a cap nor a failure of the model, reaches the caller."""

import warnings

import pytest

import morbdo
from morbdo.execution.runners import PoolRunner

PROBLEM = morbdo.ReliabilityProblem(
    {"a": morbdo.Design(1, 9, std=0.1), "b": morbdo.Design(1, 9, std=0.1), "load": morbdo.Normal(4, 0.4)},
    {"size": lambda a, b: a + b},
    {"strength": morbdo.pointwise(lambda a, b, load: load - a * b), "shape": lambda a, b: a - 2 * b},
)
DESIGN = {"a": 2.35, "b": 2.35}
CALLS = {
    "solve": lambda: morbdo.solve(PROBLEM),
    "capped": lambda: morbdo.solve(PROBLEM, max_calls=100),
    "system": lambda: morbdo.solve(PROBLEM, system=True),
    "sweep": lambda: morbdo.sweep(PROBLEM, [0.5], max_calls=200),
    "surrogate": lambda: morbdo.solve(PROBLEM, surrogate=True, max_calls=20),
    "assess": lambda: morbdo.assess(PROBLEM, DESIGN, system=True),
    "verify": lambda: morbdo.verify(PROBLEM, DESIGN, max_calls=500),
    "crude": lambda: morbdo.verify(PROBLEM, DESIGN, method="monte-carlo", budget=200),
    "verify on a surrogate": lambda: morbdo.verify(PROBLEM, DESIGN, surrogate=True, cov=0.2),
    "sensitivity": lambda: morbdo.sensitivity(PROBLEM, DESIGN),
}


class Elsewhere(morbdo.MorbdoError):
    pass


@pytest.mark.parametrize("name", CALLS)
def test_an_error_of_the_runner_passes_through_every_stage(name, monkeypatch):
    run, batches, refused = PoolRunner.run, 0, None

    def refusing_one_batch(self, jobs):
        nonlocal batches
        batches += 1
        if batches == refused:
            raise Elsewhere
        return run(self, jobs)

    monkeypatch.setattr(PoolRunner, "run", refusing_one_batch)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", morbdo.MorbdoWarning)  # the caps are tight, to reach their handlers
        CALLS[name]()
    total = batches
    assert total
    for refused in sorted({*range(1, total, max(total // 8, 1)), total}):
        batches = 0
        with pytest.raises(Elsewhere):
            CALLS[name]()
        assert batches == refused
