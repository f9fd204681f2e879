"""Screening around a fit: what the estimator makes of the finds, and says of them."""

import pickle

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from front_helpers import all_estimators, assert_recovers, no_warning, plant
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal
from sklearn.metrics import r2_score

from sksysid import GVIConvSmoother, GVITimeVarying, PEMSteadyState
from sksysid.models import DiscreteModel, ProcessModel
from sksysid.plotting import PredictionDisplay

matplotlib.use("Agg")
U, SOUND = plant(2000, noise=0.05)
Y = SOUND + 20 + 9.0 * (np.arange(2000) >= 1500)
Y[100] += 15
Y[300:303] = 0.0
Y[800:1000] = Y[799]
FINDS = [("spike", 100, 1), ("dropout", 300, 3), ("stuck", 800, 200), ("jump", 1500, 1)]


def listed(estimator):
    return [(f.kind, f.rows[0], len(f.rows)) for f in estimator.screening_]


@pytest.fixture(scope="module")
def fitted():
    return PEMSteadyState(1).fit(U, Y)


@all_estimators
def test_a_spoilt_record_gives_the_plant_and_stays_as_it_was(Estimator):
    y = Y.copy()
    with no_warning():
        estimator = Estimator().fit(U, y)
    assert_recovers(estimator)
    assert listed(estimator) == FINDS
    assert_array_equal(y, Y)
    assert np.mean(estimator.predict(U) - SOUND) == pytest.approx(29, abs=0.1)


def test_the_fit_is_that_of_the_record_mended_by_hand(fitted):
    y = Y + fitted.screening_[-1].size * (np.arange(2000) < 1500)
    y[[100, 300, 301, 302, *range(800, 1000)]] = np.nan
    by_hand = PEMSteadyState(1, screen=False).fit(U, y)
    assert_allclose(fitted.predict(U), by_hand.predict(U), atol=1e-6)


def test_screen_false_takes_every_value():
    y = SOUND.copy()
    y[100] += 15
    plain, screened = (PEMSteadyState(1, screen=on).fit(U, y) for on in (False, True))
    assert plain.screening_ == [] and "Screening" not in plain.summary()
    assert plain.R_.item() > 10 * screened.R_.item()
    with pytest.raises(ValueError, match="screen must be True or False"):
        PEMSteadyState(screen="no").fit(U, y)


def test_finds_name_their_record_and_their_output():
    records = [plant(600, noise=0.05, seed=seed) for seed in range(2)]
    us = [u for u, _ in records]
    ys = [
        np.c_[y, plant(600, pole=0.5, noise=0.05, seed=k)[1]]
        for k, (_, y) in enumerate(records)
    ]
    ys[1][250, 1] = 30.0
    (find,) = PEMSteadyState(2).fit(us, ys).screening_
    assert (find.kind, find.record, find.output, find.input) == ("spike", 1, 1, None)
    assert (find.rows.tolist(), find.measured.tolist()) == ([250], [30.0])


def test_the_summary_counts_the_finds_and_judges_the_mended_record(fitted):
    text = fitted.summary()
    assert "1 spike, 1 dropout, 200 stuck rows, 1 jump in y" in text
    assert fitted.summary(U, Y) == text
    assert pickle.loads(pickle.dumps(fitted)).summary() == text


@pytest.mark.parametrize("data", [(), (U, Y)], ids=["kept", "given"])
def test_the_plot_marks_the_finds(fitted, data):
    panel = PredictionDisplay.from_estimator(fitted, *data).axes_.item()
    lines = {line.get_label(): line.get_ydata() for line in panel.lines}
    for kind, first, count in FINDS:
        marked = np.flatnonzero(~np.isnan(lines[kind]))
        assert marked.tolist() == [*range(first, first + count)]
    assert lines["dropout"][300] == panel.get_ylim()[0]
    other = PredictionDisplay.from_estimator(fitted, U[1:], Y[1:])
    assert not other.marks


def test_score_screens_nothing(fitted):
    y = SOUND + 29
    y[500] += 50
    expected = r2_score(y[50:], fitted.predict(U)[50:])
    assert fitted.score(U, y) == pytest.approx(expected, abs=1e-3)


def test_a_tank_that_overflows_keeps_its_flat_top():
    rng = np.random.default_rng(0)
    u, level = np.repeat(rng.uniform(0, 1, 60), 40), np.zeros(2400)
    for k in range(2399):
        level[k + 1] = min(0.97 * level[k] + 0.03 * u[k], 0.65)
    assert np.mean(level == 0.65) > 0.05
    y = np.where(level < 0.65, level + 2e-4 * rng.normal(size=2400), level)
    assert PEMSteadyState(1).fit(u, y).screening_ == []


def test_a_kick_that_the_plant_takes_in_is_kept():
    kicks = np.zeros(2000)
    kicks[[50, 700, 1300]] = 5.0, -9.0, 7.0
    y = SOUND + signal.lfilter([1], [1, -0.9], kicks)
    assert PEMSteadyState(1).fit(U, y).screening_ == []


def test_a_process_model_is_screened_too():
    estimator = PEMSteadyState(model=ProcessModel(1)).fit(U, Y)
    assert listed(estimator) == FINDS
    assert estimator.params_["gain"].item() == pytest.approx(5, rel=0.05)


def test_a_physical_model_gets_what_its_errors_confirm():
    def step(x, u, p):
        return p["a"] * x + p["b"] * u

    def output(x, u, p):
        return jnp.asarray(x)

    y = SOUND.copy()
    y[100] += 15
    y[800:1000] = y[799]
    model = DiscreteModel(step, output, 1, params={"a": 0.5, "b": 1.0})
    estimator = GVITimeVarying(model=model).fit(U, y)
    assert listed(estimator) == [FINDS[0], FINDS[2]]
    assert_allclose([*estimator.params_.values()], [0.9, 0.5], atol=0.005)


def test_too_little_left_is_an_error_that_says_what_was_set_aside():
    y = SOUND[:600].copy()
    y[15:] = y[14]
    with pytest.raises(
        ValueError, match="Only 15 values of 'y.*585 stuck.*screen=False"
    ):
        PEMSteadyState().fit(U[:600], y)


@pytest.mark.parametrize("chunk", [500, 700])
def test_a_stream_is_screened_chunk_by_chunk(chunk):
    stream = GVIConvSmoother(1)
    for start in range(0, 2000, chunk):
        stream.partial_fit(U[start : start + chunk], Y[start : start + chunk])
    assert_recovers(stream)
    assert {(kind, row) for kind, row, _ in listed(stream)} == {f[:2] for f in FINDS}
    assert np.mean(stream.predict(U) - SOUND) == pytest.approx(29, abs=0.1)


def test_a_long_record_is_screened_in_its_one_pass():
    class Counted:
        def __init__(self, values):
            self.values, self.n_read = values, 0
            self.shape, self.dtype, self.ndim = values.shape, values.dtype, 1

        def __len__(self):
            return len(self.values)

        def __getitem__(self, rows):
            self.n_read += np.size(part := self.values[rows])
            return part

    u, y = plant(2_000_000, noise=0.05)
    y[[5000, 1_700_000]] += 15
    y[1_200_000:] += 9
    estimator = GVIConvSmoother(1).fit(u, counted := Counted(y))
    assert [f[:2] for f in listed(estimator)] == [
        ("spike", 5000),
        ("jump", 1_200_000),
        ("spike", 1_700_000),
    ]
    assert estimator.A_.item() == pytest.approx(0.9, abs=0.001)
    assert counted.n_read < 1.25 * len(y)
