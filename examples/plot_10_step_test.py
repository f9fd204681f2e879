"""
From a step test to a tuned PI loop
===================================

A valve is opened by 5 %, and a temperature follows, late and slowly. The gain, the time
constant and the dead time of that response are all that a PI controller needs.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksysid import PEMSteadyState, plotting
from sksysid.models import ProcessModel

time = 2.0 * np.arange(400)
rise = 1 - np.exp(-np.maximum(time - 40 - 31, 0) / 120)
noise = np.random.default_rng(0).normal(0, 0.2, 400)
u = pd.Series(40 + 5.0 * (time >= 40), time, name="valve")
y = pd.Series(65 + 1.6 * 5 * rise + noise, time, name="temperature")

estimator = PEMSteadyState(model=ProcessModel(), focus="simulation").fit(u, y)
print(estimator.summary())
plotting.PredictionDisplay.from_estimator(estimator, u, y)

# %%
# Skogestad's rule, with a closed-loop time constant equal to the dead time, tunes the
# controller. The exported plant has the dead time and the operating point.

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
