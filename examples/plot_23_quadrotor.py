"""
A quadrotor under feedback
==========================

Twelve states, twelve sensors and 31 parameters, from 20 seconds of flight. The vehicle
is unstable, so it flies with its controller on, and no free simulation of it stays near
the record. The fit never runs the model for more than one step, and so does not mind.

Each parameter starts 20 % off. The gusts and the sensors are taken as independent, so
that the noise has 24 unknowns in place of 156.
"""

import matplotlib.pyplot as plt
import numpy as np

from sksysid import GVISteadyState
from sksysid.datasets import make_quadrotor
from sksysid.models import ContinuousModel

data = make_quadrotor(random_state=0)
rng = np.random.default_rng(0)
guess = {
    name: true * rng.choice([0.8, 1.2], len(true)) for name, true in data.params.items()
}
model = ContinuousModel(
    data.drift,
    data.output,
    n_states=12,
    dt=data.dt,
    params=guess,
    process_noise="diagonal",
    measurement_noise="diagonal",
)
estimator = GVISteadyState(model=model).fit(data.u, data.y)

# %%
# Each estimate is drawn as a share of its true value, with its 95 % interval. The
# intervals show what this flight could tell: much about the rotors, and little about
# the gyroscopic coupling.

true, start, value, std = (
    np.concatenate([each[name] for name in data.params])
    for each in (data.params, guess, estimator.params_, estimator.params_std_)
)
labels = [f"{name}[{i}]" for name in guess for i in range(len(guess[name]))]

_, ax = plt.subplots(figsize=(7, 8), layout="constrained")
ax.axvline(1, color="0.7")
ax.plot(start / true, labels, "x", color="0.5", label="start")
ax.errorbar(value / true, labels, xerr=1.96 * std / np.abs(true), fmt="o", label="fit")
ax.set(xlim=(0.5, 1.5), xlabel="Share of the true value")
ax.invert_yaxis()
ax.legend()
plt.show()
