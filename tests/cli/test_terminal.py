import re

import pytest

import morbdo
from morbdo.problems import three_limit_states


def test_python_is_advised_of_arguments_and_the_command_line_of_options(cli):
    with pytest.raises(morbdo.BudgetError, match="max_calls=2 "):
        morbdo.solve(three_limit_states.problem, max_calls=2)
    assert "--max-calls 2 " in cli("run three-limit-states --max-calls 2").err
    with pytest.warns(morbdo.MorbdoWarning, match="cache= did nothing"):
        morbdo.solve(three_limit_states.problem, cache="runs.sqlite")


@pytest.mark.parametrize("words", ["my cache= is full", "max_calls=3"])
def test_a_users_own_words_are_never_taken_for_arguments(cli, tmp_path, words):
    (tmp_path / "own.py").write_text(f"import morbdo\nraise morbdo.ProblemError({words!r})\n")
    assert re.search(f"^error: .*{words}", cli(f"run {tmp_path / 'own.py'}").err, re.M)
