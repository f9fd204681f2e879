"""
From a battery's log to its curves
==================================

A cell's circuit is known: a voltage source, a resistance, and two pairs of a resistor
and a capacitor. How the first two depend on the charge is not. Make each a
:class:`~sksysid.models.Curve`, and one drive cycle gives both, with their bands.
"""

import tempfile
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

from sksysid import GVISteadyState, logs
from sksysid.diagnostics import frequency_response
from sksysid.models import Curve, DiscreteModel, Param
from sksysid.plotting import NonlinearityDisplay

# %%
# The file
# --------
# A simulated cell of 1 Ah stands in for yours. It starts full, and is logged once a
# second while pulses of current run it down.

CAPACITY = 3600.0  # ampere seconds


def true_voltage(charge):
    return 3.5 + 0.6 * charge + 0.03 * np.sin(8 * charge) - 0.3 * np.exp(-8 * charge)


rng = np.random.default_rng(0)
current = rng.choice([-1.0, 0.0, 0.0, 1.0, 2.0, 3.0], 120).repeat(30)
charge = 1 - (current.cumsum() - current) / CAPACITY
voltage = true_voltage(charge) - (0.03 + 0.03 * (1 - charge) ** 3) * current
for lag, resistance in (10, 0.01), (150, 0.02):
    kept = np.exp(-1 / lag)
    voltage -= signal.lfilter([0, (1 - kept) * resistance], [1, -kept], current)
log = {"current": current, "voltage": voltage + rng.normal(0, 0.001, len(current))}
path = Path(tempfile.mkdtemp()) / "cell.csv"
pd.DataFrame(log, np.arange(3600.0)).to_csv(path, index_label="time")
u, y = logs.read_csv(path, inputs="current", outputs="voltage")

# %%
# The model
# ---------
# The states are the charge and the voltages of the two pairs. A curve is called like a
# function. Both start flat, and have more knots than they need. The known first charge
# matters: without it, the curves could slide along their axis.


def transition(x, u, p):
    kept = jnp.exp(-1 / p["lags"])
    pairs = kept * x[1:] + (1 - kept) * p["resistances"] * u[0]
    return jnp.append(x[0] - u[0] / CAPACITY, pairs)


def output(x, u, p):
    return p["voltage"](x[0]) - p["series"](x[0]) * u[0] - x[1] - x[2]


knots = np.linspace(0, 1, 31)
params = {
    "voltage": Curve(knots, 3.7),
    "series": Curve(knots, 0.02, lower=0.0),
    "lags": Param([5.0, 100.0], lower=0.0),
    "resistances": Param([0.02, 0.02], lower=0.0),
}
model = DiscreteModel(transition, output, 3, params, initial_state=([1, 0, 0], 0))

# %%
# Fit
# ---
# The summary has a line for each curve. The data have given the voltage more freedom
# than the resistance.

estimator = GVISteadyState(model=model).fit(u, y)
print(estimator.summary())

# %%
# The curves
# ----------
# The grey histogram shows the charges that the cell went through. Below them a curve
# goes on straight, and its band opens.

display = NonlinearityDisplay.from_estimator(estimator, label="fitted")
grid = np.linspace(0, 1, 101)
display.axes_[0, 0].plot(grid, true_voltage(grid), "k:", label="true")
display.axes_[0, 0].legend()
plt.show()

for at in 0.9, 0.5, 0.1:
    value, std = estimator.params_["voltage"](at, return_std=True)
    print(f"At a charge of {at}: {value:.4f} ± {std:.4f} V")

# %%
# The impedance at one charge
# ---------------------------
# A cell at rest stays at any charge, so name the state as ``x0``.

for at in 0.9, 0.4:
    found = frequency_response(estimator, [0.05], u0=0.0, x0=[at, 0, 0])
    size, std = 1e3 * found.magnitude.item(), 1e3 * found.magnitude_std.item()
    print(f"At a charge of {at} and 0.05 rad/s: {size:.2f} ± {std:.2f} mΩ")
