import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
LAYERS = ["model", "execution", "reliability", "optimize", "report", "api", "cli"]


def layers_imported(folder):
    source = "\n".join(path.read_text("utf-8") for path in folder.glob("*.py"))
    return set(re.findall(r"^\s*(?:from|import) morbdo\.(\w+)", source, re.M)) & set(LAYERS)


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_before_it(layer):
    assert layers_imported(ROOT / "morbdo" / layer) <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("folder", ["problems", "scripts"])
def test_examples_use_the_public_api_alone(folder):
    assert layers_imported(ROOT / folder) == set()
