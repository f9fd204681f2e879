"""
A chaotic oscillator, with no initial guess
===========================================

Write the physics, name the parameters and call ``fit``. The plant is a forced Duffing
oscillator that jumps between two wells, with noise in both its force and its sensor.
Every parameter starts at zero.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from sksysid import GVISteadyState
from sksysid.datasets import make_duffing
from sksysid.models import ContinuousModel


def drift(x, u, p):
    spring = p["alpha"] * x[0] ** 3 + p["beta"] * x[0]
    return jnp.array([x[1], p["gamma"] * u[0] - spring - p["delta"] * x[1]])


data = make_duffing(1000, random_state=0)
model = ContinuousModel(
    drift,
    output=lambda x, u, p: x[:1],
    n_states=2,
    dt=data.dt,
    params=dict.fromkeys(data.params, 0.0),
    diffusion=lambda p: jnp.array([[0.0], [jnp.exp(p["log_sigma_w"])]]),
    measurement_noise=lambda p: jnp.exp(2 * p["log_sigma_v"]),
    scheme="ito-taylor",
    hold="linear",
)
estimator = GVISteadyState(model=model).fit(data.u, data.y)

for name, true in data.params.items():
    value, std = estimator.params_[name], estimator.params_std_[name]
    print(f"{name:12} {value:7.3f} ± {std:.3f}   (true: {true})")

# %%
# The same model comes ready-made as :class:`sksysid.models.Duffing`. Its smoother
# recovers the velocity, which was never measured.

means, covariances = estimator.smooth(data.u, data.y)
bands = 1.96 * np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
rows = slice(150, 450)
time = data.dt * np.arange(len(data.y))[rows]

_, axes = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
axes[0].plot(time, data.y[rows], ".", color="0.6", label="measured")
for i, (ax, name) in enumerate(zip(axes, ["Position", "Velocity"])):
    mean, band = means[rows, i], bands[rows, i]
    ax.plot(time, data.states[rows, i], "k", linewidth=1, label="true")
    ax.plot(time, mean, label="smoothed, with a 95 % band")
    ax.fill_between(time, mean - band, mean + band, alpha=0.25)
    ax.set_ylabel(name)
axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
axes[1].set_xlabel("Time")
plt.show()
