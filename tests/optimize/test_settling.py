"""Cycles in which the MPPs take turns, and what is said where cycles do not settle."""

import outside
import pytest
from hard_cases.table import checked

import morbdo
from morbdo.optimize import cycle, solve
from support import builtin


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.may_warn("more than one most probable point")
def test_a_damper_with_two_resonances_settles(seed):
    front = checked("damper", seed)
    assert (front.F[0, 0], front.converged) == (pytest.approx(outside.OPTIMA["damper"], rel=2e-3), True)


@pytest.mark.may_warn("still moved by")
def test_cycles_that_run_out_name_the_constraint(monkeypatch):
    monkeypatch.setattr(solve, "CYCLE", cycle.CycleSettings(max_cycles=2))
    front = morbdo.solve(builtin("hock_schittkowski"))
    assert "After 2 cycles the shift of 'g" in " ".join(front.notes)
    assert not front.converged
