import matplotlib
import numpy as np
import pandas as pd
import pytest
from front_helpers import plant
from scipy import stats
from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksysid import PEMSteadyState
from sksysid.diagnostics import compare
from sksysid.metrics import fit_percent
from sksysid.models import LinearModel, ProcessModel

matplotlib.use("Agg")
U, Y = plant(800)
U = U[:, None]


@pytest.fixture(scope="module")
def fits():
    scaled = make_pipeline(StandardScaler(), PEMSteadyState(1))
    candidates = {
        "plain": PEMSteadyState(1),
        "_$late$": PEMSteadyState(1, model=LinearModel(input_delay=10)),
        "scaled": TransformedTargetRegressor(scaled, transformer=StandardScaler()),
    }
    with pytest.warns(UserWarning):
        return {name: own.fit(U[:400], Y[:400]) for name, own in candidates.items()}


@pytest.mark.parametrize("horizon", [None, 1, 5])
def test_all_are_judged_on_the_rows_of_the_latest(fits, horizon):
    u, y, plain = U[400:], Y[400:].copy(), fits["plain"]
    y[200] = np.nan
    found = compare(fits, u, y, horizon=horizon)
    if horizon is None:
        expected = plain.predict(u, x0=plain.estimate_initial_state(u[:50], y[:50]))
    else:
        expected = plain.predict(u, y_measured=y, horizon=horizon)
    assert found.fit_percent["plain"] == pytest.approx(
        fit_percent(y[60:], expected[60:])
    )
    assert found.rmse["plain"] == pytest.approx(
        np.nanmean((y - expected)[60:] ** 2) ** 0.5
    )
    densities = stats.norm.logpdf(y, *plain.predict(u, y_measured=y, return_std=True))
    assert found.log_likelihood["plain"] == pytest.approx(
        np.nansum(densities[60:]) / 340
    )
    table = found.to_frame()
    np.testing.assert_allclose(table.loc["scaled"], table.loc["plain"], 1e-3)
    assert table["y0 fit %"].idxmin() == "_$late$"
    assert [line.split()[0] for line in repr(found).splitlines()] == ["Model", *fits]


def test_the_legend_has_the_fits_as_text(fits):
    found = compare(fits, [U[400:600], U[600:]], [Y[400:600], Y[600:]]).plot()
    texts = found.axes_[0, 0].get_legend().get_texts()
    wanted = {f"{name}: {own[0]:.1f} %" for name, own in found.fit_percent.items()}
    assert {own.get_text() for own in texts} == wanted | {"measured"}
    assert not any(own.get_parse_math() for own in texts if "$" in own.get_text())
    found.figure_.canvas.draw()


def test_a_list_is_named_by_its_models():
    index = pd.date_range("2026-01-01", periods=800, freq="min")
    u, y = pd.DataFrame(U, index, ["valve"]), pd.Series(Y, index, name="level")
    models = None, None, ProcessModel()
    found = compare([PEMSteadyState(model=own).fit(u, y) for own in models], u, y)
    assert [*found.rmse] == ["LinearModel (1)", "LinearModel (2)", "ProcessModel"]
    assert "level RMSE" in str(found) and found.time[0] == index[0]


def test_bad_requests_are_refused(fits):
    for arguments, message in [
        (({}, U, Y), "a dict of fitted"),
        ((fits["plain"], U, Y), "a dict of fitted"),
        (({"new": PEMSteadyState()}, U, Y), "not fitted"),
        ((fits, U[:9], Y[:9]), "nothing to compare"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare(*arguments)
