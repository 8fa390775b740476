"""A type checker sees the options and the fitted attributes of the public classes."""

import inspect
import re
import typing

import pytest
from helpers import needed_by, quietly
from sklearn.datasets import load_iris

import covhomog as ch

ESTIMATORS = [
    kind
    for kind in map(vars(ch).get, ch.__all__)
    if hasattr(kind, "fit") and not inspect.isabstract(kind)
]
X, Y = load_iris(return_X_y=True, as_frame=True)


def literals(hint):
    if typing.get_origin(hint) is typing.Literal:
        return list(typing.get_args(hint))
    return [value for part in typing.get_args(hint) for value in literals(part)]


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_an_option_is_a_literal_of_the_choices_that_its_error_lists(kind):
    hints = typing.get_type_hints(kind.__init__)
    for name, default in kind().get_params().items():
        if isinstance(default, str):
            assert default in literals(hints[name]), name
            with pytest.raises((ValueError, TypeError), match=name) as caught:
                kind(**{name: "wlad"}).fit(X, Y)
            listed = re.findall(r"""['"]([\w+]+)['"]""", str(caught.value))
            assert set(listed) - {"wlad"} == set(literals(hints[name]))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_fitted_attributes_have_types(kind):
    quick = {"n_resamples": 19} if "n_resamples" in kind().get_params() else {}
    hints, fitted = typing.get_type_hints(kind), quietly(kind(**quick), X, Y, **needed_by(kind, X))
    names = [name for name in vars(fitted) if name[-1] == "_" and name[0] != "_"]
    assert [name for name in names if hints.get(name, typing.Any) is typing.Any] == []


def test_the_conclusion_is_a_literal():
    found = literals(typing.get_type_hints(ch.HomogeneityReport)["conclusion"])
    assert found == ["differ", "trivial", "no difference", "too small", "mixed"]
