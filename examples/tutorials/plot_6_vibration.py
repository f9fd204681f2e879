"""
From a vibration record to its modes
====================================

A shaker drives a frame, and four sensors measure its motion. We want the frequency, the
damping and the shape of each mode, with error bars.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksysid import PEMSteadyState, datasets, diagnostics, logs, plotting

# %%
# The file
# --------
# A simulated record of twelve seconds stands in for yours.

frame = datasets.make_structure(
    12_000, n_modes=4, n_outputs=4, decades=1.2, random_state=0
)
log = pd.DataFrame(np.hstack([frame.u, frame.y]), columns=["Force", "A", "B", "C", "D"])
log.insert(0, "Time", frame.dt * np.arange(len(log)))
path = Path(tempfile.mkdtemp()) / "shaker.csv"
log.to_csv(path, index=False)

# %%
# Fit, and compare with the measured response
# -------------------------------------------
# The fit finds the number of modes. The dots need no model, but their window blunts the
# sharpest peaks, and the model does not.

u, y = logs.read_csv(path, inputs="Force", outputs=["A", "B", "C", "D"])
estimator = PEMSteadyState().fit(u, y)
measured = diagnostics.measured_response(u, y)
plotting.BodeDisplay.from_estimator(estimator, measured=measured, hertz=True)

# %%
# The modes
# ---------
# A physical mode has a fair share of the outputs, and makes a column of stable poles in
# the diagram.

found = diagnostics.modes(estimator)
table = {
    "Hz": found.frequencies / (2 * np.pi),
    "Hz, std.": found.frequencies_std / (2 * np.pi),
    "Damping %": 100 * found.damping_ratios,
    "Damping %, std.": 100 * found.damping_ratios_std,
    "Share %": 100 * found.contributions,
}
print(pd.DataFrame(table).round(3))
plotting.StabilizationDisplay.from_estimator(estimator, hertz=True)

names = [f"{hertz:.1f} Hz" for hertz in table["Hz"]]
pd.DataFrame(found.shapes.real.T, y.columns, names).plot(marker="o", title="Shapes")
plt.show()
