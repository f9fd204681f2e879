"""Models drawn from a fit's errors, and the errors of a planned test."""

import numpy as np
import pytest
import stored_models as own
from front_helpers import plant, stored_cases
from scipy import signal

from sksysid import GVISteadyState, PEMSteadyState, load, save, signals
from sksysid.diagnostics import planned_errors, sample_models, step_response
from sksysid.models import (
    DiscreteModel,
    LinearGreyBox,
    Param,
    PolynomialModel,
    ProcessModel,
)


@pytest.mark.parametrize(
    "kind",
    [
        "GVITimeVarying",
        "simulation",
        "hum",
        "response",
        "polynomial",
        "linear grey box",
    ],
)
def test_the_responses_spread_as_their_errors_say(kind):
    estimator = stored_cases()[kind]["estimator"]
    before = step_response(estimator, 12)
    draws = sample_models(estimator, 400, random_state=0)
    steps = np.array([step_response(m, 12, with_std=False).response for m in draws])
    np.testing.assert_allclose(steps.std(axis=0), before.std, rtol=0.15, atol=1e-12)
    assert np.all(abs(steps.mean(axis=0) - before.response) <= 0.3 * before.std + 1e-12)
    np.testing.assert_array_equal(
        step_response(estimator, 12).response, before.response
    )


@pytest.mark.parametrize("kind", ["discrete", "continuous", "duffing", "what is known"])
def test_parameters_spread_by_their_covariance(kind):
    estimator = stored_cases()[kind]["estimator"]
    draws = sample_models(estimator, 600, random_state=0)
    values = [np.hstack([*m.params_.values()]) for m in draws]
    std = np.sqrt(np.diag(estimator.params_cov_))
    errors = (np.cov(values, rowvar=False) - estimator.params_cov_) / std / std[:, None]
    assert np.abs(errors).max() < 0.2 and len(estimator.params_labels_) == len(std)


def test_a_drawn_model_runs_with_its_own_values(tmp_path):
    estimator, (u, _) = stored_cases()["curve"]["estimator"], plant(30)
    draws = sample_models(estimator, 300, random_state=1)
    spread = np.std([m.params_["b"]([-1.0, 1.5]) for m in draws], axis=0)
    np.testing.assert_allclose(
        spread, estimator.params_["b"]([-1.0, 1.5], return_std=True)[1], 0.15
    )
    p = draws[0].params_
    expected = signal.lfilter([0, 1], [1, -p["a"]], p["b"](u.ravel()))
    save(draws[0], tmp_path / "drawn")
    for model in draws[0], load(tmp_path / "drawn", model=estimator.model):
        np.testing.assert_allclose(model.predict(u, x0=0.0), expected, atol=1e-12)
    (again,) = sample_models(load(tmp_path / "drawn", model=estimator.model), 1)
    assert f"{again.params_['a']:.5g}" in again.summary()


def lag_test(seed, u, noise=0.1):
    rng, u = np.random.default_rng(seed), np.ravel(u)
    wander = signal.lfilter([1], [1, -0.9], rng.normal(0, 0.02, len(u)))
    y = signal.lfilter([0, 0, 0, 0.1, 0.1], [1, -0.9], u - 50) + wander
    return 300 + y + rng.normal(0, noise, len(u))


@pytest.mark.parametrize(
    "model",
    [
        None,
        ProcessModel(),
        PolynomialModel(0, 2, 1, 1, 1, 3),
        LinearGreyBox(
            own.matrices, {"gain": 1.0, "tau": Param(5.0, lower=0)}, 1.0, offset=True
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_draws_keep_the_level_of_a_plant_far_from_zero(model):
    u = 50 + signals.prbs(600, band=(0, 0.3), random_state=0)
    estimator = PEMSteadyState(model=model).fit(u, lag_test(0, u))
    draws = sample_models(estimator, 150, random_state=0)
    simulated = np.array([m.predict(u[:200])[100:] for m in draws])
    assert 0.003 < np.abs(simulated - estimator.predict(u[:200])[100:]).max() < 0.3
    steps = np.array([step_response(m, 30, with_std=False).response for m in draws])
    np.testing.assert_allclose(
        steps.std(axis=0)[5:], step_response(estimator, 30).std[5:], 0.25
    )


def test_draws_keep_to_their_bounds():
    params = {"a": Param(0.5, upper=0.78), "b": Param(0.4, fixed=True)}
    with pytest.warns(UserWarning, match="at a bound"):
        estimator = GVISteadyState(
            model=DiscreteModel(own.transition, own.output, 1, params)
        ).fit(*plant(200))
    draws = sample_models(estimator, 50)
    assert len({m.params_["a"] for m in draws}) == 50
    assert all(m.params_["a"] <= 0.78 and m.params_["b"] == 0.4 for m in draws)


def test_a_nonlinear_black_box_is_refused():
    estimator = stored_cases()["nonlinear"]["estimator"]
    for call, argument in (sample_models, 3), (planned_errors, np.ones(50)):
        with pytest.raises(ValueError, match="has no standard errors"):
            call(estimator, argument)


def lag_with_level(x, u, p):
    return p["a"] * x + p["b"] * (u - 50)


@pytest.mark.slow_cases("Discrete")
@pytest.mark.parametrize(
    "model",
    [
        None,
        ProcessModel(1, zero=False, integrator=False),
        PolynomialModel(0, 2, 1, 1, 1, 3),
        DiscreteModel(
            lag_with_level,
            lambda x, u, p: x + p["c"],
            1,
            {"a": 0.5, "b": 0.1, "c": 290.0},
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_planned_errors_are_those_that_the_test_gives(model):
    first = 50 + signals.prbs(1500, band=(0, 0.5), random_state=0)
    planned = 50 + 3 * signals.multisine(4000, band=(0.005, 0.8), random_state=0)
    estimator = PEMSteadyState(model=model).fit(first, lag_test(1, first))
    before, foretold = estimator.predict(first), planned_errors(estimator, planned)
    np.testing.assert_array_equal(estimator.predict(first), before)
    estimator.fit(planned, lag_test(2, planned))
    if model is None:
        errors = step_response(estimator, len(foretold["step_response"])).std
        np.testing.assert_allclose(foretold["step_response"][8:], errors[8:], 0.2)
        assert foretold["static_gain"] == pytest.approx(errors[-1], rel=0.2)
        return
    assert foretold.keys() == estimator.params_std_.keys()
    for name, errors in estimator.params_std_.items():
        if name not in "CD":  # the noise's own, which vary from record to record
            np.testing.assert_allclose(foretold[name], errors, 0.2)
