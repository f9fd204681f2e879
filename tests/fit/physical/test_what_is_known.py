"""Priors, values for each record, first states and varying noise, against SciPy."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose
from scipy import optimize, signal, stats

from sksysid import (
    GVIConvSmoother,
    GVITimeVarying,
    IdentificationWarning,
    PEMSteadyState,
)
from sksysid.diagnostics import profile_likelihood
from sksysid.models import ContinuousModel, DiscreteModel, LinearGreyBox, Param
from sksysid.plotting import ProfileDisplay


def simulation(model):
    return PEMSteadyState(model=model, focus="simulation")


def variational(model):
    return GVITimeVarying(model=model)


both = pytest.mark.parametrize("estimator", [variational, simulation])

# A drug that is absorbed from the gut, and cleared from the blood.
RNG = np.random.default_rng(0)
DOSES = RNG.uniform(3.0, 6.0, 12)
HOURS = [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24] * RNG.uniform(0.9, 1.1, (12, 11))
RATES = {"ka": Param(1.0, lower=0.0), "ke": Param(0.2, lower=0.0)}
RATES["volume"] = Param(1.0, lower=0.0)


def curves(ka, ke, volume):
    peak = DOSES[:, None] * ka / (volume * (ka - ke))
    return peak * (np.exp(-ke * HOURS) - np.exp(-ka * HOURS))


def subjects(values):
    return [pd.Series(own, times) for own, times in zip(values, HOURS)]


def compartments(p):
    A = [[-p["ka"], 0.0], [p["ka"], -p["ke"]]]
    return A, np.zeros((2, 0)), [[0.0, 1 / p["volume"]]], np.zeros((1, 0))


def kinetics(x, u, p):
    return jnp.array(compartments(p)[0]) @ x


def concentration(x, u, p):
    return x[1:] / p["volume"]


def dosed(u0, p):
    return jnp.array([u0[0], 0.0])


def proportional(x, u, p):
    return (p["share"] * concentration(x, u, p)) ** 2


LEVELS = curves(1.5, 0.08, 0.5) + 0.5 * RNG.standard_normal(HOURS.shape)
DOSE_INPUTS = subjects(DOSES[:, None] + 0 * HOURS)


@both
def test_known_doses_give_least_squares(estimator):
    first = np.column_stack([DOSES, 0 * DOSES]), 0.0
    model = LinearGreyBox(
        compartments, RATES, None, process_noise=0, initial_state=first
    )
    fit = estimator(model).fit(None, subjects(LEVELS))
    best = optimize.least_squares(lambda p: (curves(*p) - LEVELS).ravel(), [1, 0.2, 1])
    assert_allclose([*fit.params_.values()], best.x, rtol=1e-4)
    assert fit.R_.item() == pytest.approx(np.mean(best.fun**2), rel=1e-3)
    std = np.sqrt(np.diag(np.linalg.inv(best.jac.T @ best.jac)) * fit.R_.item())
    assert_allclose([*fit.params_std_.values()], std, rtol=0.1)

    times = [pd.DataFrame(index=own) for own in HOURS]
    assert_allclose(fit.predict(times), curves(*best.x), atol=1e-3)
    assert_allclose(fit.predict(times[7]), curves(*best.x)[7], atol=1e-3)
    with pytest.warns(IdentificationWarning, match="12 first states.*Pass x0"):
        fit.predict(pd.DataFrame(index=[0.0, 1.0]))
    with pytest.raises(ValueError, match="12 first states, but the data has 11"):
        fit.fit(None, subjects(LEVELS)[1:])


@pytest.mark.slow_cases("variational")
@both
def test_proportional_errors_give_the_maximum_likelihood(estimator):
    noise = np.random.default_rng(1).standard_normal(HOURS.shape)
    levels = curves(1.5, 0.08, 0.5) * (1 + 0.1 * noise)
    params = RATES | {"share": Param(0.3, lower=0.0)}
    known = {"process_noise": 0, "initial_state": (dosed, 0.0), "max_step": 0.1}
    model = ContinuousModel(
        kinetics,
        concentration,
        2,
        None,
        params,
        measurement_noise=proportional,
        **known,
    )
    with pytest.raises(ValueError, match="not positive at row 0 of record 0"):
        estimator(model).fit(DOSE_INPUTS, subjects(levels))
    levels[:, 0] = np.nan
    fit = estimator(model).fit(DOSE_INPUTS, subjects(levels))

    def loss(p):
        mean = curves(*p[:3])[:, 1:]
        return -stats.norm.logpdf(levels[:, 1:], mean, p[3] * mean).sum()

    best = optimize.minimize(
        loss, [1.5, 0.08, 0.5, 0.1], method="Nelder-Mead", tol=1e-8
    )
    assert_allclose([*fit.params_.values()], best.x, rtol=1e-3)
    likelihood = fit.log_likelihood(DOSE_INPUTS, subjects(levels))
    assert likelihood == pytest.approx(-best.fun, abs=1e-2)


# A lag without process noise, whose output is linear in all but the pole.
def lag(x, u, p):
    return p["pole"] * x + p["gain"] * u[:1]


def biased(x, u, p):
    return x + p["bias"]


def first_state(u0, p):
    return p["start"]


def reported(x, u, p):
    return u[1]


def gain_prior(value):
    return norm.logpdf(value, 0.3, 0.02)


def lag_records(n_records, n_samples, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.standard_normal((n_records, n_samples))
    return u, signal.lfilter([0, 1], [1, -0.8], u), rng


def lag_model(params, **settings):
    params = {"pole": Param(0.8, fixed=True), "gain": 0.1, "bias": 0.0} | params
    known = {"process_noise": 0, "measurement_noise": 0.04, "initial_state": (0.0, 0.0)}
    return DiscreteModel(lag, biased, 1, params, **known | settings)


@pytest.mark.slow_cases("gain_prior")
@both
@pytest.mark.parametrize("prior", [(0.3, 0.02), gain_prior])
def test_a_prior_gives_the_closed_form_posterior(estimator, prior):
    (u,), (response,), rng = lag_records(1, 60)
    y = 0.4 * response + 0.2 * rng.standard_normal(60)
    params = {
        "gain": Param(0.1, lower=0.0, prior=prior),
        "bias": Param(0.0, fixed=True),
    }
    fit = estimator(lag_model(params)).fit(u, y)
    precision = response @ response / 0.04 + 0.02**-2
    mean = (response @ y / 0.04 + 0.3 / 0.02**2) / precision
    assert fit.params_["gain"] == pytest.approx(mean, rel=1e-5)
    assert fit.params_std_["gain"] == pytest.approx(precision**-0.5, rel=1e-3)
    assert f"{100 * (1 - precision**-0.5 / 0.02):.0f} %" in fit.summary()
    assert "did not inform" not in fit.summary()
    if estimator is variational:
        likelihood = stats.norm.logpdf(y, mean * response, 0.2).mean()
        assert fit.lower_bound_ == pytest.approx(likelihood, abs=1e-5)
    interval = profile_likelihood(fit, "gain").interval
    assert_allclose(interval, stats.norm.interval(0.95, mean, precision**-0.5), 1e-3)


@both
@pytest.mark.filterwarnings("error")
def test_a_prior_makes_an_unused_parameter_finite(estimator):
    (u,), (response,), rng = lag_records(1, 60)
    model = lag_model({"idle": Param(0.0, prior=(2.0, 0.5))})
    fit = estimator(model).fit(u, 0.4 * response + 0.2 * rng.standard_normal(60))
    assert fit.params_["idle"] == pytest.approx(2.0, abs=1e-3)
    assert fit.params_std_["idle"] == pytest.approx(0.5, rel=1e-3)
    assert "The data did not inform idle" in fit.summary()


@pytest.mark.parametrize(
    "prior, message",
    [
        ((0.0, 0.0), "positive width.*fixed=True"),
        ((0.0, -1.0), "positive width"),
        (3.0, r"Give \(mean, std\)"),
        (lambda value: jnp.log(value - 1), "not finite at the starting value"),
        (stats.norm.logpdf, "jax.numpy"),
    ],
)
def test_a_bad_prior_is_named(prior, message):
    with pytest.raises(ValueError, match=f"'gain'.*{message}"):
        variational(lag_model({"gain": Param(0.1, prior=prior)})).fit([0, 1], [0, 1])


@pytest.mark.parametrize(
    "estimator", [variational, simulation, lambda model: GVIConvSmoother(model=model)]
)
def test_values_for_each_record_and_reported_variances_give_regression(estimator):
    u, response, rng = lag_records(5, 40)
    variance, decay = rng.uniform(0.01, 0.2, u.shape), 0.8 ** np.arange(40)
    own = [np.kron(np.eye(5), column[:, None]) for column in (1 + 0 * decay, decay)]
    design = np.column_stack([response.ravel(), *own])
    y = design @ rng.standard_normal(
        11
    ) + variance.ravel() ** 0.5 * rng.standard_normal(200)
    each = dict.fromkeys(["bias", "start"], Param(0.0, per_record=True))
    model = lag_model(each, measurement_noise=reported, initial_state=(first_state, 0))
    inputs, outputs = [*np.stack([u, variance], axis=2)], [*y.reshape(5, 40)]
    fit = estimator(model).fit(inputs, outputs)

    weighted = design.T / variance.ravel()
    covariance = np.linalg.inv(weighted @ design)
    best = covariance @ weighted @ y
    assert fit.params_["bias"].shape == fit.params_std_["start"].shape == (5,)
    assert_allclose(np.hstack([*fit.params_.values()])[1:], best, atol=1e-4)
    assert_allclose(fit.params_cov_[1:, 1:], covariance, rtol=1e-2, atol=1e-6)

    fit, fitted = pickle.loads(pickle.dumps(fit)), (design @ best).reshape(5, 40)
    assert_allclose(fit.predict(inputs), fitted, atol=1e-3)
    assert_allclose(fit.predict(inputs[3]), fitted[3], atol=1e-3)
    other = best[0] * -response[0] + best[1:6].mean() + best[6:].mean() * decay
    assert_allclose(fit.predict(inputs[0] * [-1, 1]), other, atol=1e-3)
    assert "bias[4]" in fit.summary()

    inputs[2][7, 1] = 0.0
    with pytest.raises(ValueError, match="measurement_noise.*row 7 of record 2"):
        fit.fit(inputs, outputs)


def test_a_diffusion_that_grows_with_the_state():
    rng, x = np.random.default_rng(0), [1.0]
    for kick in rng.standard_normal(20 * 600):
        x.append(x[-1] + 0.005 * (1 - x[-1]) + 0.5 * x[-1] * 0.005**0.5 * kick)
    y = np.array(x[:-1:20]) + 0.02 * rng.standard_normal(600)
    model = ContinuousModel(
        lambda x, u, p: p["rate"] * (1 - x),
        lambda x, u, p: x,
        1,
        0.1,
        {"rate": 0.3, "share": Param(0.1, lower=0.0)},
        lambda x, u, p: p["share"] * x[:, None],
    )
    fit = variational(model).fit(None, y)
    assert fit.converged_
    assert fit.params_["share"] == pytest.approx(0.5, rel=0.1)
    assert abs(fit.params_["rate"] - 1) < 3 * fit.params_std_["rate"]


@both
def test_profile_equals_that_of_least_squares(estimator):
    u, rng = np.ones(25), np.random.default_rng(3)

    def response(pole):
        return signal.lfilter([0, 1], [1, -pole], u)

    def deviance(pole):
        return np.linalg.lstsq(response(pole)[:, None], y)[1].item() / 0.04

    y = 0.06 * response(0.9) + 0.2 * rng.standard_normal(25)
    params = {"pole": Param(0.5, lower=0.0), "bias": Param(0.0, fixed=True)}
    fit = estimator(lag_model(params)).fit(u, y)
    display = ProfileDisplay.from_estimator(fit, "pole")
    profile, least = display.profile, deviance(fit.params_["pole"])
    exact = [least - deviance(pole) for pole in profile.values]
    assert_allclose(2 * profile.log_likelihood, exact, atol=1e-2)
    assert_allclose([deviance(end) - least for end in profile.interval], 3.84, 0.02)
    assert display.axes_[0, 0].get_xlabel() == "pole"
    with pytest.raises(ValueError, match="bias is fixed"):
        profile_likelihood(fit, "bias")
    with pytest.raises(ValueError, match="Choose among pole, gain"):
        profile_likelihood(fit, "pol")


@pytest.mark.parametrize("linear", [False, True])
def test_other_data_may_begin_where_the_training_records_did_not(linear):
    """The charge of a cell is known in training. Its fast state starts at rest."""

    def matrices(p):
        return [[0, 0], [0, -p["rate"]]], [[-0.002], [0.1]], [[p["slope"], -1]], [[0]]

    def drift(x, u, p):
        A, B = map(jnp.array, matrices(p)[:2])
        return A @ x + B @ u

    def output(x, u, p):
        return p["slope"] * x[:1] - x[1]

    def pulses(seed, charge):
        rng = np.random.default_rng(seed)
        u = np.repeat(rng.choice([0.0, 1.0], 30), 10)
        system = signal.cont2discrete([*map(np.array, matrices(truth))], 1.0)
        y = signal.dlsim(system, u, x0=[charge, 0])[1][:, 0]
        return u, y + rng.normal(0, 0.001, 300)

    truth, start = {"rate": 0.2, "slope": 0.8}, {"rate": 0.1, "slope": 1.0}
    known = {"initial_state": ([1.0, 0.0], 0), "process_noise": 0}
    model = ContinuousModel(drift, output, 2, 1.0, start, **known)
    model = LinearGreyBox(matrices, start, 1.0, **known) if linear else model
    estimator = PEMSteadyState(model=model).fit(*pulses(0, 1.0))
    for charge, tolerance in (1.0, 1e-5), (0.8, 0.002):
        u, y = pulses(1, charge)
        x0 = estimator.estimate_initial_state(u[:50], y[:50])
        np.testing.assert_allclose(x0, [charge, 0], atol=tolerance)
        assert estimator.score(u, y) > 0.999
