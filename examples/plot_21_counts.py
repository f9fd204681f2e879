"""
Measurements that are counts
============================

A detector counts particles at a rate that follows a hidden, driven process. Most counts
are small and many are zero, so normal noise would describe them badly. A subclass of
:class:`~sksysid.models.StateSpaceModel` takes any log-densities.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jax.scipy.stats import norm, poisson
from scipy import signal

from sksysid import GVITimeVarying
from sksysid.models import StateSpaceModel


class Detector(StateSpaceModel):
    """The state is the logarithm of the rate."""

    n_states = 1
    params = {"pole": 0.0, "gain": 0.0, "log_sigma": 0.0}

    def transition_mean(self, x, u, u_next, p):
        return p["pole"] * x + p["gain"] * u

    def transition_logpdf(self, x_next, x, u, u_next, p):
        mean = self.transition_mean(x, u, u_next, p)
        return norm.logpdf(x_next, mean, jnp.exp(p["log_sigma"])).sum()

    def measurement_mean(self, x, u, p):
        return jnp.exp(x)

    def measurement_logpdf(self, y, x, u, p):
        return poisson.logpmf(y, jnp.exp(x)).sum()

    def measurement_covariance(self, x, u, p):
        return jnp.diag(jnp.exp(x))


rng = np.random.default_rng(0)
n = 1500
valve = np.repeat(rng.choice([-1.0, 1.0], n // 15), 15)
rate = np.exp(signal.lfilter([0, 1], [1, -0.9], 0.2 * valve + rng.normal(0, 0.2, n)))
counts = rng.poisson(rate)

estimator = GVITimeVarying(model=Detector()).fit(valve, counts)
for name, true in {"pole": 0.9, "gain": 0.2, "log_sigma": np.log(0.2)}.items():
    value, std = estimator.params_[name], estimator.params_std_[name]
    print(f"{name:10} {value:7.3f} ± {std:.3f}   (true: {true:.3f})")

# %%
# The smoothed rate is positive, and its band is skewed.

means, covariances = estimator.smooth(valve, counts)
rows = np.arange(250)
log_rate, band = means[rows, 0], 1.96 * np.sqrt(covariances[rows, 0, 0])

_, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
ax.plot(counts[rows], ".", color="0.6", label="counts")
ax.plot(rate[rows], "k", linewidth=1, label="true rate")
ax.plot(np.exp(log_rate), label="smoothed, with a 95 % band")
ax.fill_between(rows, np.exp(log_rate - band), np.exp(log_rate + band), alpha=0.25)
ax.set_xlabel("Sample")
ax.legend(ncols=3)
plt.show()
