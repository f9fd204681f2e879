"""The estimators inside scikit-learn's own tools."""

import joblib
import numpy as np
import pandas as pd
import pytest
import sklearn
from front_helpers import all_estimators, plant
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.base import clone
from sklearn.model_selection import (
    GridSearchCV,
    KFold,
    LeaveOneGroupOut,
    TimeSeriesSplit,
    cross_val_score,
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
