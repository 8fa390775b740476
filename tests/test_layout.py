"""Imports run one way, and every public name is documented."""

import re
from pathlib import Path

import pytest

import covhomog

LAYERS = ["_data", "_statistics", "_calibration", "_scatter", "_base", "_methods", "_workflow"]
PACKAGE = Path(covhomog.__file__).parent


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above_it(layer):
    source = "".join(path.read_text("utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"from covhomog\.(\w+)", source)) & set(LAYERS)
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("name", covhomog.__all__)
def test_public_name_has_an_example_and_a_place_in_the_manual(name):
    assert ">>>" in getattr(covhomog, name).__doc__
    assert f"`{name}" in (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
