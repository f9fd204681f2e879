"""
Missing samples and sensors at different rates
==============================================

NaN in ``y`` is a missing sample of that channel. Here a noisy probe drops out for a
while, and a precise laboratory value comes only every twentieth step. Nothing is
interpolated, since that would bias the model.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

from sksysid import GVITimeVarying

rng = np.random.default_rng(0)
n = 2000
feed = np.repeat(rng.choice([-1.0, 1.0], n // 8), 8)
true = signal.lfilter([0, 1], [1, -0.95], 0.1 * feed + rng.normal(0, 0.08, n))

y = pd.DataFrame({"probe": true + rng.normal(0, 0.3, n), "lab": np.nan})
y.loc[::20, "lab"] = true[::20] + rng.normal(0, 0.02, n // 20)
y.loc[300:400, "probe"] = np.nan

estimator = GVITimeVarying(1).fit(feed, y)
print(f"Pole: {estimator.A_.item():.3f} (true: 0.95)")
print(f"Noise of the probe: {np.sqrt(estimator.R_[0, 0]):.3f} (true: 0.3)")

# %%
# The smoother turns this into a soft sensor: what the laboratory would have measured
# at every step, with an error band that widens where there was no measurement.

means, covariances = estimator.smooth(feed, y)
c, d, offset = estimator.C_[1], estimator.D_[1, 0], estimator.output_offset_[1]
lab = means.to_numpy() @ c + d * feed + offset
std = np.sqrt(covariances @ c @ c)
print(f"Error of the soft sensor: {np.sqrt(np.mean((lab - true) ** 2)):.3f} RMS")

rows = np.arange(240, 460)
_, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(y["probe"][rows], ".", color="0.6", label="probe")
ax.plot(y["lab"][rows], "o", color="C3", label="lab", zorder=3)
ax.plot(rows, true[rows], "k", linewidth=1, label="true")
ax.plot(rows, lab[rows], label="smoothed")
ax.fill_between(rows, (lab - 1.96 * std)[rows], (lab + 1.96 * std)[rows], alpha=0.25)
ax.set_xlabel("Sample")
ax.legend(ncols=4)
plt.show()
