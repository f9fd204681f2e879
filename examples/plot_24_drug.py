"""
A drug, sampled at uneven times
===============================

Twelve subjects swallow a known dose, and give blood at times of their own. All absorb
the drug at one rate, but each clears it at their own. The assay's error grows with the
concentration.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksysid import PEMSteadyState
from sksysid.models import LinearGreyBox, Param
from sksysid.plotting import ProfileDisplay

rng = np.random.default_rng(0)
doses, clearing = rng.uniform(3, 6, 12), 0.08 * np.exp(0.25 * rng.standard_normal(12))
u, y = [], []
for dose, rate in zip(doses, clearing):
    hours = [0, 0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24] * rng.uniform(0.9, 1.1, 11)
    level = (
        dose / 0.5 * 1.5 / (1.5 - rate) * (np.exp(-rate * hours) - np.exp(-1.5 * hours))
    )
    level += np.hypot(0.05, 0.08 * level) * rng.standard_normal(11)
    u.append(pd.DataFrame({"dose": dose}, index=hours))
    y.append(pd.Series(level, index=hours, name="mg/l"))

# %%
# The states are the amounts in the gut and in the blood. The dose is a column of ``u``
# that drives nothing, and only sets the first state.


def matrices(p):
    A = [[-p["absorption"], 0], [p["absorption"], -p["clearing"]]]
    return A, [[0], [0]], [[0, 1 / p["volume"]]], [[0]]


def swallowed(u0, p):
    return jnp.array([u0[0], 0])


def assay_variance(x, u, p):
    return 0.05**2 + (p["assay_error"] * x[1] / p["volume"]) ** 2


model = LinearGreyBox(
    matrices,
    {
        "absorption": Param(1.0, lower=0),
        "clearing": Param(0.1, lower=0, prior=(0.08, 0.03), per_record=True),
        "volume": Param(1.0, lower=0),
        "assay_error": Param(0.2, lower=0),
    },
    dt=None,
    process_noise=0,
    measurement_noise=assay_variance,
    initial_state=(swallowed, 0),
)
estimator = PEMSteadyState(model=model, focus="simulation").fit(u, y)
print(estimator.summary())

# %%
# The estimator knows its training records, and simulates each with its own rate. The
# profile gives an interval that need not be symmetric.

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for measured, fitted in zip(y[:4], estimator.predict(u)):
    (line,) = left.plot(fitted)
    left.plot(measured, "o", color=line.get_color())
left.set(xlabel="Hours", ylabel="mg/l")
ProfileDisplay.from_estimator(estimator, "absorption", ax=right)
plt.show()
