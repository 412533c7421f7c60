"""The import paths that a released manual taught still lead to the same objects."""

import subprocess
import sys

import pytest


@pytest.mark.parametrize(
    "statement",
    [
        "from morbdo.model.distributions import Family; assert issubclass(morbdo.Normal, Family)",
        "import morbdo.model.distributions; assert morbdo.model.distributions.Normal is morbdo.Normal",
        "from morbdo.optimize.methods import Method; assert issubclass(morbdo.SORA, Method)",
        "from morbdo.reliability.mpp.inverse import Ascent; Ascent(iterations=1, persistent=False)",
        "from morbdo.figures import canvas; canvas.axes, canvas.literal, canvas.finish",
        "from morbdo.execution.cluster import dask_executor; assert dask_executor is morbdo.dask_executor",
    ],
)
def test_an_import_works_as_the_first_in_a_process(statement):
    subprocess.run([sys.executable, "-c", f"import morbdo; {statement}"], check=True)
