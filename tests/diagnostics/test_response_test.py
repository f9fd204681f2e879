"""The response test, against plants whose response and its error are known."""

import numpy as np
import pytest
from front_helpers import all_estimators, no_warning, plant, warns
from grey_box_helpers import lag_model
from misleading_plants import coloured, lagged, tank, warnings_of
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksysid import GVISteadyState, PEMSteadyState
from sksysid.diagnostics import (
    frequency_response,
    input_correlation_test,
    response_test,
)
from sksysid.models import LinearModel


def true_tank(gain=2.0, delay=10):
    """An estimator that holds the tank's own response, and no drift."""
    model = LinearModel(input_delay=delay, feedthrough=False)
    estimator = PEMSteadyState(1, model=model).fit(*tank(0, delay=delay))
    estimator.A_[:] = pole = np.exp(-1 / 30)
    estimator.B_[:] = gain * (1 - pole) / estimator.C_
    return estimator


@pytest.mark.parametrize("set_point", [None, 0.5], ids=["open", "closed"])
def test_the_true_response_stands_under_drift_and_feedback(set_point):
    estimator = true_tank()
    tests = [response_test(estimator, *tank(s, 0.02, set_point)) for s in range(40)]
    p_values, errors = np.hstack(tests)
    assert p_values.min() > 1e-4 and np.mean(p_values < 0.05) <= 0.15
    assert np.mean(p_values < 0.5) > 0.25
    assert np.median(errors) < 0.1


@pytest.mark.parametrize("set_point", [None, 0.5], ids=["open", "closed"])
@pytest.mark.parametrize("gain", [1.4, 3.0])
def test_the_error_is_that_of_the_gain(set_point, gain):
    test = response_test(true_tank(gain), *tank(1, 0.005, set_point))
    assert test.p_value < 1e-6
    assert test.error == pytest.approx(
        abs(gain - 2) / np.hypot(gain, gain - 2), abs=0.05
    )


def test_records_gaps_and_levels_change_no_verdict():
    us, ys = zip(*(tank(seed, 0.005, n=1000) for seed in range(3)))
    ys = [y + 5 * k for k, y in enumerate(ys)]
    for y in ys:
        y[np.random.default_rng(0).random(1000) < 0.2] = np.nan
    assert response_test(true_tank(), [*us], ys).p_value > 1e-3
    wrong = response_test(true_tank(3.0), [*us], ys)
    assert wrong.p_value < 1e-6 and 0.2 < wrong.error < 0.4


def test_each_output_gets_its_own_verdict():
    u, y = plant(2000)
    both = np.c_[y, lagged(u, 2, 3) + 0.1 * np.random.default_rng(1).normal(size=2000)]
    estimator = GVISteadyState(2).fit(u, both)
    test = response_test(estimator, u, both * [1, 1.5])
    assert test.error[0] < 0.05 and test.error[1] == pytest.approx(0.45, abs=0.05)
    lines = estimator.summary(u, both * [1, 1.5]).splitlines()
    assert lines[-3].endswith("stands") and lines[-2].endswith("contradicted")


def test_a_dead_time_far_beyond_the_model_is_seen():
    test = response_test(true_tank(), *tank(1, delay=400))
    assert test.p_value < 1e-6 and test.error > 0.5


def test_a_model_with_functions_is_tested_by_its_predictions():
    u, y = plant()
    estimator = GVISteadyState(model=lag_model()).fit(u, y)
    assert response_test(estimator).p_value > 1e-3
    wrong = response_test(estimator, u, 2 * y)
    assert wrong.p_value < 1e-6 and wrong.error > 0.4


def test_a_pipeline_a_short_record_and_a_time_series():
    u, y = plant()
    pipeline = make_pipeline(StandardScaler(), PEMSteadyState(1)).fit(u[:, None], y)
    assert response_test(pipeline, u[:, None], y) == response_test(pipeline)
    assert np.isnan(response_test(pipeline, u[:8, None], y[:8])).all()
    with pytest.raises(ValueError, match="time series has no inputs"):
        response_test(PEMSteadyState(1).fit(None, y))


@all_estimators
def test_every_fit_warns_with_the_size_and_a_cure(Estimator):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(2000)
    y = (
        lagged(u, 3, 20)
        - lagged(u, 2, 2)
        + lagged(u, 1, 0.3)
        + rng.normal(0, 0.02, 2000)
    )
    with warns(r"contradict .* 'y0' is off by about \d\d %.*n_states"):
        estimator = Estimator(1).set_params(model__feedthrough=False)
        estimator.fit(u, y)
    assert "Warning: The data contradict" in estimator.summary()
    with no_warning():
        PEMSteadyState(3).fit(u, y)


def test_a_warning_that_is_an_error_leaves_the_earlier_fit():
    estimator = PEMSteadyState(1, focus="simulation").fit(*plant())
    before = estimator.A_
    with no_warning(), pytest.raises(UserWarning, match="contradict"):
        estimator.fit(*tank(0, 0.03, 0.5, delay=0))
    assert estimator.A_ is before


def test_a_response_that_the_drift_hides_is_in_doubt():
    estimator = PEMSteadyState(2, model=LinearModel(input_delay=10))
    assert "in doubt" in warnings_of(estimator.fit, *tank(0, 0.1))
    assert not warnings_of(estimator.fit, *tank(0, 0.003))


def test_a_simulation_under_coloured_noise_has_honest_errors_and_tests():
    covered, rejected = [], []
    for seed in range(30):
        estimator = PEMSteadyState(1, focus="simulation")
        warnings_of(estimator.fit, *coloured(seed))
        static = frequency_response(estimator, [0.0])
        covered.append(abs(static.response.real - 5) < 1.96 * static.magnitude_std)
        rejected.append(input_correlation_test(estimator).p_value < 0.05)
    assert np.mean(covered) >= 0.9 and np.mean(rejected) < 0.2
    estimator.set_params(model=LinearModel(input_delay=0))
    warnings_of(estimator.fit, *plant(delay=1))
    assert input_correlation_test(estimator).p_value < 1e-6


def test_the_input_test_keeps_its_level_under_feedback():
    model = LinearModel(input_delay=10, feedthrough=False)
    fits = (PEMSteadyState(1, model=model).fit(*tank(s, 0, 0.5)) for s in range(15))
    assert sum(input_correlation_test(fit).p_value < 0.05 for fit in fits) <= 3
