"""
Choosing the smoother's window
==============================

:class:`~sksysid.GVIConvSmoother` estimates each state from the ``M`` samples on
either side of it. A slow plant in heavy noise needs a long window. ``M="auto"``
finds one, and ``GridSearchCV`` shows what shorter ones cost.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from sksysid import GVIConvSmoother, IdentificationWarning
from sksysid.metrics import make_log_likelihood_scorer
from sksysid.plotting import KernelDisplay

rng = np.random.default_rng(0)
u = rng.choice([-1.0, 1.0], 10_000)
x = signal.lfilter([0, 1], [1, -0.98], 0.1 * u + rng.normal(0, 0.02, len(u)))
y = x + rng.normal(0, 0.5, len(u))

# %%
# A longer window always raises ``lower_bound_``. The likelihood of held-out data shows
# when that stops mattering, and it judges the noise model as well as the dynamics. The
# short windows warn that their kernel has not decayed.

windows = [1, 3, 10, 30, 100, 200]
search = GridSearchCV(
    GVIConvSmoother(1),
    {"M": windows},
    scoring=make_log_likelihood_scorer(),
    cv=TimeSeriesSplit(3),
)
with warnings.catch_warnings():
    warnings.simplefilter("ignore", IdentificationWarning)
    search.fit(u, y)

scores = search.cv_results_["mean_test_score"]
for M, score in zip(windows, scores):
    print(f"M = {M:3}: log-likelihood per sample {score:.4f}")
print(f"Best: {search.best_params_}, pole {search.best_estimator_.A_.item():.4f}")
print("Automatic:", GVIConvSmoother(1, M="auto").fit(u, y).M_)

# %%
# The chosen kernel dies out towards both ends.

_, ax = plt.subplots(figsize=(6, 3), layout="constrained")
ax.semilogx(windows, scores, "o-")
ax.set(xlabel="M", ylabel="Held-out log-likelihood")
KernelDisplay.from_estimator(search)
plt.show()
