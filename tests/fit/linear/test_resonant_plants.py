"""Lightly damped structures: their modes, and the search that finds them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from sklearn.utils import Bunch

from sksysid import (
    GVIConvSmoother,
    GVISteadyState,
    GVITimeVarying,
    PEMSteadyState,
    diagnostics,
    plotting,
)
from sksysid._initialize.search import Search
from sksysid._objectives.spectra import Basis, Modal, Spectra
from sksysid._optimize.modal_steps import curvature_at, moved, solved_at
from sksysid.datasets import make_structure

pytestmark = pytest.mark.filterwarnings("error")
DATA = make_structure(6000, n_modes=3, n_outputs=3, decades=1.5, random_state=0)


@pytest.fixture(scope="module")
def fitted():
    return PEMSteadyState(dt=DATA.dt).fit(DATA.u, DATA.y)


def assert_has_the_modes(fit, data):
    found = diagnostics.modes(fit)
    assert fit.n_states_ == len(data.A)
    for name in "frequencies", "damping_ratios":
        errors = abs(getattr(found, name) - data[name])
        assert np.all(errors < 4 * getattr(found, f"{name}_std"))
    assert_allclose(found.frequencies, data.frequencies, rtol=0.01)


def test_the_simulated_record_follows_its_matrices():
    data = make_structure(
        6000,
        n_modes=2,
        decades=0.3,
        damping=(0.02, 0.05),
        process_noise=0,
        measurement_noise=0,
        random_state=0,
    )
    y = signal.dlsim((data.A, data.B, data.C, data.D, 1), data.u)[1]
    assert_allclose(y[3000:], data.y[3000:], atol=1e-9)
    rates = np.log(np.linalg.eigvals(data.A)[::2]) / data.dt
    assert_allclose(np.sort(abs(rates)), data.frequencies)


def test_the_order_the_shapes_and_the_shares(fitted):
    assert_has_the_modes(fitted, DATA)
    found = diagnostics.modes(fitted)
    largest = DATA.shapes[range(3), abs(DATA.shapes).argmax(axis=1)]
    assert_allclose(found.shapes, DATA.shapes / largest[:, None], atol=0.01)
    states = signal.dlsim(
        (DATA.A, DATA.B, np.eye(6)[::2], np.zeros((3, 1)), 1), DATA.u
    )[1]
    powers = states.var(axis=0)[:, None] * DATA.shapes**2
    assert_allclose(
        found.contributions, np.mean(powers / powers.sum(axis=0), 1), atol=0.05
    )


@pytest.mark.parametrize(
    "estimator",
    [
        GVITimeVarying(6),
        GVISteadyState(6),
        GVIConvSmoother(6, M="auto"),
    ],
    ids=lambda own: type(own).__name__,
)
def test_every_estimator_finds_the_modes(estimator):
    assert_has_the_modes(estimator.set_params(dt=DATA.dt).fit(DATA.u, DATA.y), DATA)


@pytest.fixture(scope="module")
def simulator():
    return PEMSteadyState(6, dt=DATA.dt, focus="simulation").fit(DATA.u, DATA.y)


def test_a_simulation_focus_finds_the_modes(simulator):
    found = diagnostics.modes(simulator)
    assert_allclose(found.frequencies, DATA.frequencies, rtol=0.01)
    assert_allclose(found.damping_ratios, DATA.damping_ratios, rtol=0.25)


def test_a_simulation_focus_has_honest_errors(simulator):
    assert_has_the_modes(simulator, DATA)


def test_it_ends_where_the_search_by_lags_does(fitted, monkeypatch):
    monkeypatch.setattr(Search, "resonant", None)
    other = PEMSteadyState(6, dt=DATA.dt).fit(DATA.u, DATA.y)
    assert_allclose(
        *(own.log_likelihood(DATA.u, DATA.y) for own in (fitted, other)), atol=0.5
    )


def test_without_inputs():
    data = make_structure(
        20_000, n_modes=3, n_inputs=0, n_outputs=3, decades=1, random_state=0
    )
    assert_has_the_modes(PEMSteadyState(dt=data.dt).fit(None, data.y), data)


@pytest.mark.parametrize("Estimator", [GVITimeVarying, GVISteadyState, GVIConvSmoother])
def test_accelerometers_feel_the_forces_that_move_the_modes(Estimator):
    rng, rates = np.random.default_rng(0), np.array([0.2, 0.5, 1.3])
    poles = np.exp(rates * (-0.01 + 1j * np.sqrt(1 - 1e-4)))
    forces = rng.normal(size=(3, 2)) @ rng.normal(size=(2, 12_000))
    modes = np.array(
        [
            signal.lfilter([1, -2, 1], np.poly([p, p.conj()]), f)
            for p, f in zip(poles, forces)
        ]
    )
    y = modes.T / modes.std(axis=1) @ rng.normal(size=(3, 3))
    y += 0.05 * rng.normal(size=y.shape)
    fit = Estimator().fit(None, y)
    truth = Bunch(A=np.eye(6), frequencies=rates, damping_ratios=0.01)
    assert_has_the_modes(fit, truth)
    assert fit.lower_bound_ * len(y) == pytest.approx(
        fit.log_likelihood(None, y), abs=1
    )
    assert "S" in fit.params_ and abs(fit.S_).max() > 0
    assert "correlated noises" in fit.summary()


def test_the_window_of_a_structure_is_as_short_as_its_smoother():
    data = make_structure(
        20_000, n_modes=5, n_inputs=0, n_outputs=2, decades=1.5, random_state=0
    )
    fit = GVIConvSmoother().fit(None, data.y)
    sizes = abs(fit.kernel_).max(axis=(0, 1))
    assert fit.M_ < 1500 and sizes[[0, -1]].max() < 1e-3 * sizes.max()


def test_the_diagram_has_a_column_at_each_mode(fitted):
    display = plotting.StabilizationDisplay.from_estimator(fitted, hertz=True)
    stable = display.frequencies[display.is_stable]
    near = abs(stable / DATA.frequencies[:, None] - 1) < 0.01
    assert near.sum(axis=1).min() >= 8 and near.any(axis=0).mean() > 0.7
    assert_allclose(display.axes_.item().lines[-1].get_xdata(), stable / 2 / np.pi)


def test_the_measured_response_is_drawn_with_the_model(fitted):
    measured = diagnostics.measured_response(DATA.u, DATA.y, dt=DATA.dt)
    display = plotting.BodeDisplay.from_estimator(fitted, measured=measured, hertz=True)
    for panel, limit in zip(display.axes_[:2, 0], (2, 15)):
        model, dots = (line.get_xydata().T for line in panel.lines)
        assert dots[0, -1] == pytest.approx(500)
        assert np.median(abs(np.interp(dots[0], *model) - dots[1])[:80]) < limit


@pytest.mark.parametrize("radius", [0.999, np.inf])
def test_the_normal_equations_are_those_of_finite_differences(radius):
    rng = np.random.default_rng(0)
    U, Y, C = (
        rng.standard_normal((*s, 2)).view(complex)[..., 0]
        for s in [(50, 3), (50, 2), (2, 2)]
    )
    spectra = Spectra(
        np.exp(1j * rng.uniform(0, 3, 50)),
        U,
        Y,
        np.arange(3) < 2,
        rng.random((50, 2)),
        False,
        radius,
    )
    start = Modal(
        np.array([0.6 + 0.7j, -0.2 + 0.5j]),
        C,
        np.zeros((2, 3), complex),
        np.zeros((2, 3)),
    )
    point = solved_at(spectra, start, np.eye(2))

    def errors(step):
        model = moved(point.model, spectra, step)
        left = Basis(spectra, model.poles).errors(model) * np.sqrt(spectra.weights)
        return (left @ point.whiten.T).view(float).ravel()

    curvature, slope = curvature_at(point)
    jacobian = optimize.approx_fprime(0 * slope, errors, 1e-8)
    assert_allclose(curvature, jacobian.T @ jacobian, atol=1e-5 * curvature.max())
    assert_allclose(slope, -jacobian.T @ errors(0 * slope), atol=1e-3)
