"""
From a step test to a tuned PI loop
===================================

A valve is opened by 5 %, and a temperature follows, late and slowly. The gain, the time
constant and the dead time of that response are all that a PI controller needs.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksysid import PEMSteadyState, logs, plotting
from sksysid.models import ProcessModel

# %%
# The file
# --------
# A simulated log stands in for yours. As real logs do, it has lost some of its rows.

rng, time = np.random.default_rng(0), 2.0 * np.arange(400)
rise = 1 - np.exp(-np.maximum(time - 40 - 31, 0) / 120)
log = pd.DataFrame({"Time": time, "Valve": 40 + 5.0 * (time >= 40)})
log["Temperature"] = 65 + 1.6 * 5 * rise + rng.normal(0, 0.2, 400)
path = Path(tempfile.mkdtemp()) / "step.csv"
log.drop([90, 91, 250]).to_csv(path, sep=";", decimal=",", index=False)

# %%
# Read it, and fit
# ----------------
# ``read_csv`` finds the separator, the decimal mark and the column of times.
# ``to_grid`` puts the lost rows back, and says so. A ``ProcessModel`` needs no initial
# guess.

u, y = logs.to_grid(*logs.read_csv(path, inputs="valve", outputs="temperature"))
estimator = PEMSteadyState(model=ProcessModel()).fit(u, y)
print(estimator.summary())
plotting.PredictionDisplay.from_estimator(estimator, u, y)

# %%
# The data show one lag. The summary gives the three parameters with their 95 %
# intervals, in degrees and seconds.
#
# Tune the loop
# -------------
# Skogestad's rule tunes the controller, here for a closed loop that is as fast as the
# dead time. We try it on the exported plant, which has the dead time and the operating
# point. The rule is for one lag. If your plant shows more, fit
# ``ProcessModel(1, zero=False, integrator=False)`` for it.

gain, lag, dead_time = (value.item() for value in estimator.params_.values())
proportional, reset = lag / (2 * gain * dead_time), min(lag, 8 * dead_time)
print(f"Controller gain {proportional:.2f}, integral time {reset:.0f} s")

plant = estimator.export(u0=40.0)
x, integral, rows = np.zeros(len(plant.A)), 0.0, []
for _ in time:
    error = 3.0 - plant.C @ x  # the set point rises by three degrees
    integral += error * plant.dt / reset
    valve = proportional * (error + integral)
    rows.append([*(plant.y0 + plant.C @ x), *(plant.u0 + valve)])
    x = plant.A @ x + plant.B @ valve

pd.DataFrame(rows, time, ["temperature", "valve"]).plot(subplots=True, xlabel="Seconds")
plt.show()
