"""What a fitted estimator computes, and the form in which it answers."""

import copy
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from front_helpers import condition, dense_moments, plant, simulate
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_index_equal
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score

from sksysid import GVIConvSmoother, GVISteadyState, PEMSteadyState
from sksysid._data import dataset
from sksysid.datasets import make_linear_system
from sksysid.models import Duffing, LinearModel


@pytest.fixture(scope="module")
def data():
    data = make_linear_system(3000, n_states=2, n_inputs=2, n_outputs=2, random_state=3)
    return data.u + 2, data.y - 30


@pytest.fixture(scope="module", params=[GVISteadyState, PEMSteadyState])
def fitted(request, data):
    return request.param(2).fit(*data)


@pytest.fixture(scope="module")
def frames(data):
    index = pd.date_range("2024-01-01", periods=3000, freq="2s", name="time")
    u = pd.DataFrame(data[0], index, ["valve", "pump"])
    y = pd.DataFrame(data[1], index, ["level", "flow"])
    return u, y, PEMSteadyState(2).fit(u, y)


def test_attributes_alone_reproduce_predict(fitted, data):
    u = data[0][:200]
    assert_allclose(fitted.predict(u), simulate(fitted, u, fitted.state_mean_))
    assert_allclose(
        fitted.predict(u, x0=[3, -1]), simulate(fitted, u, np.array([3, -1]))
    )


def test_smooth_predict_and_forecast_equal_dense_conditioning(fitted, data):
    n, u, y = 12, data[0][:12], data[1][:12]
    prior = dense_moments(
        fitted, u, fitted.initial_state_mean_, fitted.initial_state_cov_
    )

    def given(n_rows):
        mean, cov = condition(*prior, np.arange(2 * n_rows), y[:n_rows].ravel())
        return mean.reshape(2, n, 2), np.sqrt(np.abs(np.diag(cov))).reshape(2, n, 2)

    means, covariances = fitted.smooth(u, y)
    assert_allclose(means, given(n)[0][1], atol=1e-6)
    variances = np.einsum("kii->ki", covariances)
    assert_allclose(variances, given(n)[1][1] ** 2, atol=1e-7)

    ahead = fitted.predict(u, y_measured=y, horizon=3, return_std=True)
    future = fitted.forecast(u[:8], y[:8], u_future=u[8:], return_std=True)
    for i in range(2):
        assert_allclose(ahead[i][10], given(8)[i][0, 10], rtol=1e-6)
        assert_allclose(future[i], given(8)[i][0, 8:], rtol=1e-6)


def test_simulation_band_is_the_noise_from_a_known_state(fitted, data):
    u = data[0][:12]
    _, covariance = dense_moments(fitted, u, fitted.state_mean_, np.zeros((2, 2)))
    mean, std = fitted.predict(u, return_std=True)
    assert_array_equal(mean, fitted.predict(u))
    assert_allclose(std.ravel(), np.sqrt(np.diag(covariance))[:24], rtol=1e-6)


def test_score_is_weighted_r2_after_the_warm_up(fitted, data):
    u, y = data[0][:700], data[1][:700].copy()
    y[::7, 1] = np.nan
    weights = np.random.default_rng(0).random(700)
    simulated, scored = np.empty_like(y), ~np.isnan(y)
    for start, stop, skipped in (0, 600, 50), (600, 700, 20):
        head = slice(start, start + skipped)
        x0 = fitted.estimate_initial_state(u[head], y[head])
        simulated[start:stop] = simulate(fitted, u[start:stop], x0)
        scored[head] = False
    expected = []
    for i, rows in enumerate(scored.T):
        means = np.zeros(700)
        for own in rows & (np.arange(700) < 600), rows & (np.arange(700) >= 600):
            means[own] = np.average(y[own, i], weights=weights[own])
        centred = ((part[:, i] - means)[rows] for part in (y, simulated))
        expected.append(r2_score(*centred, sample_weight=weights[rows]))
    score = fitted.score(u, y, weights, records=np.arange(700) >= 600)
    assert score == pytest.approx(np.mean(expected), rel=1e-10)
    assert fitted.score(*(np.split(a, [600]) for a in (u, y, weights))) == score


def test_chunks_do_not_show_in_the_result(data, monkeypatch):
    estimator = PEMSteadyState(2, model=LinearModel(input_delay=[0, 3])).fit(*data)
    whole = estimator.predict(data[0]), estimator.score(*data)
    monkeypatch.setattr(dataset, "_CHUNK_VALUES", 1)  # the smallest chunks, 1024 rows
    assert_allclose(estimator.predict(data[0]), whole[0], rtol=1e-12)
    assert estimator.score(*data) == pytest.approx(whole[1], rel=1e-12)


def test_score_of_a_memory_map_allocates_a_bounded_amount(tmp_path, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_VALUES", 2**13)
    u, y = plant(400_000)
    estimator = PEMSteadyState(1).fit(u[:1000], y[:1000])
    np.save(tmp_path / "data.npy", np.tile(np.c_[u, y], (3, 1)))
    mapped = np.load(tmp_path / "data.npy", mmap_mode="r")
    tracemalloc.start()
    score = estimator.score(mapped[:, 0], mapped[:, 1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert score == pytest.approx(
        1 - (0.01 / 0.19 + 0.01) / (0.26 / 0.19 + 0.01), abs=0.01
    )
    assert peak < mapped.nbytes / 8


def test_lists_and_stacks_answer_in_kind(fitted, data):
    u, y = data[0][:100], data[1][:100]
    us, ys, records = np.split(u, [60]), np.split(y, [60]), np.arange(100) >= 60
    x0 = fitted.estimate_initial_state(us, ys)
    assert x0.shape == (2, 2)
    assert_array_equal(fitted.estimate_initial_state(u, y, records=records), x0)

    listed = fitted.predict(us, x0=x0)
    assert_allclose(listed[1], simulate(fitted, us[1], x0[1]))
    assert_array_equal(fitted.predict(u, x0=x0, records=records), np.vstack(listed))
    means, covariances = fitted.smooth(us, ys)
    assert [c.shape for c in covariances] == [(60, 2, 2), (40, 2, 2)]
    assert_array_equal(fitted.smooth(u, y, records=records)[0], np.vstack(means))
    assert fitted.log_likelihood(u, y, records=records) == pytest.approx(
        sum(map(fitted.log_likelihood, us, ys))
    )
    futures = fitted.forecast(us, ys, u_future=[u[:3], u[:5]])
    assert_array_equal(futures[1], fitted.forecast(us[1], ys[1], u_future=u[:5]))


def test_record_of_one_row(fitted, data):
    u, y = data[0][:1], data[1][:1]
    prior = fitted.initial_state_mean_, fitted.initial_state_cov_
    expected = condition(*dense_moments(fitted, u, *prior), [0, 1], y[0])[0][2:]
    assert_allclose(fitted.smooth(u, y)[0], [expected], atol=1e-6)
    assert_allclose(fitted.predict(u), simulate(fitted, u, fitted.state_mean_))


def test_pandas_in_pandas_out(frames):
    u, y, estimator = frames
    assert estimator.dt_ == 2
    assert list(estimator.feature_names_in_) == ["valve", "pump"]
    for answer in estimator.predict(u[5:90], return_std=True):
        assert_index_equal(answer.index, u.index[5:90])
        assert_index_equal(answer.columns, y.columns)
    assert_index_equal(estimator.smooth(u[:50], y[:50])[0].index, u.index[:50])
    future = estimator.forecast(u[:50], y[:50], u_future=u[50:70], steps=4)
    assert_index_equal(future.index, u.index[50:54])


def test_forecast_continues_the_index_of_each_record():
    y = pd.Series(plant()[1], 0.5 * np.arange(1000), name="level")
    both = pd.concat([y.iloc[:600], y.iloc[:300]], keys=["a", "b"])
    future = PEMSteadyState(1).fit(None, both).forecast(None, both, steps=2)
    assert future.name == "level"
    assert list(future.index) == [("a", 300), ("a", 300.5), ("b", 150), ("b", 150.5)]


def test_data_must_match_the_fit(frames):
    u, y, estimator = frames
    for call, message in [
        (lambda: estimator.score(u, y[["flow", "level"]]), "same order"),
        (lambda: estimator.score(u, y["flow"]), "y has 1 columns"),
        (lambda: estimator.score(u, y * np.nan), "nothing to score"),
        (lambda: estimator.score(u, y, -np.ones(3000)), "sample_weight"),
        (lambda: estimator.predict(None), "u is None"),
        (lambda: estimator.predict(u[::2]), "step of 4.*dt=2"),
        (lambda: estimator.predict(u, horizon=5), "y_measured"),
        (lambda: estimator.predict(u, x0=[1, 2, 3]), r"x0 has shape \(3,\)"),
        (lambda: estimator.forecast(u, y, steps=3), "u_future"),
        (lambda: estimator.forecast(u, y, u_future=u[:2], steps=3), "only 2 rows"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_sampling_times_must_agree():
    u, y = plant(100)
    timed = pd.Series(y, 0.5 * np.arange(100))
    assert PEMSteadyState(1).fit(u, y).dt_ == 1
    assert PEMSteadyState(1, dt=0.5).fit(u, timed).dt_ == 0.5
    with pytest.raises(ValueError, match="dt=2.*0.5"):
        PEMSteadyState(1, dt=2).fit(u, timed)
    with pytest.raises(ValueError, match="dt=0.1.*0.5"):
        PEMSteadyState(model=Duffing()).fit(u, timed)
    with pytest.raises(ValueError, match="dt=2.*dt=0.1"):
        PEMSteadyState(model=Duffing(), dt=2).fit(u, y)


def test_refit_drops_stale_attributes(frames):
    u, y, _ = frames
    estimator = PEMSteadyState().fit(u, y)
    assert hasattr(estimator, "order_selection_")
    estimator.set_params(n_states=1).fit(*plant())
    assert not hasattr(estimator, "order_selection_")
    assert not hasattr(estimator, "feature_names_in_")
    assert estimator.predict(np.ones(5)).shape == (5,)


def test_changing_the_model_later_leaves_the_fit(data):
    estimator = PEMSteadyState(2, model=LinearModel()).fit(*data)
    before = estimator.predict(data[0])
    estimator.set_params(model__input_delay=5)
    assert_array_equal(estimator.predict(data[0]), before)
    assert estimator.model_.input_delay == "auto"


def test_fits_repeat_without_a_seed():
    first, second = (PEMSteadyState(1, init="zeros").fit(*plant(300)) for _ in range(2))
    assert_array_equal(first.A_, second.A_)


def test_warm_start_resumes_at_the_optimum(fitted, data):
    estimator = copy.deepcopy(fitted).set_params(warm_start=True).fit(*data)
    assert estimator.n_iter_ <= fitted.n_iter_
    assert_allclose(estimator.predict(data[0]), fitted.predict(data[0]), atol=1e-3)
    with pytest.raises(ValueError, match="warm_start"):
        estimator.fit(*plant())


def test_partial_fit_counts_samples_and_keeps_its_channels():
    u, y = plant()
    estimator = GVIConvSmoother(1)
    for rows in slice(0, 400), slice(400, 401), slice(401, 1000):
        estimator.partial_fit(u[rows], y[rows])
    assert estimator.n_samples_ == 1000
    assert_allclose(
        estimator.predict(u), GVIConvSmoother(1).fit(u, y).predict(u), atol=1e-3
    )
    with pytest.raises(ValueError, match="expecting 1 features"):
        estimator.partial_fit(np.c_[u, u], y)


@pytest.mark.parametrize(
    ("method", "n_arguments"),
    [
        ("smooth", 2),
        ("forecast", 2),
        ("log_likelihood", 2),
        ("summary", 0),
        ("to_scipy", 0),
    ],
)
def test_unfitted_estimator_says_so(method, n_arguments):
    with pytest.raises(NotFittedError):
        getattr(GVISteadyState(), method)(*plant(20)[:n_arguments])


def test_progress_shows_only_on_request(capsys):
    GVISteadyState(1).fit(*plant())
    assert capsys.readouterr() == ("", "")
    GVISteadyState(1, verbose=1).fit(*plant())
    assert "objective" in capsys.readouterr().err
