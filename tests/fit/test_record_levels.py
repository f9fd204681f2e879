"""``offset="per_record"``, against least squares with a constant for each record."""

import pickle

import numpy as np
import pytest
from front_helpers import all_estimators, no_warning, plant, warns
from misleading_plants import lagged, settled_gain, step_tests, warnings_of
from numpy.testing import assert_allclose
from scipy import optimize, signal
from stored_models import matrices

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.diagnostics import profile_likelihood, step_response
from sksysid.models import LinearGreyBox, LinearModel, Param, ProcessModel

LAG = {"gain": 1.0, "tau": Param(5.0, lower=0.0)}
OWN = LinearModel(offset="per_record")
SIZES, LEVELS = (1.0, -1.0, 2.0), (20.0, 23.0, 17.0)
US, YS = step_tests(SIZES, LEVELS, (2.0,) * 3)


def least_squares():
    """The gain, the lag and the levels, from rest; and their standard errors."""

    def errors(p):
        parts = (y - level - lagged(u, *p[:2]) for u, y, level in zip(US, YS, p[2:]))
        return np.concatenate([*parts])

    found = optimize.least_squares(errors, [2, 30, *LEVELS])
    covariance = found.fun.var() * np.linalg.inv(found.jac.T @ found.jac)
    return found.x, np.sqrt(np.diag(covariance))


def test_a_black_box_reaches_least_squares_with_its_errors():
    model = LinearModel(feedthrough=False, offset="per_record", initial_state="rest")
    estimator = PEMSteadyState(1, model=model, focus="simulation").fit(US, YS)
    best, errors = least_squares()
    assert settled_gain(estimator, 600) == pytest.approx(best[0], abs=errors[0] / 5)
    assert_allclose(
        estimator.record_offsets_[:, 0], best[2:] - best[2:].mean(), atol=1e-3
    )
    # The model's rest has a trace of doubt. Known levels would give 0.6.
    assert 1 <= step_response(estimator, 600).std[-1] / errors[0] < 1.5


@all_estimators
def test_every_estimator_finds_the_levels(Estimator):
    us, ys = zip(*(plant(400, seed=seed) for seed in range(3)))
    ys = [y + level for y, level in zip(ys, LEVELS)]
    with no_warning():
        estimator = Estimator(1, model=OWN).fit([*us], ys)
    assert settled_gain(estimator) == pytest.approx(5, rel=0.1)
    assert_allclose(estimator.record_offsets_[:, 0], [0, 3, -3], atol=0.15)
    assert estimator.n_parameters_ == Estimator(1).fit(*plant()).n_parameters_ + 2


@pytest.mark.parametrize(
    "estimator",
    [
        GVISteadyState(1, model=OWN),
        PEMSteadyState(model=ProcessModel(offset="per_record"), focus="simulation"),
        GVITimeVarying(model=LinearGreyBox(matrices, LAG, 1.0, offset="per_record")),
    ],
    ids=["black box", "process", "grey box"],
)
def test_each_method_knows_the_level_of_a_record(estimator):
    with no_warning():
        estimator = pickle.loads(pickle.dumps(estimator.fit(US, YS)))
    assert settled_gain(estimator) == pytest.approx(2, rel=0.02)
    assert_allclose(estimator.record_offsets_[:, 0], [0, 3, -3], atol=0.03)
    for y, simulated in zip(YS, estimator.predict(US)):
        assert_allclose(simulated[200:], y[200:], atol=0.2)
    assert_allclose(estimator.predict(US[1])[-1], 21, atol=0.05)

    (u,), (y,) = step_tests((1.5,), (40.0,), (2.0,), seed=1)
    assert estimator.score(u, y) > 0.98
    assert_allclose(estimator.predict(u, y_measured=y)[20:], y[20:], atol=0.2)
    assert estimator.forecast(u, y, u_future=np.zeros(400))[-1] == pytest.approx(
        40, 3e-3
    )
    assert estimator.predict(u)[-1] == pytest.approx(23, abs=0.05)
    assert "stands" in estimator.summary()
    with warns("looks like training record 2"):
        estimator.predict(US[2][1:])


def test_a_profile_refits_the_levels():
    model = ProcessModel(delay=False, offset="per_record")
    estimator = PEMSteadyState(model=model, focus="simulation").fit(US, YS)
    best, errors = least_squares()
    expected = best[0] + 1.96 * errors[0] * np.array([-1, 1])
    assert_allclose(profile_likelihood(estimator, "gain").interval, expected, atol=3e-3)


@pytest.mark.parametrize("sizes", [(1.0, 1.0), (1.0, -2.0)])
def test_step_tests_get_their_levels_and_one_offset_for_them_warns(sizes):
    with no_warning():
        assert GVISteadyState(1).fit(*step_tests(sizes)).record_offsets_.any()
    estimator = GVISteadyState(1, model=LinearModel(offset=True))
    assert 'offset="per_record"' in warnings_of(estimator.fit, *step_tests(sizes))
    with no_warning():
        estimator.fit(*step_tests(sizes, (20.0, 20.0)))


def test_what_cannot_have_levels_says_so():
    with pytest.raises(ValueError, match="partial_fit cannot take"):
        GVIConvSmoother(1, model=OWN).partial_fit(US, YS)
    with pytest.raises(ValueError, match="forgetting=1"):
        GVIConvSmoother(1, model=OWN, forgetting=0.99).fit(US, YS)
    for model in LinearModel(offset="each"), ProcessModel(offset="each"):
        with pytest.raises(ValueError, match="not valid.*per_record"):
            PEMSteadyState(model=model).fit(US, YS)


@pytest.mark.filterwarnings("ignore:The data has many tiny")
@pytest.mark.parametrize("length, apart", [(30, 0), (120, 0), (300, 3)])
def test_pieces_of_one_run_share_a_level_and_separate_runs_do_not(length, apart):
    rng = np.random.default_rng(0)
    u = np.repeat(rng.normal(size=60), 100)
    drift = np.cumsum(0.01 * rng.normal(size=6000))
    y = signal.lfilter([0, 0.04], [1, -0.98], u) + drift + rng.normal(0, 0.02, 6000)
    us, ys = (own.reshape(-1, length)[:, 1:] for own in (u, y))
    ys = ys + apart * rng.normal(size=(len(ys), 1))
    estimator = PEMSteadyState().fit([*us], [*ys])
    assert hasattr(estimator, "record_offsets_") == bool(apart)
    gain = step_response(estimator, 200).response[-1].item()
    assert gain == pytest.approx(2, rel=0.1)
