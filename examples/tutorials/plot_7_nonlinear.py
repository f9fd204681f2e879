"""
From a linear fit that fails to a nonlinear one that passes
===========================================================

A valve feeds steam to a heat exchanger. It does little until it is a third open, and
little more past two thirds. We see a linear model fail its checks, fit a nonlinear one,
read the valve's curve from it, and export a model for each operating point.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

from sksysid import PEMSteadyState, diagnostics, logs, plotting
from sksysid.models import NonlinearModel

# %%
# The test
# --------
# Move the input to many levels. Two would not show a curve, however long the test.

rng = np.random.default_rng(0)
valve = np.repeat(rng.uniform(10, 90, 100), 12)
steam = 1 / (1 + np.exp((50 - valve) / 7))
outlet = 40 + 30 * signal.lfilter([0, 0.06], [1, -1.5, 0.56], steam)
log = pd.DataFrame({"Valve": valve, "Outlet": outlet + rng.normal(0, 0.2, len(valve))})
path = Path(tempfile.mkdtemp()) / "exchanger.csv"
log.rename_axis("Time").to_csv(path)

u, y = logs.read_csv(path, inputs=["Valve"], outputs=["Outlet"])
train, test = (u[:800], y[:800]), (u[800:], y[800:])

# %%
# A linear fit
# ------------
# Its score looks fair. But its errors are ten times the sensor's noise of 0.2, and
# they are far from white.


def check(name, estimator):
    x0 = estimator.estimate_initial_state(test[0][:20], test[1][:20])
    errors = np.ravel(test[1]) - np.ravel(estimator.predict(test[0], x0=x0))
    print(
        f"{name}: R2 {estimator.score(*test):.4f}, errors of {errors.std():.2f}, "
        f"p-value of whiteness {diagnostics.whiteness_test(estimator).p_value:.1g}"
    )


check("Linear", PEMSteadyState(2, focus="simulation").fit(*train))

# %%
# A nonlinear fit
# ---------------
# Here we suspect the valve, so we ask for a curve at the input. Without a suspect,
# leave ``structure`` out. What is left is the sensor's noise.

model = NonlinearModel(structure="hammerstein")
estimator = PEMSteadyState(2, model=model, focus="simulation").fit(*train)
check("Nonlinear", estimator)
plotting.PredictionDisplay.from_estimator(estimator, *test)
plotting.NonlinearityDisplay.from_estimator(estimator)

# %%
# For a controller
# ----------------
# The gain changes tenfold along the valve's stroke, so one tuning will not do. Export
# a linear model at each operating point.

for position in 25, 50, 75:
    gain = estimator.to_control(u0=position).dcgain()
    print(f"At {position} %, the outlet rises by {gain:.2f} for each per cent")
plt.show()
