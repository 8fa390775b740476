import numpy as np
import pandas as pd
import pytest
import sklearn
from helpers import labels, warnings_of
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from covhomog import (
    AdaptiveDiscriminantAnalysis,
    AssumptionWarning,
    BoxMTest,
    CommonComponentsTest,
    CorrelationTest,
    HomogeneityCheck,
    HomogeneityTest,
    MardiaTest,
    MeansTest,
    ProportionalityTest,
    ScatterRankTest,
    SphericityTest,
    StepDownTest,
)

pytestmark = pytest.mark.filterwarnings("ignore::covhomog.AssumptionWarning")


@parametrize_with_checks([HomogeneityCheck(), AdaptiveDiscriminantAnalysis()])
def test_scikit_learn_checks(estimator, check):
    check(estimator)


def test_on_reject(iris):
    with pytest.warns(AssumptionWarning, match="rejected"):
        assert HomogeneityCheck().fit(*iris).rejected_
    step = HomogeneityCheck(on_reject="raise")
    with pytest.raises(ValueError, match="rejected"):
        step.fit(*iris)
    assert not hasattr(step, "test_")
    assert not HomogeneityCheck(BoxMTest(), alpha=1e-30, on_reject="raise").fit(*iris).rejected_
    with pytest.raises(ValueError, match="constant"):
        step.fit(iris[0] * [0, 1, 1, 1], iris[1])


@pytest.mark.parametrize("on_reject", ["warn", "ignore"])
@pytest.mark.parametrize("fault", ["constant", "one-hot", "tiny class", "one class"])
def test_a_check_passes_what_it_cannot_test(fault, on_reject, iris):
    X, y = iris
    X, y, reason = {
        "constant": (X * [0, 1, 1, 1], y, "constant"),
        "one-hot": (np.eye(3)[np.arange(150) % 3], y, "linear function"),
        "tiny class": (X[:101], y[:101], "1 row"),
        "one class": (X[:50], y[:50], "group"),
    }[fault]
    step = HomogeneityCheck(on_reject=on_reject)
    assert (reason in warnings_of(step.fit, X, y)) == (on_reject == "warn")
    np.testing.assert_array_equal(step.transform(X), X)
    assert (step.test_, step.rejected_) == (None, None)
    assert reason in " ".join(step.notes_)


def test_passes_on_every_column(frame):
    step = HomogeneityCheck(on_reject="ignore").set_output(transform="pandas")
    pd.testing.assert_frame_equal(step.fit_transform(frame, groups="school"), frame)
    assert (step.n_features_in_, step.test_.n_features_in_) == (4, 3)
    assert list(step.get_feature_names_out()) == list(frame.columns)
    with pytest.raises(ValueError, match="feature names"):
        step.transform(frame.iloc[:, ::-1])


@pytest.mark.parametrize("routing", [False, True])
def test_model_selection(routing, iris):
    X, y = iris
    folds = np.arange(150) % 3
    model = make_pipeline(HomogeneityCheck(on_reject="ignore"), AdaptiveDiscriminantAnalysis())
    with sklearn.config_context(enable_metadata_routing=routing):
        assert cross_val_score(model, X, y, cv=3).mean() > 0.95
        grid = {"adaptivediscriminantanalysis__alpha": [1e-3, 0.05]}
        search = GridSearchCV(model, grid, cv=GroupKFold(3)).fit(X, y, groups=folds)
    # The folds went to the splitter, and the check compared the classes.
    assert search.best_estimator_[0].test_.group_sizes_.tolist() == [50] * 3
    assert search.best_estimator_[0].rejected_


def test_groups_can_be_routed_to_the_check(iris):
    with sklearn.config_context(enable_metadata_routing=True):
        step = HomogeneityCheck(on_reject="ignore").set_fit_request(groups=True)
        model = make_pipeline(step, LinearDiscriminantAnalysis())
        assert len(model.fit(*iris, groups=np.arange(150) % 2)[0].test_.groups_) == 2


def test_chooses_by_the_test(iris, rng):
    X, y = iris
    model = AdaptiveDiscriminantAnalysis().fit(X, y)
    expected = QuadraticDiscriminantAnalysis().fit(X, y).predict_proba(X)
    np.testing.assert_allclose(model.predict_proba(X), expected, atol=1e-9)
    equal = rng.normal(size=(150, 4)) + y[:, None]
    assert isinstance(model.fit(equal, y).estimator_, LinearDiscriminantAnalysis)


def test_qda_does_not_depend_on_units():
    X, y = load_breast_cancer(return_X_y=True)
    scaled = X * np.geomspace(1e-30, 1e30, 30)
    plain, other = (AdaptiveDiscriminantAnalysis().fit(data, y) for data in (X, scaled))
    assert isinstance(other.estimator_, QuadraticDiscriminantAnalysis)
    np.testing.assert_allclose(other.predict_proba(scaled), plain.predict_proba(X), atol=1e-6)


def test_falls_back_on_lda(rng):
    small_class = rng.normal(size=(104, 5)) * np.repeat([1, 9], [100, 4])[:, None], labels([100, 4])
    for (X, y), phrase in [(load_digits(return_X_y=True), "constant"), (small_class, "QDA")]:
        model = AdaptiveDiscriminantAnalysis(random_state=0).fit(X, y)
        expected = LinearDiscriminantAnalysis().fit(X, y).predict(X)
        np.testing.assert_array_equal(model.predict(X), expected)
        assert phrase in model.notes_[-1]


def test_bad_arguments_are_not_hidden_by_the_fallback(iris):
    with pytest.raises(ValueError, match="not an option"):
        AdaptiveDiscriminantAnalysis(BoxMTest(calibration="exact")).fit(*iris)
    with pytest.raises(TypeError, match="covhomog test"):
        AdaptiveDiscriminantAnalysis("box").fit(*iris)


def test_classifier_follows_the_input_rules(frame):
    X, model = frame.drop(columns="school"), AdaptiveDiscriminantAnalysis()
    with pytest.raises(ValueError, match="Column 'school'"):
        model.fit(frame, frame.school)
    with pytest.raises(ValueError, match="not an option"):
        model.set_params(test=StepDownTest(alternative="pairs")).fit(X, frame.school)


def test_small_alpha_is_reached_or_explained(uneven_iris):
    assert HomogeneityCheck(alpha=1e-4, on_reject="ignore").fit(*uneven_iris).rejected_
    with pytest.warns(AssumptionWarning, match="1,999 resamples cannot"):
        HomogeneityCheck(HomogeneityTest(), alpha=1e-4).fit(*uneven_iris)


def test_check_passes_on_odd_frames_and_empty_rows(iris):
    X, y = iris
    step, mixed = HomogeneityCheck(on_reject="ignore"), pd.DataFrame(X).assign(kind=y)
    assert step.fit_transform(mixed, "kind") is mixed
    padded = np.vstack([X, np.full(4, np.nan)])
    np.testing.assert_array_equal(step.fit_transform(padded, [*y, None]), padded)


@pytest.mark.parametrize(("own", "used"), [(None, 3), (7, 7)])
def test_seed_reaches_a_test_without_its_own(own, used, frame):
    step = HomogeneityCheck(HomogeneityTest(random_state=own), random_state=3)
    assert step.fit(frame, "school").test_.random_state == used


def test_classifier_skips_a_slow_test_that_it_could_not_follow(rng):
    model = AdaptiveDiscriminantAnalysis().fit(rng.normal(size=(400, 150)), labels([10] * 40))
    assert model.test_ is None
    assert "QDA cannot run, so the test was not run" in model.notes_[0]


def test_blank_text_is_a_class(iris):
    y = np.array(["", "a", "b"])[iris[1]]
    for X in (iris[0], pd.DataFrame(iris[0])):
        assert AdaptiveDiscriminantAnalysis().fit(X, y).score(X, y) > 0.95


def test_classifier_names_the_better_one(rng):
    y = labels([200, 200])
    singular = rng.normal(size=(400, 2))
    singular[:200, 1] = singular[:200, 0] / 2
    model = AdaptiveDiscriminantAnalysis(random_state=0)
    for X, phrase in [(singular, "QDA cannot run"), (rng.lognormal(size=(400, 3)), "poor guide")]:
        text = warnings_of(model.fit, X, y)
        assert phrase in text and "RegularizedDiscriminantAnalysis" in text
    assert not warnings_of(model.fit, rng.normal(size=(400, 3)) * (1 + y[:, None]), y)


def test_steps_refuse_a_test_of_something_else(iris):
    for test in (MeansTest(), MardiaTest()):
        with pytest.raises(TypeError, match="about covariance matrices"):
            HomogeneityCheck(test).fit(*iris)
    for kind in (SphericityTest, CorrelationTest, ProportionalityTest, CommonComponentsTest):
        with pytest.raises(ValueError, match=f"{kind.__name__}.*for equality"):
            AdaptiveDiscriminantAnalysis(kind()).fit(*iris)
    assert AdaptiveDiscriminantAnalysis(ScatterRankTest()).fit(*iris).test_.pvalue_ < 0.01
