"""Each display draws the estimator's own numbers."""

import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from front_helpers import plant
from matplotlib import pyplot
from numpy.testing import assert_allclose

from sksysid import GVIConvSmoother, PEMSteadyState, diagnostics, plotting
from sksysid.datasets import make_linear_system

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    data = make_linear_system(n_states=2, n_inputs=3, n_outputs=2, random_state=3)
    index = pd.date_range("2024-01-01", periods=1000, freq="2s")
    u = pd.DataFrame(data.u, index, ["valve", "pump", "fan"])
    y = pd.DataFrame(data.y, index, ["level", "flow"])
    return GVIConvSmoother(M=15).fit(u, y), u, y


def drawn(display, row=0, column=0):
    """The heights of the last line of a panel."""
    return display.axes_[row, column].lines[-1].get_ydata()


def test_prediction_and_its_band(fit):
    estimator, u, y = fit
    display = plotting.PredictionDisplay.from_estimator(estimator, u, y, horizon=2)
    mean, std = estimator.predict(u, y_measured=y, horizon=2, return_std=True)
    assert_allclose(drawn(display, 1), mean["flow"])
    panel = display.axes_[1, 0]
    top = panel.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((mean + 1.96 * std)["flow"].max(), rel=1e-4)
    assert panel.get_ylabel() == "flow"
    assert panel.lines[0].get_xdata()[0] == u.index[0]
    display.figure_.savefig(io.BytesIO(), format="png")


def test_simulation_breaks_between_records(fit):
    estimator, u, y = fit
    kept = np.r_[0:300, 500:1000]
    line = drawn(
        plotting.PredictionDisplay.from_estimator(estimator, u.iloc[kept], y.iloc[kept])
    )
    x0 = estimator.estimate_initial_state(u[500:550], y[500:550])
    assert np.isnan(line[300])
    assert_allclose(line[301:], estimator.predict(u[500:], x0=x0)["level"])


def test_times_may_be_of_arrows_types(fit):
    estimator, u, y = fit
    index = u.index.astype("timestamp[ns][pyarrow]")
    data = u.set_axis(index), y.set_axis(index)
    display = plotting.PredictionDisplay.from_estimator(estimator, *data)
    assert (display.time == u.index).all()


def test_smoothed_states_of_the_training_data(fit):
    estimator, u, y = fit
    display = plotting.SmoothedStatesDisplay.from_estimator(estimator)
    assert_allclose(drawn(display, 1), estimator.smooth(u, y)[0]["x1"], atol=1e-8)


def test_residual_correlations(fit):
    display = plotting.ResidualCorrelationDisplay.from_estimator(fit[0])
    own = diagnostics.whiteness_test(fit[0]).correlation
    cross = diagnostics.input_correlation_test(fit[0]).correlation
    assert_allclose(drawn(display, 1, 0), own[:, 1, 1])
    assert_allclose(drawn(display, 1, 3), cross[:, 1, 2])


def test_bode_and_step(fit):
    e = fit[0]
    static = (e.C_ @ np.linalg.solve(np.eye(2) - e.A_, e.B_) + e.D_)[1, 2]
    bode = plotting.BodeDisplay.from_estimator(e, [1e-6, 0.1])
    assert drawn(bode, 2, 2)[0] == pytest.approx(20 * np.log10(abs(static)))
    assert bode.axes_[2, 2].get_title() == "fan → flow"
    step = plotting.StepResponseDisplay.from_estimator(e, 500)
    assert step.axes_[1, 2].lines[0].get_ydata()[-1] == pytest.approx(static)


def test_poles_order_kernel_and_convergence(fit):
    e = fit[0]
    assert_allclose(
        drawn(plotting.PoleDisplay.from_estimator(e)), np.linalg.eigvals(e.A_).imag
    )
    assert_allclose(drawn(plotting.KernelDisplay.from_estimator(e), 4), e.kernel_[1, 4])
    assert_allclose(
        drawn(plotting.ConvergenceDisplay.from_estimator(e)), e.objective_history_
    )
    criterion, marker = (
        plotting.OrderSelectionDisplay.from_estimator(e).axes_[0, 0].lines
    )
    assert criterion.get_xdata()[np.argmin(criterion.get_ydata())] == 2
    assert marker.get_xdata()[0] == 2


def test_two_models_share_axes():
    first, second = (PEMSteadyState(1).fit(*plant(pole=pole)) for pole in (0.5, 0.9))
    display = plotting.BodeDisplay.from_estimator(first, label="fast")
    plotting.BodeDisplay.from_estimator(second, ax=display.axes_, label="slow")
    legend = display.axes_[0, 0].get_legend()
    assert [text.get_text() for text in legend.texts] == ["fast", "slow"]
    with pytest.raises(ValueError, match="needs 2 rows of 1"):
        display.plot(ax=display.axes_[0, 0])


def test_what_cannot_be_drawn_says_why():
    estimator = PEMSteadyState(1).fit(None, plant()[1])
    for Display, message in [
        (plotting.KernelDisplay, "GVIConvSmoother"),
        (plotting.OrderSelectionDisplay, "n_states='auto'"),
        (plotting.BodeDisplay, "time series"),
    ]:
        with pytest.raises(ValueError, match=message):
            Display.from_estimator(estimator)
    assert (
        plotting.PredictionDisplay.from_estimator(estimator).label
        == "1-step prediction"
    )


DISPLAYS = [
    getattr(plotting, name)
    for name in plotting.__all__
    if name not in ("NonlinearityDisplay", "ProfileDisplay")
]
AWKWARD = ["fuel_$ and cost_$", r"_a $\b$", r"\$ in $"]


@pytest.fixture(scope="module")
def awkward():
    data = make_linear_system(500, n_states=1, n_inputs=2, random_state=3)
    u, y = pd.DataFrame(data.u, columns=AWKWARD[:2]), pd.Series(data.y[:, 0])
    return GVIConvSmoother(M=15).fit(u, y.rename(AWKWARD[2]))


def assert_text_stays_text(display, label):
    display.figure_.canvas.draw()
    assert label in [text.get_text() for text in display.axes_[0, 0].get_legend().texts]
    texts = display.figure_.findobj(matplotlib.text.Text)
    for text in texts:
        if "$" in text.get_text():
            assert text.get_parse_math() == ("mathdefault" in text.get_text())


@pytest.mark.parametrize("Display", DISPLAYS)
def test_names_are_not_mathematics(awkward, Display):
    display = Display.from_estimator(awkward, label="_x_$ y_$", lw=2, ms=3, c="red")
    assert_text_stays_text(display, "_x_$ y_$")
    Display.from_estimator(awkward, ax=display.axes_, label="second")
    assert_text_stays_text(display, "_x_$ y_$")


def test_names_of_curves_and_parameters_are_not_mathematics():
    values = np.geomspace(0.01, 100, 5)
    profile = diagnostics.Profile(AWKWARD[0], 1, (0.5, 2), 0.95, values, -values, -2)
    curve = values[:, None], values[:, None], AWKWARD[:1], "wiener"
    for display in (
        plotting.ProfileDisplay(profile),
        plotting.NonlinearityDisplay(*curve),
    ):
        assert_text_stays_text(display.plot(label="_a"), "_a")


@pytest.mark.parametrize(
    "options, message",
    [
        ({"colour": "red"}, "style a Matplotlib line"),
        ({"color": "reddish"}, "style a Matplotlib line"),
        ({"ax": "left"}, "ax must be"),
        ({"measured": [1, 2]}, "measured must be"),
        ({"frequencies": "all"}, "frequencies must be"),
        ({"frequencies": []}, "frequencies must be"),
    ],
)
def test_bad_options_are_named(awkward, options, message):
    with pytest.raises(ValueError, match=message):
        plotting.BodeDisplay.from_estimator(awkward, **options)
