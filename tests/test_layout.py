"""The rules of docs/contributing.md that a program can check."""

import ast
import re
from pathlib import Path

import pytest

import covhomog

LAYERS = ["_data", "_statistics", "_calibration", "_scatter", "_base", "_methods", "_workflow"]
PACKAGE = Path(covhomog.__file__).parent
ROOT = Path(__file__).parents[1]


@pytest.mark.parametrize("layer", LAYERS)
def test_a_layer_imports_only_from_those_above_it(layer):
    source = "".join(path.read_text("utf-8") for path in (PACKAGE / layer).rglob("*.py"))
    imported = set(re.findall(r"from covhomog\.(\w+)", source)) & set(LAYERS)
    assert layer in imported
    assert imported <= set(LAYERS[: LAYERS.index(layer) + 1])


@pytest.mark.parametrize("name", covhomog.__all__)
def test_public_name_has_a_place_in_the_manual(name):
    assert f"`{name}" in (ROOT / "docs/api.md").read_text("utf-8")


@pytest.mark.parametrize("name", [name for name in covhomog.__all__ if name.endswith("Test")])
def test_a_test_has_one_base_and_independent_mixins(name):
    *mixins, base = getattr(covhomog, name).__bases__
    assert base.__name__ in ("BaseCovarianceTest", "BaseTest")
    assert [mixin for mixin in mixins if mixin.__bases__ != (object,)] == []


@pytest.mark.parametrize(
    "path", sorted(PACKAGE.rglob("thresholds.py")), ids=lambda p: p.parent.name
)
def test_every_threshold_states_its_source(path):
    source = path.read_text("utf-8")
    for statement in ast.parse(source).body[1:]:
        above = "".join(source.splitlines(keepends=True)[: statement.lineno - 1])
        comment = re.search(r"(^#.*\n)*\Z", above, re.M)[0]
        assert re.match("# (Paper|Derived|Measured|Chosen)", comment), ast.unparse(statement)
    for script in re.findall(r"(\w+\.py)", source):
        assert (ROOT / "benchmarks" / script).exists()


def test_the_literal_formulas_stand_apart_from_the_package():
    for path in (ROOT / "tests/literal").glob("*.py"):
        assert not re.search("(from|import) covhomog[ .\n]\\w", path.read_text("utf-8"))
