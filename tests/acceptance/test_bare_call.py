"""With no argument, the data choose the structure. A value that is given is obeyed."""

import pickle
import runpy

import numpy as np
import pytest
from front_helpers import ROOT, all_estimators, no_warning
from numpy.testing import assert_allclose
from scipy import signal

from sksysid import GVITimeVarying, PEMSteadyState
from sksysid.diagnostics import frequency_response, step_response
from sksysid.models import LinearGreyBox, LinearModel, PolynomialModel

PLANTS = runpy.run_path(str(ROOT / "examples/benchmarks/troubled_plants.py"))
RNG = np.random.default_rng(0)
U = RNG.normal(size=2000)[np.cumsum(RNG.random(2000) < 0.04)]
CLEAN, NOISE = signal.lfilter([0, 0.2], [1, -0.9], U), 0.05 * RNG.normal(size=2000)


def static_gain(estimator):
    return frequency_response(estimator, [0.0], with_std=False).response.real.item()


def assert_right(estimator, troubles, seed):
    case = PLANTS["draw_case"](seed, troubles)
    estimator.fit(*case.records)
    steps = step_response(estimator, case.horizon, with_std=False).response[:, 0]
    assert PLANTS["step_error"](case, steps) < 0.05 + 2 * PLANTS["oracle_error"](case)


@pytest.mark.parametrize("trouble", PLANTS["TROUBLES"] + PLANTS["FURTHER"])
def test_each_trouble(trouble, request):
    if trouble == "rounded":
        reason = "a quiet output that settles at two levels has both of them rounded"
        request.applymarker(pytest.mark.xfail(strict=True, reason=reason))
    assert_right(PEMSteadyState(), (trouble,), seed=2)


@all_estimators
def test_a_dead_time_with_a_drift_and_spikes(Estimator):
    assert_right(Estimator(), ("dead time", "drift", "spikes"), seed=3)


@pytest.mark.parametrize("delay", [0, 24])
@pytest.mark.parametrize("seed", range(4))
def test_the_dip_of_an_inverse_response_is_no_dead_time(seed, delay):
    rng = np.random.default_rng(seed)
    u = (-1.0) ** np.cumsum(rng.random(3000) < 1 / 40)
    above, below, _ = signal.cont2discrete(([-10, 1], np.convolve([20, 1], [7, 1])), 1)
    above = np.pad(above[0], (delay, 0))
    clean = signal.lfilter(above, below, u)
    estimator = PEMSteadyState().fit(u, clean + rng.normal(0, 0.05 * clean.std(), 3000))
    assert estimator.input_delay_.tolist() == [delay]
    true = signal.lfilter(above, below, np.ones(150))
    found = step_response(estimator, 150, with_std=False).response.ravel()
    assert np.linalg.norm(found - true) < 0.01 * np.linalg.norm(true)


@pytest.mark.parametrize("direct", [0.0, 0.3])
def test_a_feedthrough_is_fitted_only_if_there_is_one(direct):
    estimator = GVITimeVarying().fit(U, CLEAN + direct * U + NOISE)
    assert estimator.D_.item() == pytest.approx(direct, rel=0.05, abs=0)
    assert f"Feedthrough:    {'estimated' if direct else 'none'}" in estimator.summary()


@all_estimators
def test_no_input_drives_a_hum(Estimator):
    estimator = Estimator().fit(U, CLEAN + NOISE + np.sin(0.5 * np.arange(2000)))
    assert estimator.n_states_ == 3 and not estimator.B_[1:].any()
    assert not estimator.A_[1:, 0].any()
    assert_allclose(abs(np.angle(np.linalg.eigvals(estimator.A_[1:, 1:]))), 0.5, 1e-3)
    assert static_gain(estimator) == pytest.approx(2, rel=0.01)
    assert "the last 2 state(s), which no input drives" in estimator.summary()


def test_given_values_are_obeyed():
    us, y = np.split(U, 2), np.pad(CLEAN, (3, 0))[:2000] + NOISE
    ys = [y[:1000], y[1000:] + 0.3]
    chosen = PEMSteadyState().fit(us, ys)
    assert chosen.input_delay_.tolist() == [3] and not chosen.D_.any()
    assert_allclose(chosen.record_offsets_.ravel(), [-0.15, 0.15], atol=0.01)
    model = LinearModel(feedthrough=True, input_delay=1, offset=True)
    told = PEMSteadyState(4, model=model).fit(us, ys)
    assert (told.n_states_, told.input_delay_.tolist()) == (4, [1]) and told.D_.all()
    assert not hasattr(told, "record_offsets_")


def lag(p):
    return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]


@pytest.mark.slow
def test_a_grey_box_gets_offsets_only_if_it_needs_them():
    model = LinearGreyBox(lag, {"tau": 5.0, "gain": 1.0}, 1.0)
    with no_warning():
        plain, raw = (
            GVITimeVarying(model=model).fit(U, CLEAN + NOISE + level)
            for level in (0, 50)
        )
    assert not plain.output_offset_.any()
    assert raw.output_offset_.item() == pytest.approx(50, abs=0.02)
    assert raw.params_["gain"] == pytest.approx(2, rel=0.01)
    assert pickle.loads(pickle.dumps(raw)).summary() == raw.summary()
    assert model.offset == raw.model_.offset == "auto"


def test_a_polynomial_model_finds_the_levels_of_records():
    y = CLEAN + NOISE
    model = PolynomialModel(nf=1)
    estimator = PEMSteadyState(model=model).fit(
        np.split(U, 2), [y[:1000], y[1000:] + 4]
    )
    assert_allclose(estimator.record_offsets_.ravel(), [-2, 2], atol=0.02)


@pytest.mark.parametrize("seed", range(4))
def test_a_rest_that_is_wrongly_declared_gives_the_gain_or_a_warning(seed, recwarn):
    rng, pole = np.random.default_rng(seed), np.exp(-1 / 12)
    u = np.repeat(rng.choice([-1.0, 1.0], 30), 40)
    y = signal.lfilter([0, 3 * (1 - pole)], [1, -pole], u - u[0]) + 3 * u[0]
    y += 4 * pole ** np.arange(1200) + 0.2 * rng.normal(size=1200)
    estimator = PEMSteadyState(model=LinearModel(initial_state="rest")).fit(u, y)
    is_warned = any("do not begin at rest" in str(own.message) for own in recwarn)
    assert is_warned or static_gain(estimator) == pytest.approx(3, rel=0.03)
