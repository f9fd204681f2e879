"""Polynomial models, against NumPy, SciPy, statsmodels and known plants."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, signal
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit
from statsmodels.tsa.arima.model import ARIMA

from sksysid import (
    GVISteadyState,
    IdentificationWarning,
    PEMSteadyState,
    diagnostics,
    plotting,
)
from sksysid._objectives.errors import one_output
from sksysid._objectives.errors.whitening import (
    Colour,
    FilterWhitener,
    autocovariance,
    whitener,
)
from sksysid.models import PolynomialModel

pytestmark = pytest.mark.filterwarnings("error::sksysid.IdentificationWarning")
PLANT = {"B": [1.0, 0.5], "C": [1, 0.5], "D": [1, -0.85], "F": [1, -1.5, 0.7]}


def record(seed=0, n=1000, A=(1,), B=(1.0,), C=(1,), D=(1,), F=(1,), nk=2):
    u, e = np.random.default_rng(seed).standard_normal((2, n + 200))
    y = signal.lfilter(np.pad(B, (nk, 0)), F, u) + 0.3 * signal.lfilter(C, D, e)
    return 3 + u[200:], 10 + signal.lfilter([1], A, y)[200:]


def fitted(u, y, *orders, focus="prediction", **settings):
    model = PolynomialModel(*orders, **settings)
    return PEMSteadyState(model=model, focus=focus).fit(u, y)


@pytest.mark.parametrize("na", [0, 2])
@pytest.mark.parametrize("offset", [False, True])
def test_fir_and_arx_are_least_squares(na, offset):
    rng = np.random.default_rng(0)
    u, A = rng.standard_normal((400, 2)), [1, -1.2, 0.5][: na + 1]
    y = signal.lfilter([0, 1, 0.4], A, u[:, 0] + np.roll(u[:, 1], 2))
    y += 0.1 * signal.lfilter([1], A, rng.standard_normal(400)) + 4 * offset
    fit = fitted(u, y, na, 2, nk=[1, 3], offset=offset)
    columns = [-np.roll(y, lag) for lag in range(1, na + 1)]
    columns += [np.roll(u[:, j], lag) for j, lag in [(0, 1), (0, 2), (1, 3), (1, 4)]]
    X = np.column_stack(columns + offset * [np.ones(400)])[4:]
    weights, squares = np.linalg.lstsq(X, y[4:])[:2]
    std = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares / (len(X) - X.shape[1]))
    for found, exact, rtol in (
        (fit.params_, weights, 1e-6),
        (fit.params_std_, std, 0.01),
    ):
        assert_allclose(np.append(found["A"][0, 1:], found["B"]), exact[: na + 4], rtol)
    assert_allclose(fit.predict(u, y_measured=y)[20:], (X @ weights)[16:], atol=2e-3)


def test_arma_is_that_of_statsmodels():
    e = np.random.default_rng(0).standard_normal(3000)
    y = 5 + signal.lfilter([1, 0.6], [1, -1.2, 0.5], e)
    fit, theirs = fitted(None, y, 2, 0, 1), ARIMA(y, order=(2, 0, 1)).fit()
    for ours, exact in (
        (fit.params_, theirs.params * [1, -1, -1, 1, 1]),
        (fit.params_std_, theirs.bse),
    ):
        found = np.append(ours["A"][0, 1:], ours["C"][0, 1:])
        assert_allclose(found, exact[1:4], atol=2e-3)
    assert_allclose(fit.forecast(None, y, steps=5), theirs.forecast(5), atol=0.02)


def test_box_jenkins_has_honest_errors():
    scores = []
    for seed in range(20):
        fit = fitted(*record(seed, **PLANT), 0, 2, 1, 1, 2, 2)
        for name, true in PLANT.items():
            free = (std := fit.params_std_[name].ravel()) > 0
            scores += [*(fit.params_[name].ravel() - true)[free] / std[free]]
    assert len(scores) == 120 and np.abs(scores).max() < 4
    assert 0.8 < np.std(scores) < 1.2


@pytest.mark.parametrize("focus", ["prediction", "simulation"])
def test_output_error_is_scipys_optimum(focus):
    u, y = record(B=PLANT["B"], F=PLANT["F"], n=3000)

    def errors(p):
        left = (y - signal.lfilter([0, 0, *p[:2]], [1, *p[2:]], u - 3))[100:]
        return left - left.mean()

    fit = fitted(u, y, 0, 2, 0, 0, 2, 2, focus=focus)
    found = np.append(fit.params_["B"], fit.params_["F"][0, 0, 1:])
    assert_allclose(
        found, optimize.least_squares(errors, [1, 0.5, -1.5, 0.7]).x, atol=3e-3
    )


def test_armax_of_an_unstable_plant_under_feedback():
    r, e = np.random.default_rng(0).standard_normal((2, 2000))
    y = signal.lfilter([0, 1], [1, -0.4], r) + signal.lfilter([0.3, 0.15], [1, -0.4], e)
    p = fitted(r - 0.7 * y, y, 1, 1, 1).params_
    assert_allclose(
        [p["A"][0, 1], p["B"].item(), p["C"][0, 1]], [-1.1, 1, 0.5], atol=0.04
    )


def test_a_regularised_response_beats_least_squares():
    rng = np.random.default_rng(0)
    u, plant = np.repeat(rng.standard_normal(100), 5), ([0, 0.1, 0.05], [1, -1.6, 0.7])
    y = signal.lfilter(*plant, u) + 0.5 * rng.standard_normal(500)
    true = signal.lfilter(*plant, np.eye(60)[0])
    errors = [
        np.linalg.norm(diagnostics.impulse_response(fit, 60).response.ravel() - true)
        for fit in (fitted(u, y, 0, "auto"), fitted(u, y, 0, 60))
    ]
    assert errors[0] < min(errors[1] / 2, 0.2 * np.linalg.norm(true))


def test_a_search_finds_the_orders():
    search = GridSearchCV(
        PEMSteadyState(model=PolynomialModel(nb=2)),
        {"model__nf": [1, 2], "model__nk": [2, 4]},
        cv=TimeSeriesSplit(2),
    )
    with pytest.warns(UserWarning):  # of the wrong orders
        search.fit(*record(B=PLANT["B"], F=PLANT["F"]))
    assert search.best_params_ == {"model__nf": 2, "model__nk": 2}


@pytest.mark.parametrize(
    "orders, plant",
    [
        ((0, 3, 0, 0, 0, 2), {"B": [1, 2, 0.5]}),
        ((2, 2, 1, 0, 0, 2), {"A": PLANT["F"], "B": PLANT["B"], "C": PLANT["C"]}),
        ((0, 2, 1, 1, 2, 2), PLANT),
        (
            (1, 1, 1, 1, 1, 2),
            {"A": [1, -0.5], "C": [1, 0.7], "D": [1, -0.9], "F": [1, 0.6]},
        ),
    ],
)
def test_every_use_has_the_equation_of_the_coefficients(orders, plant):
    u, y = record(**plant)
    fit = pickle.loads(pickle.dumps(fitted(u, y, *orders)))
    A, B, C, D, F = (fit.params_[name].ravel() for name in "ABCDF")
    steps = signal.lfilter([0, 0, *B], np.convolve(A, F), np.ones(40))
    assert_allclose(
        diagnostics.step_response(fit, 40).response.ravel(), steps, atol=1e-9
    )
    assert_allclose(signal.dstep(fit.to_scipy(), n=40)[1][0].ravel(), steps, atol=1e-9)
    left = signal.lfilter(A, 1, y) - signal.lfilter([0, 0, *B], F, u)
    errors = signal.lfilter(D, C, left)[300:]
    predicted = fit.predict(u, y_measured=y)
    assert np.ptp((y - predicted)[300:] - errors) < 1e-6
    assert abs(np.mean((y - predicted)[300:])) < 0.03

    model, running = fit.export(), fit.make_filter()
    x = np.zeros(len(model.A))
    for move, change in zip(u[:-1, None] - model.u0, y[:-1, None] - model.y0):
        error = change - model.C @ x - model.D @ move
        x = model.A @ x + model.B @ move + model.observer_gain @ error
        running.update(move + model.u0, change + model.y0)
    assert_allclose(model.y0 + model.C @ x, predicted[-1], atol=1e-6)
    assert_allclose(running.forecast(u[-1:]), predicted[-1], atol=1e-6)
    assert "B[0, 0, 0]" in fit.summary()
    for display in "Bode", "StepResponse", "Pole":
        assert getattr(plotting, f"{display}Display").from_estimator(fit).axes_.size


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"na": 60, "nb": 60}, "orders are too large for the record"),
        ({"nk": 200}, "orders are too large for the record"),
        ({"nb": [1, 2]}, r"nb has the shape \(2,\)"),
        ({"nb": 0}, "no path from any input"),
        ({"nb": "auto", "nf": 2}, "Leave nf at 0"),
        ({"na": -1}, "na is -1"),
    ],
)
def test_bad_orders_are_named(settings, message):
    with pytest.raises(ValueError, match=message):
        fitted(*record(n=100), **settings)


def test_a_variational_estimator_names_the_one_to_use():
    with pytest.raises(ValueError, match="Use PEMSteadyState"):
        GVISteadyState(model=PolynomialModel()).fit(*record())


@pytest.mark.parametrize("n_records", [1, 3])
def test_a_record_that_begins_in_motion_leaves_the_offset_right(n_records):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.choice([-1.0, 1.0], (n_records, 30)), 10, axis=1)
    clean = signal.lfilter([0, 0.1], [1, -0.95], u, zi=np.full((n_records, 1), 6.0))[0]
    y = 20 + clean + 0.02 * rng.standard_normal(u.shape)
    estimator = PEMSteadyState(model=PolynomialModel(nb=1, nf=1)).fit([*u], [*y])
    assert estimator.predict(np.zeros(300))[-1] == pytest.approx(20, abs=0.01)


def sampled_fast(poles, rate, zeros=()):
    u = np.repeat((rng := np.random.default_rng(0)).normal(size=30), rate)
    plant = signal.lti(zeros, poles, np.prod(np.abs(poles)) / np.prod(np.abs(zeros)))
    clean = signal.dlsim(plant.to_ss().to_discrete(1 / rate), u)[1][:, 0]
    return u, clean + 0.01 * rng.normal(size=len(u)), clean, plant


@pytest.mark.parametrize(
    "poles, zeros, rate, orders, focus",
    [
        ([-1, -2], [], 1000, "nb nf", "prediction"),
        ([-1, -2], [], 1000, "na nb nc", "prediction"),
        ([-1, -2, -3, -5], [], 200, "nb nf", "prediction"),
        ([-1, -2, -3, -5], [], 1000, "nb nf", "prediction"),
        ([-1, -2, -3, -5], [], 1000, "na nb", "simulation"),
        ([-1, -0.3 + 2j, -0.3 - 2j], [-0.5, 3], 1000, "na nb nc", "prediction"),
    ],
)
def test_a_plant_far_slower_than_its_samples(poles, zeros, rate, orders, focus):
    u, y, clean, plant = sampled_fast(poles, rate, zeros)
    model = PolynomialModel(**dict.fromkeys(orders.split(), len(poles)))
    fit = PEMSteadyState(model=model, dt=1 / rate, focus=focus).fit(u, y)
    step = diagnostics.step_response(fit, 5 * rate)
    errors = step.response.ravel() - plant.step(T=step.time)[1]
    assert abs(errors).max() < min(0.005, 5 * step.std.max())
    assert np.isfinite(fit.params_cov_).all() and fit.converged_
    slowest = diagnostics.modes(fit)
    assert abs(slowest.frequencies[0] - 1) < min(0.03, 4 * slowest.frequencies_std[0])
    x0 = fit.estimate_initial_state(u, y)
    assert_allclose(fit.predict(u, x0=x0), clean, atol=0.005)


def test_a_moving_average_near_the_circle_has_its_exact_likelihood():
    average, n = np.poly([0.99, 0.98]), 300
    colour = Colour(*np.ones((2, 1)), autocovariance(average), average)
    whiten = whitener(colour, np.zeros(n, bool), 0)
    covariance = linalg.toeplitz(np.pad(colour.covariance, (0, n - 3)))
    rows = np.random.default_rng(0).normal(size=(2, n))
    assert isinstance(whiten, FilterWhitener)
    white = whiten(rows)
    assert_allclose(white @ white.T, rows @ np.linalg.solve(covariance, rows.T), 1e-6)
    assert_allclose(whiten.log_determinant, np.linalg.slogdet(covariance)[1], 1e-6)


@pytest.mark.parametrize("share", [0.0, 0.2])
def test_taps_that_are_whitened_in_blocks_give_the_same_fit(share, monkeypatch):
    rng = np.random.default_rng(0)
    u, e = rng.normal(size=(2, 3500))
    y = signal.lfilter([0, 0.3], [1, -0.7], u) + signal.lfilter(
        [0.1, 0.05], [1, -0.9], e
    )
    y[rng.random(len(y)) < share] = np.nan
    whole = PEMSteadyState(model=PolynomialModel(nb=20, nc=2, nd=1)).fit(u, y)
    monkeypatch.setattr(one_output, "_BLOCK_FLOATS", 1)
    blocks = clone(whole).fit(u, y)
    for name in "BCD":
        assert_allclose(blocks.params_[name], whole.params_[name], atol=1e-4)
        assert_allclose(blocks.params_std_[name], whole.params_std_[name], rtol=1e-2)


def test_an_automatic_response_takes_missing_and_constant_outputs():
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1000, 2))
    y = signal.lfilter([0, 0.3], [1, -0.7], u @ [1, 2]) + 0.05 * rng.normal(size=1000)
    y[rng.random(1000) < 0.2] = np.nan
    fit = PEMSteadyState(model=PolynomialModel(nb="auto")).fit(u, y)
    assert_allclose(fit.params_["B"].sum(axis=2), [[1, 2]], atol=0.05)
    with pytest.warns(IdentificationWarning, match="constant"):
        fit.fit(u, np.full(1000, 3.0))
    assert_allclose(fit.predict(u), 3, atol=1e-6)


@pytest.mark.parametrize("name", ["na", "nc", "nd", "nf"])
def test_an_order_past_the_limit_is_refused(name):
    u, y = np.random.default_rng(0).normal(size=(2, 2000))
    with pytest.raises(ValueError, match=f"{name}=201 is past the limit of 200"):
        PEMSteadyState(model=PolynomialModel(**{name: 201})).fit(u, y)
