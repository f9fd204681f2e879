"""Whatever small data a fit gets, it gives finite numbers or a message of our own."""

import traceback
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from front_helpers import ESTIMATORS
from scipy import signal
from sklearn.exceptions import ConvergenceWarning

import sksysid
from sksysid import GVIConvSmoother, GVITimeVarying, PEMSteadyState, models

STEPS = None, None, 1e-12, 1e-3, 7.0, 1e9
SIZES = 1.0, 1.0, 1.0, 1e-80, 1e-9, 1e9, 1e80


def pick(rng, *choices):
    return choices[rng.integers(len(choices))]


def draw_input(rng, n):
    k = np.arange(n, dtype=float)
    return pick(
        rng,
        *[rng.normal(size=n)] * 3,
        np.sign(rng.normal(size=n))[(k // 7).astype(int)],
        *(
            0 * k,
            0 * k + 1,
            k,
            1.0 * (k > n // 3),
            1.0 * (k == n // 2),
            1.0 * (k == n - 1),
        ),
        *((-1) ** k, np.sin(0.3 * k)),
    )


def draw_output(rng, u):
    k, drive = np.arange(len(u), dtype=float), u.sum(axis=1)
    pole = pick(rng, 0.0, 0.5, 0.9, 0.9999, 1.0, -1.0, 1.05)
    lagged = signal.lfilter([0, 1], [1, -pole], drive)
    y = pick(
        rng,
        *(lagged, lagged, lagged, drive, lagged.round(), np.sign(lagged)),
        *(0 * k, 0 * k + 3, k, np.sin(0.3 * k), 0.8**k, rng.normal(size=len(k))),
    )
    y = y + pick(rng, 0, 0, 1e-12, 1e-6, 0.1) * rng.normal(size=len(k))
    missing = (rng.random(len(k)) < 0.3, k % 2 == 1, k < len(k) / 2, k > 2, k % 9 > 5)
    y[pick(rng, *[k < 0] * 8, *missing)] = np.nan
    return y + pick(rng, 0, 0, 0, 1e6)


def draw_record(rng, n=None, m=None, p=None):
    n = n or pick(rng, 3, 8, 20, 50, 50, 150)
    m = pick(rng, 0, 1, 1, 1, 2) if m is None else m
    u = np.reshape([draw_input(rng, n) for _ in range(m)], (m, n)).T
    y = np.transpose([draw_output(rng, u) for _ in range(p or pick(rng, 1, 1, 2))])
    return u * pick(rng, *SIZES) if m else None, y * pick(rng, *SIZES)


def focus(rng):
    return pick(rng, "prediction", "simulation")


def any_estimator(rng, *order, **settings):
    if (kind := pick(rng, *ESTIMATORS)) is PEMSteadyState:
        settings["focus"] = focus(rng)
    return kind(*order, **settings)


def linear(rng):
    estimator = any_estimator(rng, pick(rng, "auto", 1, 3), dt=pick(rng, *STEPS))
    return estimator.fit, draw_record(rng)


def process(rng):
    model = models.ProcessModel(pick(rng, "auto", 1, 2))
    return any_estimator(rng, model=model, dt=pick(rng, *STEPS)).fit, draw_record(rng)


def polynomial(rng):
    orders = dict(zip(("na", "nc", "nd", "nf"), rng.integers(3, size=4).tolist()))
    orders = pick(rng, *[orders | {"nb": pick(rng, 1, 3)}] * 4, {"nb": "auto"})
    model = models.PolynomialModel(**orders)
    estimator = PEMSteadyState(model=model, dt=pick(rng, *STEPS), focus=focus(rng))
    return estimator.fit, draw_record(rng)


def band(rng):
    dt, order = pick(rng, *STEPS) or 1.0, pick(rng, "auto", 1, 2)
    limits = pick(rng, 0, 0.2) / dt, pick(rng, 1, 4) / dt
    estimator = PEMSteadyState(order, dt=dt, band=limits, focus=focus(rng))
    return estimator.fit, draw_record(rng, m=pick(rng, 1, 2))


def stream(rng):
    order, memory = pick(rng, "auto", 1, 2), pick(rng, 1.0, 0.95)
    estimator = GVIConvSmoother(order, M=pick(rng, "auto", 2), forgetting=memory)
    n_inputs = pick(rng, 0, 1, 1)
    estimator.partial_fit(*draw_record(rng, m=n_inputs, p=1))
    return estimator.partial_fit, draw_record(rng, m=n_inputs, p=1)


def response(rng):
    n, unit = pick(rng, 2, 5, 12, 40), pick(rng, 1.0, 1.0, 1e-9, 1e12)
    w = pick(
        rng, np.linspace(0, np.pi, n), np.geomspace(1e-6, 3, n), 1 + 1e-9 * np.arange(n)
    )
    s = 1j * w + 1e-300
    gains = [
        pick(
            rng,
            *(1 / (1 + s), 1 / (s**2 + 1.01), 1 / (s + 1e-30), 5 + s, s**2 + s, 0 * s),
            *(0 * s + 1j, np.exp(-5 * s), 1 / (s - 1), np.sqrt(s), 1 / (1 + s) ** 6),
        )
        + pick(rng, 0, 0, 1e-9, 0.1) * rng.normal(size=(n, 2)).view(complex)[:, 0]
        for _ in range(pick(rng, 1, 1, 2))
    ]
    gains = np.transpose(gains).reshape(n, *pick(rng, (-1, 1), (1, -1)))
    gains[rng.random(gains.shape) < pick(rng, 0, 0, 0.3)] = np.nan
    estimator = PEMSteadyState(
        pick(rng, "auto", 1, 3), dt=pick(rng, None, 1 / unit), focus=focus(rng)
    )
    return estimator.fit_response, (w * unit, gains * pick(rng, *SIZES))


# The models that are compiled keep to one shape, so that the draws share their code.


def nonlinear(rng):
    estimator = PEMSteadyState(1, model=models.NonlinearModel(), focus=focus(rng))
    return estimator.fit, draw_record(rng, 50, 1, 1)


def neural(rng):
    estimator = PEMSteadyState(1, model=models.NeuralModel((2,)), max_iter=3)
    return estimator.fit, draw_record(rng, 50, 1, 1)


def lag(p):
    return [[-1 / p["tau"]]], [[p["gain"] / p["tau"]]], [[1.0]], [[0.0]]


def grey_box(rng):
    params = {"tau": models.Param(1.0, lower=0.0), "gain": 1.0}
    model = models.LinearGreyBox(lag, params, dt=pick(rng, *STEPS) or 1.0)
    estimator = pick(rng, GVITimeVarying, PEMSteadyState)(model=model, max_iter=20)
    return estimator.fit, draw_record(rng, 50, 1, 1)


def rate(x, u, p):
    return p["b"] * u - p["a"] * jnp.tanh(x)


def state(x, u, p):
    return x


def physical(rng):
    params, dt = {"a": 0.5, "b": 1.0}, pick(rng, *STEPS) or 1.0
    model = models.ContinuousModel(rate, state, n_states=1, dt=dt, params=params)
    return GVITimeVarying(model=model, max_iter=20).fit, draw_record(rng, 50, 1, 1)


DRAWS = {linear: 25, process: 40, polynomial: 60, band: 60, stream: 15, response: 80}
DRAWS |= dict.fromkeys([nonlinear, neural, grey_box, physical], 8)


def is_ours(error):
    place = traceback.extract_tb(error.__traceback__)[-1]
    is_inside = Path(place.filename).is_relative_to(Path(sksysid.__file__).parent)
    return type(error) is ValueError and is_inside and place.line.startswith("raise")


def check(kind, seed):
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", sksysid.IdentificationWarning)
        warnings.simplefilter("ignore", ConvergenceWarning)
        try:
            fit, data = kind(np.random.default_rng(seed))
            estimator = fit(*data)
            arrays = [estimator.R_, estimator.Q_, *estimator.params_.values()]
            str(estimator.summary())
            if kind is not response:
                arrays.append(estimator.predict(data[0], y_measured=data[1]))
        except ValueError as error:
            if is_ours(error):
                return error
            raise
    assert all(np.isfinite(own).all() for own in jax.tree.leaves(arrays))
    return None


@pytest.mark.parametrize("kind", DRAWS, ids=lambda kind: kind.__name__)
@pytest.mark.slow_cases("nonlinear|neural|grey_box|physical")
def test_a_fit_is_finite_or_says_what_is_wrong(kind):
    refusals = [check(kind, seed) for seed in range(DRAWS[kind])]
    assert refusals.count(None) > len(refusals) / 8
