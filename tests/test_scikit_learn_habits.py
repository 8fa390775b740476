"""In real pipelines, the check and the classifiers behave as scikit-learn's own estimators do."""

import html

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
from helpers import ONE_SAMPLE, TESTS, clustered, each, quietly, warnings_of
from scipy import sparse
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.decomposition import PCA
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import covhomog as ch
from covhomog import BoxMTest, HomogeneityCheck, HomogeneityTest
from covhomog import RegularizedDiscriminantAnalysis as RDA

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")
SCORES = ["verbal", "maths", "art"]
STEPS = [RDA(), ch.AdaptiveDiscriminantAnalysis(BoxMTest()), HomogeneityCheck(BoxMTest())]


def fingerprint(model):
    return model.means_ if isinstance(model, RDA) else model.test_.covariances_


@each(STEPS)
def test_rows_pair_by_position(test, frame):
    X, y = frame[SCORES], frame.school
    expected, model = fingerprint(quietly(test, X.to_numpy(), y.to_numpy())), clone(test)
    assert not warnings_of(model.fit, X, y.set_axis(y.index * 3))
    np.testing.assert_allclose(fingerprint(model), expected)
    assert "y.loc[X.index]" in warnings_of(model.fit, X, y.set_axis(y.index[::-1]))
    np.testing.assert_allclose(fingerprint(model), expected)
    assert "another order" in " ".join(model.notes_)
    with pytest.raises(ValueError, match="90"):
        model.fit(X, y[1:])


def test_the_tests_themselves_refuse_another_index(frame):
    with pytest.raises(ValueError, match="indexes"):
        BoxMTest().fit(frame[SCORES], frame.school.set_axis(frame.index * 3))


def test_the_order_is_still_noted_where_no_test_runs(frame):
    X, y = frame[SCORES].assign(art=1.0), frame.school[::-1]
    for model in STEPS[1:]:
        assert "another order" in warnings_of(clone(model).fit, X, y)


def test_every_column_beside_the_rows_pairs_by_position(frame, rng):
    X, y, moved = frame[SCORES], frame.school, frame.index + 500
    side = {"clusters": np.arange(90) // 2, "weights": 1 + rng.random(90)}
    ages = rng.normal(size=(90, 2))
    test = HomogeneityTest(calibration="sandwich")
    expected = quietly(test, X, y, covariates=ages, **side).pvalue_
    series = {role: pd.Series(values, moved) for role, values in side.items()}
    table = pd.DataFrame(ages, moved, ["a", "b"])
    for covariates in (table, [table.a, table.b], dict(table.items())):
        step = HomogeneityCheck(test).fit(X, y, covariates=covariates, **series)
        assert step.test_.pvalue_ == pytest.approx(expected)
    pd.testing.assert_frame_equal(
        RDA().fit(X, y, clusters=series["clusters"]).cv_results_,
        RDA().fit(X, y, clusters=side["clusters"]).cv_results_,
    )


@pytest.mark.parametrize("junk", [np.nan, np.inf, "text", None, [1, 2], {"a": 1}])
@pytest.mark.parametrize("as_array", [False, True])
def test_an_untested_column_may_hold_anything(junk, as_array, frame):
    X, y = frame[SCORES].assign(other=[junk, 1.5] * 45), frame.school
    X = X.to_numpy() if as_array else X
    step = HomogeneityCheck(BoxMTest(), features=[0, 1, 2])
    assert step.fit_transform(X, y) is X
    assert step.test_.pvalue_ == pytest.approx(BoxMTest().fit(frame[SCORES], y).pvalue_)


def test_a_tested_column_may_not(iris):
    X, y = iris
    step, X = HomogeneityCheck(BoxMTest(), features=[0, 1]).fit(X, y), X.copy()
    X[3, 1] = np.nan
    for call in (step.transform, lambda X: step.fit(X, y)):
        with pytest.raises(ValueError, match="NaN"):
            call(X)


def test_features_of_the_fit_override_the_constructors(frame):
    step = clone(HomogeneityCheck(BoxMTest()).set_params(features=["art"]))
    for table in (frame, pl.from_pandas(frame)):
        assert list(step.fit(table, "school").test_.feature_names_in_) == ["art"]
    assert step.fit(frame, "school", features=SCORES[:2]).test_.n_features_in_ == 2


def test_sparse_rows_pass_with_a_warning(iris):
    X, step = sparse.csr_array(iris[0]), HomogeneityCheck()
    assert "not tested" in warnings_of(step.fit, X, iris[1])
    assert step.transform(X) is step.inverse_transform(X) is X


def test_a_pipeline_inverts_through_the_check(frame):
    X = frame[SCORES]
    model = make_pipeline(HomogeneityCheck(BoxMTest()), PCA())
    scores = model.fit_transform(X, frame.school)
    assert not warnings_of(model.inverse_transform, scores)
    np.testing.assert_allclose(model.inverse_transform(scores), X)
    with pytest.raises(ValueError, match="expecting 3"):
        model[0].inverse_transform(scores[:, :2])


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_the_check_changes_no_prediction(output, frame):
    X, y = frame[SCORES].assign(town=["a", "b"] * 45).iloc[5:], frame.school.iloc[5:]

    def fit(*check):
        numeric = make_pipeline(StandardScaler(), *check)
        dummies = OneHotEncoder(sparse_output=False)
        columns = ColumnTransformer([("numeric", numeric, SCORES), ("text", dummies, ["town"])])
        return make_pipeline(columns, LogisticRegression()).set_output(transform=output).fit(X, y)

    checked = fit(HomogeneityCheck(BoxMTest()))
    np.testing.assert_array_equal(checked.predict_proba(X), fit().predict_proba(X))
    inner = checked[0].named_transformers_["numeric"][-1].test_
    assert inner.pvalue_ == pytest.approx(BoxMTest().fit(X[SCORES], y).pvalue_)


@pytest.fixture
def schools(rng):
    school = rng.permutation(np.repeat(np.arange(20), 10))
    return clustered(rng, school, correlation=0.8), school % 2, school


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_routed_clusters_reach_the_check(schools, routing):
    X, y, school = schools
    test = HomogeneityTest(n_resamples=99, random_state=0)
    expected = quietly(test, X, y, clusters=school).pvalue_
    model = make_pipeline(HomogeneityCheck(test), RDA().set_fit_request(clusters=True))
    assert model.fit(X, y, clusters=school)[0].test_.pvalue_ == expected
    check = HomogeneityCheck(test).set_fit_request(clusters="groups")
    model = make_pipeline(check, RDA(cv=GroupKFold(3)))
    assert model.fit(X, y, groups=school)[0].test_.pvalue_ == expected


@each([BoxMTest(), HomogeneityTest(method="wald"), HomogeneityTest(nan_policy="fiml")])
def test_routed_clusters_that_the_test_cannot_use_stop_nothing(test, schools):
    X, y, school = schools
    check = HomogeneityCheck(test, on_reject="ignore", random_state=0)
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(check, RDA().set_fit_request(clusters=True))
        assert "could not use the clusters" in warnings_of(model.fit, X, y, clusters=school)
    assert check.test_.pvalue_ == quietly(check, X, y).test_.pvalue_
    with pytest.raises(ValueError, match="cannot take clusters"):
        check.fit(X, y, clusters=school)


def test_too_few_routed_clusters_stop_nothing(rng, routing):
    X, y = rng.normal(size=(60, 2)), np.arange(60) % 2
    check = HomogeneityCheck(on_reject="raise", random_state=0)
    assert "could not use the clusters" in warnings_of(check.fit, X, y, clusters=y)


def test_routed_groups_reach_the_classifiers_splitter(schools, routing):
    X, y, school = schools
    model = RDA(cv=GroupKFold(3), scoring="accuracy", shrinkage=0)
    found = cross_validate(
        model,
        X,
        y,
        cv=GroupKFold(3),
        params={"groups": school},
        return_estimator=True,
        return_indices=True,
        error_score="raise",
    )
    train = found["indices"]["train"][0]
    model.set_params(cv=list(GroupKFold(3).split(train, groups=school[train])))
    expected = model.fit(X[train], y[train]).cv_results_
    pd.testing.assert_frame_equal(found["estimator"][0].cv_results_, expected)


def test_clusters_go_before_routed_groups(schools, routing):
    X, y, school = schools
    model = RDA(cv=GroupKFold(3)).set_fit_request(clusters=True)
    both = make_pipeline(clone(model)).fit(X, y, clusters=school, groups=np.arange(200) % 7)[0]
    pd.testing.assert_frame_equal(both.cv_results_, model.fit(X, y, clusters=school).cv_results_)


def test_groups_follow_the_splitters_alias(schools):
    X, y, school = schools
    expected = RDA(cv=list(GroupKFold(3).split(X, y, school))).fit(X, y).cv_results_
    direct = RDA(cv=GroupKFold(3)).fit(X, y, groups=school)
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(RDA(cv=GroupKFold(3).set_split_request(groups="site")))
        routed = model.fit(X, y, site=school)[0]
    for fitted in (direct, routed):
        pd.testing.assert_frame_equal(fitted.cv_results_, expected)


def test_groups_and_a_splitter_need_each_other(schools):
    X, y, school = schools
    assert "groups had no effect" in warnings_of(RDA().fit, X, y, groups=school)
    with pytest.raises(ValueError, match="Pass clusters= or groups="):
        RDA(cv=GroupKFold(3)).fit(X, y)


@each(TESTS + ONE_SAMPLE)
def test_a_notebook_shows_the_result_and_the_labels_as_text(test, frame):
    fitted = quietly(test, frame.replace("north", "<b>$x$&"), "school")
    shown = fitted._repr_mimebundle_(include=None, exclude=None)["text/html"]
    assert shown == fitted._repr_html_()
    assert fitted.summary() in html.unescape(shown)
    assert "&lt;b&gt;$x$&amp;" in shown and "<b>" not in shown and "<details" not in shown


def test_a_notebook_follows_scikit_learn_otherwise(frame):
    assert "sk-container" in BoxMTest()._repr_html_()
    fitted = BoxMTest().fit(frame, "school")
    with sklearn.config_context(display="text"):
        assert not hasattr(fitted, "_repr_html_")
        assert list(fitted._repr_mimebundle_()) == ["text/plain"]
