"""Unknown curves in known physics."""

import pickle
import runpy

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from front_helpers import ESTIMATORS, ROOT
from grey_box_helpers import whole_state
from jax.scipy.stats import norm
from scipy import signal
from scipy.interpolate import CubicSpline, make_interp_spline
from sklearn.base import clone

from sksysid import GVISteadyState, IdentificationWarning, PEMSteadyState
from sksysid.diagnostics import profile_likelihood
from sksysid.models import (
    Curve,
    DiscreteModel,
    LinearGreyBox,
    Param,
    ProcessModel,
    StateSpaceModel,
)
from sksysid.plotting import NonlinearityDisplay

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("error")
KNOTS, GRID = np.linspace(-3, 3, 25), np.linspace(-1.9, 1.9, 101)


def valve(u):
    return 0.3 * np.tanh(2 * u) + 0.05 * u**2


def step(x, u, p):
    return p["a"] * x + p["valve"](u)


def model_of(transition=step, knots=KNOTS, params=(), **settings):
    params = {"a": 0.5, "valve": Curve(knots, **settings), **dict(params)}
    return DiscreteModel(transition, whole_state, 1, params)


def record(seed, function=valve, n=600, n_inputs=1):
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-2, 2, (n // 3, n_inputs)), 3, axis=0)
    drive = function(*u.T) + rng.normal(0, 0.01, n)
    return u, signal.lfilter([0, 1], [1, -0.8], drive) + rng.normal(0, 0.03, n)


@pytest.fixture(scope="module")
def fit():
    return GVISteadyState(model=model_of()).fit(*record(0))


@pytest.mark.slow_cases("Conv|Varying")
@pytest.mark.parametrize("Estimator", ESTIMATORS)
def test_every_estimator_finds_the_curve_from_a_flat_start(Estimator):
    estimator = Estimator(model=model_of()).fit(*record(1))
    values, std = estimator.params_["valve"](GRID, return_std=True)
    assert np.abs(values - valve(GRID)).max() < 0.02
    assert np.all(np.abs(values - valve(GRID)) < 4 * std)
    assert std.max() < 0.01 and abs(estimator.params_["a"] - 0.8) < 0.01


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"focus": "simulation"}, {"optimizer": "adam"}])
def test_other_routes_find_it_too(options):
    estimator = PEMSteadyState(model=model_of(), **options).fit(*record(1))
    values, std = estimator.params_["valve"](GRID, return_std=True)
    assert np.abs(values - valve(GRID)).max() < 0.03
    assert 0.001 < np.median(std) < 0.01


def test_the_band_covers_over_seeds(fit):
    covered = []
    for seed in range(100, 112):
        curve = clone(fit).fit(*record(seed)).params_["valve"]
        values, std = curve(GRID, return_std=True)
        covered.append(np.abs(values - valve(GRID)) < 1.96 * std)
    assert 0.9 < np.mean(covered) < 0.995


def test_it_is_a_cubic_spline_that_goes_on_straight(fit):
    curve = fit.params_["valve"]
    slopes = [(curve(end + 1e-3 * end) - curve(end)) / (1e-3 * end) for end in (-3, 3)]
    oracle = CubicSpline(KNOTS, curve(KNOTS), bc_type=[(1, own) for own in slopes])
    inside = np.linspace(-3, 3, 301)
    np.testing.assert_allclose(curve(inside), oracle(inside), atol=1e-9)
    np.testing.assert_allclose(curve(50.0), curve(3.0) + 47 * slopes[1], atol=1e-7)
    std = curve([0.0, 2.5, 3.0, 6.0], return_std=True)[1]
    assert np.all(np.diff(std) > 0) and std[-1] > 30 * std[0]


def test_uneven_knots_give_scipy_s_spline():
    knots = np.array([0.0, 0.1, 0.15, 1.0, 4.0])
    oracle = make_interp_spline(knots, np.sin(knots), bc_type="natural")
    curve, grid = Curve(knots), np.linspace(0, 4, 57)
    curve.coef_ = oracle.c
    np.testing.assert_allclose(curve(grid), oracle(grid), atol=1e-12)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.vmap(jax.grad(curve))(grid), oracle(grid, 1))


def test_the_fit_says_where_the_data_were_and_counts_what_they_determine(fit):
    curve, u = fit.params_["valve"], record(0)[0]
    np.testing.assert_allclose(curve.data_range_, [u.min(), u.max()], rtol=1e-6)
    assert 5 < curve.dof_ < 18 and fit.n_parameters_ == round(3 + curve.dof_)
    assert fit.params_cov_.shape == (28, 28)
    assert sum("valve" in line for line in fit.summary().splitlines()) == 1
    with pytest.raises(ValueError, match="belongs to a curve"):
        profile_likelihood(fit, "valve")


@pytest.mark.slow
def test_a_parameter_beside_a_curve_has_a_profile(fit):
    low, high = profile_likelihood(fit, "a").interval
    assert (high - low) / fit.params_std_["a"] == pytest.approx(3.92, rel=0.1)


def test_spare_knots_do_no_harm(fit):
    many = GVISteadyState(model=model_of(knots=np.linspace(-3, 3, 150))).fit(*record(0))
    errors = [own.params_["valve"](GRID) - valve(GRID) for own in (fit, many)]
    assert np.std(errors[1]) < 1.3 * np.std(errors[0])


def test_a_straight_line_stays_nearly_straight(fit):
    curve = clone(fit).fit(*record(2, lambda u: 0.2 * u)).params_["valve"]
    assert curve.dof_ < 4 and np.abs(curve(GRID) - 0.2 * GRID).max() < 0.005


def test_the_unit_of_a_curve_does_not_matter(fit):
    u, y = record(0)
    curve = clone(fit).fit(u, 1e5 * y).params_["valve"]
    np.testing.assert_allclose(curve(GRID) / 1e5, fit.params_["valve"](GRID), atol=2e-3)


def test_a_given_smoothing_is_obeyed():
    stiff = GVISteadyState(model=model_of(smoothing=1e10))
    curve = stiff.fit(*record(0, lambda u: 0.2 * u + 0.01 * u**2)).params_["valve"]
    assert curve.dof_ < 2.05 and np.abs(np.diff(curve(GRID), 2)).max() < 1e-6


def test_a_bound_holds_everywhere():
    estimator = GVISteadyState(model=model_of(start=0.1, lower=0.0))
    curve = estimator.fit(*record(3, lambda u: 0.2 * np.maximum(u, 0))).params_["valve"]
    assert curve(np.linspace(-50, 50, 2001)).min() >= 0
    assert np.abs(curve(GRID) - 0.2 * np.maximum(GRID, 0)).max() < 0.02


def test_a_surface_inside_a_compiled_helper():
    def truth(a, b):
        return 0.3 * np.tanh(a) * (1 + 0.1 * b**2)

    knots = np.linspace(-2, 2, 9), np.linspace(-2, 2, 6)
    helper = jax.jit(lambda p, u: p["valve"](u[0], u[1]))
    model = model_of(lambda x, u, p: p["a"] * x + helper(p, u), knots)
    estimator = GVISteadyState(model=model).fit(*record(4, truth, 1200, 2))
    surface = estimator.params_["valve"]
    values, std = surface(GRID[:, None], GRID, return_std=True)
    assert np.mean(np.abs(values - truth(GRID[:, None], GRID)) < 2 * std) > 0.85
    assert np.median(std) < 0.005
    np.testing.assert_allclose(surface.data_range_, [[-2, 2]] * 2, atol=0.05)
    assert len(NonlinearityDisplay.from_estimator(estimator).axes_[0, 0].lines) == 8


@pytest.mark.slow_cases("factor")
@pytest.mark.parametrize(
    "transition",
    [
        lambda x, u, p: step(x, u, p) + p["extra"] * u,
        lambda x, u, p: step(x, u, p) + p["extra"] * jnp.sin(u),
        lambda x, u, p: p["a"] * x + p["extra"] * p["valve"](u),
    ],
    ids=["slope", "shape", "factor"],
)
def test_a_confounded_parameter_is_named_with_its_curve(transition):
    estimator = GVISteadyState(model=model_of(transition, params={"extra": 1.0}))
    with pytest.warns(IdentificationWarning) as caught:
        estimator.fit(*record(0))
    assert len(caught) == 1
    assert "extra apart from the curve valve" in str(caught[0].message)
    assert estimator.params_std_["extra"] == np.inf
    assert estimator.params_std_["a"] < 0.01 and estimator.score(*record(1)) > 0.99


def test_a_curve_that_nothing_calls_is_named_once():
    model = model_of(params={"idle": Curve(KNOTS)})
    with pytest.warns(IdentificationWarning, match="determine the curve idle, so"):
        estimator = GVISteadyState(model=model).fit(*record(0))
    assert estimator.params_["idle"](0.0, return_std=True)[1] == np.inf
    assert NonlinearityDisplay.from_estimator(estimator).axes_.shape == (2, 1)


class OwnDensities(StateSpaceModel):
    def transition_mean(self, x, u, u_next, p):
        return step(x, u, p)

    def transition_logpdf(self, x_next, x, u, u_next, p):
        return norm.logpdf(x_next, self.transition_mean(x, u, u_next, p), 0.01).sum()

    def measurement_mean(self, x, u, p):
        return x

    def measurement_logpdf(self, y, x, u, p):
        return norm.logpdf(y, x, jnp.exp(p["log_v"])).sum()


@pytest.mark.slow
def test_a_model_of_own_densities_takes_a_curve(fit):
    model = OwnDensities(1, {"a": 0.5, "valve": Curve(KNOTS), "log_v": 0.0})
    curve = GVISteadyState(model=model).fit(*record(0)).params_["valve"]
    np.testing.assert_allclose(curve(GRID), fit.params_["valve"](GRID), atol=0.004)
    assert curve.dof_ == pytest.approx(fit.params_["valve"].dof_, abs=2)


def test_a_linear_grey_box_is_scheduled_by_a_value_of_each_record():
    def matrices(p):
        return [[-0.2]], [[p["gain"](p["load"])]], [[1.0]], [[0.0]]

    model = LinearGreyBox(matrices, {"gain": Curve(KNOTS), "load": 0.0}, 1.0)
    assert model.n_states == 1
    model.params["load"] = Param(1.0, fixed=True)
    u, y = record(0, lambda u: 0.2 * u)
    with pytest.warns(
        IdentificationWarning, match="the curve gain"
    ):  # but at one point
        estimator = GVISteadyState(model=model).fit(u, y)
    assert estimator.params_["gain"](1.0) == pytest.approx(0.2, rel=0.15)


def test_it_is_stored_and_starts_another_fit(fit):
    u, y = record(5)
    loaded = pickle.loads(pickle.dumps(fit))
    np.testing.assert_array_equal(loaded.predict(u), fit.predict(u))
    curves = [own.params_["valve"](GRID, return_std=True) for own in (loaded, fit)]
    np.testing.assert_array_equal(*curves)
    assert b"sksysid._" not in pickle.dumps(fit) and loaded.model == fit.model
    assert fit.model != model_of(knots=KNOTS + 1)
    again = GVISteadyState(model=DiscreteModel(step, whole_state, 1, fit.params_))
    assert np.abs(again.fit(u, y).params_["valve"](GRID) - valve(GRID)).max() < 0.02


def test_the_plot_has_the_band_and_the_data(fit):
    display = NonlinearityDisplay.from_estimator(fit)
    (line,), (band, strip) = display.axes_[0, 0].lines, display.axes_[0, 0].collections
    values, std = fit.params_["valve"](line.get_xdata(), return_std=True)
    np.testing.assert_allclose(line.get_ydata(), values)
    top = band.get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx(max(values + 1.96 * std), rel=1e-3)
    assert np.ptp(strip.get_paths()[0].vertices[:, 0]) == pytest.approx(4, abs=0.1)


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        ([[0, 2, 1, 3]], {}, "sorted"),
        ([[0, 1, 1, 3]], {}, "distinct"),
        ([[0, 1]], {}, "at least 3"),
        ([np.arange(201)], {}, "at most 200"),
        ([(np.arange(21), np.arange(20))], {}, "at most 400"),
        ([[0, 1, np.nan]], {}, "finite"),
        ([10], {}, "np.linspace"),
        ([[KNOTS] * 3], {}, "a pair"),
        ([KNOTS, [1.0, 2.0]], {}, "a value at each knot"),
        ([KNOTS], {"lower": 1.0}, "under its bound"),
        ([KNOTS], {"lower": "0"}, "lower"),
        ([KNOTS], {"smoothing": -1}, "smoothing"),
    ],
)
def test_bad_curves_are_refused(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        Curve(*arguments, **options)


def test_a_curve_in_the_wrong_place_is_refused():
    u, y = record(0)
    with pytest.raises(ValueError, match="transition failed.*takes 1 argument"):
        GVISteadyState(model=model_of(lambda x, u, p: p["valve"](x, u))).fit(u, y)
    with pytest.raises(ValueError, match="takes no Curve"):
        GVISteadyState(model=ProcessModel(params={"gain": Curve(KNOTS)})).fit(u, y)


@pytest.mark.slow
@pytest.mark.parametrize(
    "plant, limit", [("joint", 0.01), ("cell", 0.001), ("scheduled", 0.05)]
)
def test_the_rigs(plant, limit, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "examples/benchmarks")
    study = runpy.run_path(ROOT / "examples/benchmarks/curves.py")["study"]
    _, n_warnings, *curves = study(plant, 1, "GVISteadyState")
    assert not n_warnings and max(curves[::3]) < limit


@pytest.mark.parametrize("is_drained", [False, True])
def test_only_a_counter_behind_a_curve_loses_its_process_noise(is_drained):
    def transition(x, u, p):
        drain = is_drained * 0.01 * jnp.sqrt(jnp.maximum(x[0], 1e-3))
        return jnp.array([x[0] + 0.004 * u[0] - drain, p["a"] * x[1] + 0.1 * u[0]])

    def output(x, u, p):
        return p["valve"](x[0]) + x[1]

    rng = np.random.default_rng(0)
    u, states = rng.uniform(-1, 3, 100).repeat(4)[:, None], [np.zeros(2)]
    for row in u[:-1]:
        states.append(np.array(transition(states[-1], row, {"a": 0.7})))
    y = output(np.transpose(states), None, {"valve": valve}) + rng.normal(0, 0.003, 400)
    params = {"a": 0.5, "valve": Curve(np.linspace(0, 2, 15))}
    model = DiscreteModel(transition, output, 2, params, initial_state=([0, 0], 0))
    estimator = GVISteadyState(model=model).fit(u, y)
    assert ("none on x0" in estimator.summary()) != is_drained
    grid = np.linspace(*estimator.params_["valve"].data_range_)
    assert np.abs(estimator.params_["valve"](grid) - valve(grid)).max() < 0.005
