"""Metrics against closed forms, and scorers against the methods that they wrap."""

import control
import numpy as np
import pandas as pd
import pytest
from front_helpers import plant
from numpy.testing import assert_allclose
from scipy import signal
from sklearn.compose import TransformedTargetRegressor
from sklearn.linear_model import LinearRegression
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksysid import PEMSteadyState, metrics
from sksysid.datasets import make_linear_system
from sksysid.models import LinearModel


def test_fit_percent_follows_from_r2_of_the_observed_samples():
    y, noise = np.random.default_rng(0).standard_normal((2, 50, 2))
    predicted = y + 0.3 * noise
    y[:10, 1] = np.nan
    r2 = [r2_score(y[:, 0], predicted[:, 0]), r2_score(y[10:, 1], predicted[10:, 1])]
    expected = 100 * (1 - np.sqrt(1 - np.array(r2)))
    assert_allclose(
        metrics.fit_percent(y, predicted, multioutput="raw_values"), expected
    )
    twice = [y, y + 100], [predicted, predicted + 100]
    assert metrics.fit_percent(*twice) == pytest.approx(expected.mean())


def test_fit_percent_at_its_edges():
    assert metrics.fit_percent([1.0, 2.0], [1.0, np.nan]) == -np.inf
    assert metrics.fit_percent([3.0, 3.0], [3.0, 3.0]) == 100
    assert metrics.fit_percent([3.0, 3.0], [3.0, 4.0]) == 0
    with pytest.raises(ValueError, match="shape"):
        metrics.fit_percent([1.0, 2.0], [1.0])


def test_error_ratio_equals_that_of_scipy_responses():
    true, other = (
        make_linear_system(1, n_states=3, n_inputs=2, n_outputs=2, random_state=seed)
        for seed in (0, 1)
    )
    h, g = (
        np.array(signal.dimpulse((s.A, s.B, s.C, s.D, 1), n=101)[1])
        for s in (true, other)
    )
    expected = np.mean(np.linalg.norm(g - h, axis=1) / np.linalg.norm(h, axis=1))
    assert metrics.impulse_response_error_ratio(true, other) == pytest.approx(expected)


def test_error_ratio_counts_the_input_delay():
    estimator = PEMSteadyState(1, model=LinearModel(input_delay=1)).fit(*plant(delay=1))
    true = [[0.9, 0.5], [0, 0]], [[0], [1]], [[1, 0]], [[0]]
    # Ignoring the delay would give about 0.45.
    assert metrics.impulse_response_error_ratio(true, estimator) < 0.1


def test_scorers_see_through_a_pipeline():
    u, y = plant()
    u = 40 * u[:, None] + 7
    pipeline = make_pipeline(StandardScaler(), PEMSteadyState(1)).fit(u, y)
    scaled, estimator = pipeline[0].transform(u), pipeline[1]

    assert metrics.make_simulation_scorer()(pipeline, u, y) == estimator.score(
        scaled, y
    )
    ahead = estimator.predict(scaled, y_measured=y, horizon=3)
    assert metrics.make_prediction_scorer(3)(pipeline, u, y) == pytest.approx(
        r2_score(y[50:], ahead[50:])
    )
    assert metrics.make_log_likelihood_scorer()(pipeline, u, y) == pytest.approx(
        estimator.log_likelihood(scaled, y) / 1000
    )


def test_levels_of_records_earn_no_fit():
    y = plant(100)[1]
    y -= y.mean()
    true, flat = [y, y + 100], [0 * y, 0 * y + 100]
    labels = np.repeat(["a", "b"], 100)
    days = pd.to_datetime(np.r_[0:100, 86400:86500], unit="s")
    for form in (
        list,
        lambda own: pd.concat(map(pd.Series, own), keys=["a", "b"]),
        lambda own: pd.Series(np.concatenate(own), days),
    ):
        for predicted in form(flat), np.concatenate(flat):
            assert metrics.fit_percent(form(true), predicted) == pytest.approx(0)
    stacked = map(np.concatenate, (true, flat))
    assert metrics.fit_percent(*stacked, records=labels) == pytest.approx(0)


def test_dropped_or_shuffled_rows_start_no_record():
    y = pd.Series(plant(100)[1])
    for own in y[y.index % 5 > 0], y.sample(frac=1, random_state=0):
        expected = 100 * (1 - np.sqrt(1 - r2_score(own, 0.9 * own)))
        assert metrics.fit_percent(own, 0.9 * own) == pytest.approx(expected)


def test_levels_of_records_earn_no_score():
    (u, y), model = plant(noise=0.3), LinearModel(offset="per_record")
    us, level, apart = np.split(u, 2), np.split(y, 2), [y[:500], y[500:] + 100]
    first, second = (
        PEMSteadyState(1, model=model).fit(us, ys) for ys in (level, apart)
    )
    for scorer in PEMSteadyState.score, metrics.make_prediction_scorer(2):
        expected = scorer(first, us, level)
        assert scorer(second, us, apart) == pytest.approx(expected, abs=1e-4)
        assert expected < 0.9
    percent = 100 * (1 - np.sqrt(1 - second.score(us, apart)))
    assert f"{percent:.2f}" in second.summary(us, apart)


FRAME = pd.DataFrame(np.arange(6.0).reshape(3, 2), columns=[101, 102])


@pytest.mark.parametrize(
    "true, predicted, message",
    [
        (FRAME, FRAME[[102, 101]], "same order"),
        ([FRAME, FRAME[[102, 101]]], [FRAME.values] * 2, "same order"),
        ([FRAME, FRAME[:2]], [FRAME[:2], FRAME], "same records"),
        ([FRAME, FRAME[101]], [FRAME, FRAME[101]], "columns"),
        (1.0, 1.0, "y_true has shape"),
        (None, [1.0], "y_true has shape"),
        ([], [], "0 samples"),
        (["a", "b"], [1, 2], "text"),
        ([1, 2], [1j, 2], "Complex"),
        ([[1, 2], [3]], [1, 2], "different lengths"),
    ],
)
def test_fit_percent_says_what_is_wrong(true, predicted, message):
    with pytest.raises(ValueError, match=message):
        metrics.fit_percent(true, predicted)


def test_error_ratio_samples_a_continuous_system():
    fit = PEMSteadyState(1, dt=0.1).fit(*plant())
    for export in fit.to_control, fit.to_scipy:
        for system in export(), export(continuous=True):
            assert metrics.impulse_response_error_ratio(fit, system) < 1e-12
            assert metrics.impulse_response_error_ratio(system, fit) < 1e-12
    pole = np.exp(-0.5 / 4)
    sampled = pole, 1 - pole, 3.3, 0
    for lag in (
        control.tf(3, [4, 1]),
        signal.lti(3, [4, 1]),
        signal.lti([], -0.25, 0.75),
    ):
        ratio = metrics.impulse_response_error_ratio
        assert ratio(lag, sampled, dt=0.5) == pytest.approx(0.1)
        assert ratio(lag, (*sampled, 0.5)) == pytest.approx(0.1)


@pytest.mark.parametrize(
    "other, options, message",
    [
        (signal.lti(1, [1, 1]), {}, "Pass dt"),
        (control.ss(0.9, 1, 1, 0, 0.2), {"dt": 0.1}, "sampling times differ"),
        ((np.eye(2), 1, 1, 0), {}, "shapes"),
        (control.tf([1, 1], 1), {"dt": 1}, "no state-space matrices"),
        ("plant", {}, "no state-space matrices"),
        ((0.9, 1, 1, 0), {"horizon": 2.5}, "horizon must be"),
    ],
)
def test_error_ratio_says_what_is_wrong(other, options, message):
    with pytest.raises(ValueError, match=message):
        metrics.impulse_response_error_ratio((0.9, 1, 1, 0), other, **options)


def logarithmic(regressor):
    return TransformedTargetRegressor(regressor, func=np.log, inverse_func=np.exp)


@pytest.mark.parametrize(
    "wrap",
    [
        logarithmic,
        lambda own: make_pipeline(StandardScaler(), logarithmic(own)),
        lambda own: logarithmic(make_pipeline(StandardScaler(), own)),
        lambda own: logarithmic(
            TransformedTargetRegressor(own, transformer=StandardScaler())
        ),
        lambda own: GridSearchCV(
            logarithmic(own),
            {"regressor__n_states": [1]},
            scoring=metrics.make_simulation_scorer(),
            cv=TimeSeriesSplit(2),
            error_score="raise",
        ),
    ],
)
@pytest.mark.filterwarnings("error")
def test_scorers_judge_a_transformed_output_in_its_own_units(wrap):
    u, z = plant()
    u, y = pd.DataFrame({"valve": u}), pd.Series(np.exp(z))
    wrapped, plain = wrap(PEMSteadyState(1)).fit(u, y), PEMSteadyState(1).fit(u, z)
    y[500] = z[500] = np.nan
    rows = np.r_[50:500, 501:1000]
    simulated = plain.predict(u, x0=plain.estimate_initial_state(u[:50], z[:50]))
    for scorer, predicted in (
        (metrics.make_simulation_scorer(), simulated),
        (metrics.make_prediction_scorer(3), plain.predict(u, y_measured=z, horizon=3)),
    ):
        expected = r2_score(y[rows], np.exp(predicted[rows]))
        assert scorer(wrapped, u, y) == pytest.approx(expected, abs=1e-5)
        assert scorer(wrapped, [u, u], [y, y]) == pytest.approx(expected, abs=1e-5)
    lognormal = (plain.log_likelihood(u, z) - np.nansum(z)) / 1000
    scorer = metrics.make_log_likelihood_scorer()
    assert scorer(wrapped, u, y) == pytest.approx(lognormal, abs=1e-5)
    with pytest.raises(ValueError, match="transform is not finite"):
        scorer(wrapped, u, -y)


def test_scorers_refuse_another_kind_of_estimator():
    u, y = plant(20)
    other = LinearRegression().fit(u[:, None], y)
    with pytest.raises(ValueError, match="LinearRegression holds no fitted estimator"):
        metrics.make_prediction_scorer()(other, u[:, None], y)
