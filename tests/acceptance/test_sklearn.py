"""The estimators inside scikit-learn's own tools."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from front_helpers import all_estimators, no_warning, plant, warns
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.base import clone
from sklearn.compose import TransformedTargetRegressor
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    LeaveOneGroupOut,
    TimeSeriesSplit,
    cross_val_score,
    cross_validate,
)
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from sksysid import GVIConvSmoother, GVISteadyState, PEMSteadyState
from sksysid.metrics import make_log_likelihood_scorer, make_simulation_scorer
from sksysid.models import LinearModel

EXCEPTIONS = {
    "check_methods_sample_order_invariance": "Time matters.",
    "check_methods_subset_invariance": "Time matters.",
    "check_fit1d": "A 1-D u is one input.",
}


@pytest.mark.slow_cases("GVI(TimeVarying|SteadyState)|PEM")
@all_estimators
@pytest.mark.filterwarnings("ignore")  # the checks fit ten rows of noise
def test_check_estimator(Estimator):
    # The search for an order takes most of the time, and all four share it.
    estimator = Estimator() if Estimator is PEMSteadyState else Estimator(1)
    results = check_estimator(
        estimator.set_params(max_iter=5),
        expected_failed_checks=EXCEPTIONS,
        on_fail=None,
    )
    failures = {
        r["check_name"]: r["exception"] for r in results if r["status"] == "failed"
    }
    assert not failures


@all_estimators
def test_cross_validation_of_a_pipeline(Estimator):
    u, y = plant(4000)
    pipeline = make_pipeline(StandardScaler(), Estimator(1))
    scores = cross_val_score(pipeline, 30 * u[:, None], y, cv=TimeSeriesSplit(3))
    assert_allclose(scores, 0.955, atol=0.03)  # the true model's share of the variance


@all_estimators
def test_clone_copies_the_model_and_drops_the_fit(Estimator):
    estimator = Estimator(1, model=LinearModel(stable=True)).fit(*plant())
    twin = clone(estimator)
    assert twin.model is not estimator.model
    assert twin.get_params()["model__stable"] is True
    assert not hasattr(twin, "A_")


def test_search_rejects_a_window_that_is_far_too_short():
    rng = np.random.default_rng(0)
    u, (w, v) = rng.choice([-1.0, 1.0], 6000), rng.standard_normal((2, 6000))
    y = signal.lfilter([0, 1], [1, -0.98], 0.1 * u + 0.02 * w) + 0.5 * v
    search = GridSearchCV(GVIConvSmoother(1), {"M": [1, 100]}, cv=TimeSeriesSplit(2))
    with pytest.warns(UserWarning, match="kernel"):
        search.fit(u, y)
    assert search.best_params_ == {"M": 100}


@pytest.mark.slow_cases("loky")
@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_parallel_search_equals_the_serial_one(backend):
    searches = [
        GridSearchCV(
            make_pipeline(estimator),
            {f"{type(estimator).__name__.lower()}__model__feedthrough": [True, False]},
            cv=TimeSeriesSplit(2),
        )
        for estimator in (GVIConvSmoother(1), PEMSteadyState(1))
    ]
    for search in searches:
        serial = search.fit(*plant()).cv_results_["mean_test_score"]
        with joblib.parallel_config(backend=backend):
            parallel = search.set_params(n_jobs=2).fit(*plant()).cv_results_
        assert_allclose(parallel["mean_test_score"], serial, rtol=1e-9)


@pytest.fixture(scope="module")
def experiments():
    us, ys = zip(*(plant(200, x0=x0, seed=k) for k, x0 in enumerate([10, -20, 30])))
    expected = [
        GVISteadyState(1)
        .fit(us[:k] + us[k + 1 :], ys[:k] + ys[k + 1 :])
        .score(us[k], ys[k])
        for k in range(3)
    ]
    return us, ys, np.repeat([0, 1, 2], 200), expected


def test_leaving_out_experiments_of_a_list(experiments):
    us, ys, _, expected = experiments
    scores = cross_val_score(GVISteadyState(1), list(us), list(ys), cv=KFold(3))
    assert_allclose(scores, expected)


def test_index_of_y_alone_survives_a_pipeline(experiments):
    us, ys, labels, expected = experiments
    y = pd.concat(map(pd.Series, ys), keys=list("abc"))
    pipeline = make_pipeline(StandardScaler(), GVISteadyState(1))
    u = np.concatenate(us)[:, None]
    scores = cross_val_score(pipeline, u, y, groups=labels, cv=LeaveOneGroupOut())
    assert_allclose(scores, expected, atol=1e-4)


@pytest.mark.parametrize("scoring", [None, make_simulation_scorer()])
def test_records_are_routed_as_metadata(experiments, scoring):
    us, ys, labels, _ = experiments
    # Each test fold holds two records, so the score needs the labels too.
    u, y = np.concatenate(us + us[:1])[:, None], np.concatenate(ys + ys[:1])
    labels = np.append(labels, [3] * 200)
    expected = (
        GVISteadyState(1).fit(us[:2], ys[:2]).score([us[2], us[0]], [ys[2], ys[0]])
    )
    with sklearn.config_context(enable_metadata_routing=True):
        estimator = GVISteadyState(1).set_fit_request(records=True)
        pipeline = make_pipeline(
            StandardScaler(), estimator.set_score_request(records=True)
        )
        estimator.set_score_request(sample_weight=True)
        scores = cross_val_score(
            pipeline, u, y, cv=KFold(2), scoring=scoring, params={"records": labels}
        )
    assert scores[1] == pytest.approx(expected, abs=1e-4)


BLOCKS = np.arange(1800) // 300
SLOW = plant(1800, pole=0.98, noise=0.01)
WRAPPERS = {
    "alone": lambda own: own,
    "pipeline": lambda own: make_pipeline(StandardScaler(), own),
    "target": lambda own: TransformedTargetRegressor(own, transformer=StandardScaler()),
}


@pytest.fixture(scope="module")
def scores_of_lists():
    def blocks_in(rows):
        return [np.split(own[rows], len(rows) // 300) for own in SLOW]

    folds = GroupKFold(3).split(BLOCKS, groups=BLOCKS)
    scores = [
        PEMSteadyState(1).fit(*blocks_in(train)).score(*blocks_in(test))
        for train, test in folds
    ]
    assert min(scores) > 0.995  # the process noise takes the rest
    return scores


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize("form", [np.array, pd.DataFrame])
def test_routed_blocks_are_scored_as_a_list(scores_of_lists, wrapper, form):
    estimator = WRAPPERS[wrapper](PEMSteadyState(1))
    u, y = (form(own[:, None]) for own in SLOW)
    folds = {"cv": GroupKFold(3), "error_score": "raise"}
    labels, ours = {"groups": BLOCKS, "records": BLOCKS}, make_simulation_scorer()
    with sklearn.config_context(enable_metadata_routing=True), no_warning():
        both = {"r2": ours, "likelihood": make_log_likelihood_scorer()}
        found = cross_validate(estimator, u, y, scoring=both, params=labels, **folds)
        scoring = ours if wrapper == "target" else None
        search = GridSearchCV(estimator, {}, scoring=scoring, **folds)
        search.fit(u, y, **labels)
    assert_allclose(found["test_r2"], scores_of_lists, atol=1e-6)
    assert search.best_score_ == pytest.approx(np.mean(scores_of_lists), abs=1e-6)


@pytest.mark.parametrize("scoring", [None, make_simulation_scorer()])
@pytest.mark.parametrize("wrapper", ["alone", "pipeline"])
def test_blocks_are_found_without_routing(scores_of_lists, wrapper, scoring):
    estimator, (u, y) = WRAPPERS[wrapper](PEMSteadyState(1)), SLOW
    key = "records" if wrapper == "alone" else "pemsteadystate__records"
    folds = {"cv": GroupKFold(3), "groups": BLOCKS, "scoring": scoring}
    with warns(r"jumps at the rows \[300\]"):
        scores = cross_val_score(
            estimator, u[:, None], y, params={key: BLOCKS}, **folds
        )
    # In the second fold the state jumps by too little to be seen, or to matter.
    assert_allclose(scores[::2], scores_of_lists[::2], atol=1e-6)
    assert scores[1] == pytest.approx(scores_of_lists[1], abs=5e-4)
    with no_warning():
        scores = cross_val_score(estimator, u[:, None], pd.Series(y), **folds)
    assert_allclose(scores, scores_of_lists, atol=1e-4)  # neighbours are one record


@pytest.mark.parametrize("n_spikes", [0, 1, 2])
def test_spikes_are_no_join(n_spikes):
    u, y = SLOW[0], SLOW[1].copy()
    y[1200 : 1200 + n_spikes] += 3
    fit = PEMSteadyState(1).fit(u[:900], y[:900], records=BLOCKS[:900])
    with no_warning():
        assert fit.score(u[900:], y[900:]) == fit.score([u[900:]], [y[900:]])


def test_a_hole_in_the_training_fold_shows_in_the_index():
    us, ys = (np.split(own, 3) for own in SLOW)
    expected = PEMSteadyState(1).fit(us[::2], ys[::2]).score(us[1], ys[1])
    scores = cross_val_score(PEMSteadyState(1), SLOW[0], pd.Series(SLOW[1]), cv=3)
    assert scores[1] == pytest.approx(expected, abs=1e-9)


def test_u_is_not_metadata():
    requests = GVIConvSmoother().get_metadata_routing()
    for method in requests.fit, requests.partial_fit, requests.predict, requests.score:
        assert "records" in method.requests
        assert "u" not in method.requests


@pytest.mark.parametrize("u", [[None] * 1500, pd.DataFrame(index=range(1500))])
def test_search_over_the_order_of_a_time_series(u):
    noise = np.random.default_rng(0).standard_normal(1500)
    y = signal.lfilter([1], [1, -1.2, 0.8], noise)
    search = GridSearchCV(
        PEMSteadyState(),
        {"n_states": [1, 2]},
        scoring=make_log_likelihood_scorer(),
        cv=TimeSeriesSplit(2),
    )
    assert search.fit(u, y).best_params_ == {"n_states": 2}
