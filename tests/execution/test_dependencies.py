"""What running a model needs of other packages is declared, and is public there."""

import re
import tomllib
from pathlib import Path

import morbdo.execution.cluster

ROOT = Path(__file__).parents[2]
SOURCE = "".join(file.read_text("utf-8") for file in (ROOT / "morbdo" / "execution").rglob("*.py"))


def test_the_requirements_are_ones_that_work_together():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    assert {"cloudpickle", "loky", "psutil"} <= {line.partition(">")[0] for line in project["dependencies"]}
    assert ".externals" not in SOURCE
    (pandas,) = project["optional-dependencies"]["pandas"]
    assert tuple(map(int, re.findall(r"\d+", pandas))) >= (2, 2, 2)  # the first that imports with NumPy 2


def test_no_query_has_numbered_placeholders():
    """Python 3.12.1 warns of them."""
    assert not re.search(r"[ (]\?\d", SOURCE)


def test_the_dask_executor_keeps_its_first_import_path():
    assert morbdo.execution.cluster.dask_executor is morbdo.dask_executor
