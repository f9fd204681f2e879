"""
A record of a million samples
=============================

A long record need not fit in memory. This tutorial fits one from files on disk, and
shows what the extra data buy.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from sksysid import GVIConvSmoother, plotting
from sksysid.datasets import make_linear_system

# %%
# The files
# ---------
# A simulated plant of six states stands in for yours. Its input and its two outputs go
# to NumPy files. HDF5 datasets and Zarr arrays work in the same way.

folder = Path(tempfile.mkdtemp())
data = make_linear_system(1_000_000, n_states=6, n_outputs=2, random_state=1)
np.save(folder / "u.npy", data.u)
np.save(folder / "y.npy", data.y)

# %%
# Fit
# ---
# A memory map looks like an array, but leaves the data on disk. The convolution
# smoother reads it once, a chunk at a time. We keep the last tenth back, to judge the
# model on data that it has not seen.

u, y = (np.load(folder / name, mmap_mode="r") for name in ("u.npy", "y.npy"))
estimator = GVIConvSmoother().fit(u[:900_000], y[:900_000])
print(f"{estimator.n_states_} states, and a window of {estimator.M_} samples")
print(f"R² of the simulation: {estimator.score(u[900_000:], y[900_000:]):.4f}")

# %%
# What the data buy
# -----------------
# The shaded bands are 95 % intervals. With 150 samples, the response is uncertain
# wherever the gain is small. With all of them, the bands are too narrow to see.

short = GVIConvSmoother(estimator.n_states_).fit(u[:150], y[:150])
display = plotting.BodeDisplay.from_estimator(short, label="150 samples")
plotting.BodeDisplay.from_estimator(
    estimator, ax=display.axes_, label="900 000 samples"
)
plt.show()
