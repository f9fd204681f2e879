"""Each estimator on each measured record, beside least squares on past samples."""

import numpy as np
import pytest
from front_helpers import DATA, ESTIMATORS

from sksysid import PEMSteadyState
from sksysid.metrics import fit_percent
from sksysid.models import LinearModel

pytestmark = [
    pytest.mark.skipif(
        not DATA.exists(), reason="no measured records in ../shared/data"
    ),
    pytest.mark.filterwarnings("ignore::sksysid.IdentificationWarning"),
]
ORDERS = {
    "daisy_hair_dryer": 4,
    "daisy_robot_arm": 8,
    "daisy_glass_furnace": 6,
    "daisy_cd_player_arm": 6,
    "daisy_winding": 4,
    "daisy_heating_system": 3,
    "daisy_industrial_dryer": 5,
    "gas_furnace": 4,
    "armadillo": 2,
}
SETTLING = 10  # samples that are not judged, as the rival cannot predict them


def load(name):
    table = np.genfromtxt(DATA / f"{name}.csv", delimiter=",", names=True)
    columns = [[table[c] for c in table.dtype.names if c[0] == x] for x in "uy"]
    u, y = map(np.column_stack, columns)
    cut = int(0.7 * len(y))
    return u[:cut], y[:cut]


def autoregression(u, y, order):
    """One-step predictions of the largest ARX model that fits in that order."""
    lags, rows = max(order // (y.shape[1] + u.shape[1] * (y.shape[1] > 1)), 1), len(y)
    past = [np.c_[y, u][SETTLING - k : rows - k] for k in range(1, lags + 1)]
    if y.shape[1] > 1 and order < y.shape[1] + u.shape[1]:
        past = [y[SETTLING - 1 : -1]]
    design = np.column_stack([*past, u[SETTLING:], np.ones(rows - SETTLING)])
    return design @ np.linalg.lstsq(design, y[SETTLING:])[0]


def spread(errors):
    """Per sample, minus the log-likelihood of normal errors, up to a constant."""
    return np.linalg.slogdet(errors.T @ errors / len(errors))[1] / 2


@pytest.mark.slow_cases(".*(robot|cd_player|industrial)|GVI(TimeVarying|SteadyState)")
@pytest.mark.parametrize("name", ORDERS)
@pytest.mark.parametrize("Estimator", ESTIMATORS)
def test_predicts_as_well_as_least_squares_of_its_size(Estimator, name):
    u, y = load(name)
    of_its_size = LinearModel(feedthrough=True, input_delay=0)
    fitted = Estimator(ORDERS[name], model=of_its_size).fit(u, y)
    # The next test has that case, whose verdict depends on the processor.
    assert fitted.converged_ or (Estimator, name) == (PEMSteadyState, "daisy_robot_arm")
    ours = spread((y - fitted.predict(u, y_measured=y))[SETTLING:])
    rival = spread(y[SETTLING:] - autoregression(u, y, ORDERS[name]))
    assert ours < rival


@pytest.mark.slow
@pytest.mark.xfail(strict=True, reason="on these nearly exact data rounding decides")
def test_prediction_errors_of_the_robot_arm_reach_one_optimum():
    u, y = load("daisy_robot_arm")
    estimator = PEMSteadyState(8, model=LinearModel(feedthrough=True, input_delay=0))
    objectives = []
    for k in range(8):
        assert estimator.fit(u, y * (1 + k * 1e-13)).converged_
        objectives.append(len(y) * estimator.objective_history_[-1])
        assert np.ptp(objectives) < 1


@pytest.mark.slow_cases(".*(robot|cd_player|industrial|glass)")
@pytest.mark.parametrize("name", ORDERS)
def test_simulation_focus_simulates_best(name):
    u, y = load(name)
    errors = {}
    for focus in "prediction", "simulation":
        fitted = PEMSteadyState(ORDERS[name], focus=focus).fit(u, y)
        simulated = fitted.predict(u, x0=fitted.estimate_initial_state(u, y))
        known = slice(fitted.input_delay_.max(), None)  # whose inputs were logged
        errors[focus] = np.log(np.mean((y - simulated)[known] ** 2, axis=0)).sum()
    assert errors["simulation"] < errors["prediction"]
    assert fit_percent(y[known], simulated[known]) > 0
