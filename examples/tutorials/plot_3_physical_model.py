"""
A physical model of an aircraft
===============================

Estimate eleven aerodynamic derivatives from a minute of flight, with every one started
at zero. Gusts push the aircraft off the path that its elevator commands. A model with
process noise allows for that, and one without it must bend the derivatives instead.
"""

import tempfile
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from sksysid import GVISteadyState, logs
from sksysid.datasets import make_aircraft
from sksysid.models import ContinuousModel

# %%
# The file
# --------
# A simulated flight stands in for yours. The input is the elevator, and seven sensors
# record the motion ten times a second.

data = make_aircraft(random_state=0)
sensors = ["speed", "alpha", "pitch", "q", "q_dot", "ax", "az"]
log = pd.DataFrame(np.c_[data.u, data.y], data.dt * np.arange(600), ["de", *sensors])
path = Path(tempfile.mkdtemp()) / "flight.csv"
log.to_csv(path, index_label="time")
u, y = logs.read_csv(path, inputs="de", outputs=sensors)

# %%
# The model
# ---------
# You write two functions of the state, the input and the parameters, with
# ``jax.numpy``. ``drift`` gives the rates of the four states, and ``output`` gives what
# the sensors read. The noise needs no description, because the fit estimates it.

GRAVITY, THRUST = 9.81, 1.0  # m/s²
SPEED, CHORD = 100.0, 2.4  # m/s and m
FORCE, MOMENT = 2e-3, 5e-4  # from the air's density, the wing, the mass and the inertia


def aerodynamics(x, u, p):
    speed, alpha, _, q = x
    change = speed / SPEED - 1
    CD = p["CD0"] + p["CD_V"] * change + p["CD_alpha"] * alpha
    CL = p["CL0"] + p["CL_V"] * change + p["CL_alpha"] * alpha
    Cm = p["Cm0"] + p["Cm_V"] * change + p["Cm_alpha"] * alpha
    Cm += p["Cm_q"] * q * CHORD / (2 * SPEED) + p["Cm_de"] * u[0]
    return speed**2 * jnp.array([FORCE * CD, FORCE * CL, MOMENT * Cm])


def drift(x, u, p):
    speed, alpha, pitch, q = x
    drag, lift, moment = aerodynamics(x, u, p)
    along = THRUST * jnp.cos(alpha) - drag - GRAVITY * jnp.sin(pitch - alpha)
    across = GRAVITY * jnp.cos(pitch - alpha) - lift - THRUST * jnp.sin(alpha)
    return jnp.array([along, q + across / speed, q, moment])


def output(x, u, p):
    drag, lift, moment = aerodynamics(x, u, p)
    sin, cos = jnp.sin(x[1]), jnp.cos(x[1])
    forward, downward = THRUST + lift * sin - drag * cos, -lift * cos - drag * sin
    return jnp.array([*x, moment, forward, downward])


# %%
# Fit
# ---
# ``params`` names the unknowns, and gives the values that the fit starts from. Each
# estimate comes with its standard error.

start = dict.fromkeys(data.params, 0.0)
model = ContinuousModel(drift, output, n_states=4, dt=0.1, params=start)
estimator = GVISteadyState(model=model).fit(u, y)

for name, true in data.params.items():
    value, std = estimator.params_[name], estimator.params_std_[name]
    print(f"{name:9} {value:8.4f} ± {std:.4f}   (true: {true})")

# %%
# What the gusts did
# ------------------
# The smoother follows the flight. The simulation knows only the elevator, so the gap
# between the two is the work of the gusts.

smoothed = estimator.smooth(u, y)[0]
simulated = estimator.predict(u, x0=smoothed.iloc[0])
names = "Airspeed, m/s", "Angle of attack", "Pitch angle", "Pitch rate, 1/s"

_, axes = plt.subplots(4, sharex=True, figsize=(9, 7), layout="constrained")
for i, (ax, name) in enumerate(zip(axes, names)):
    ax.plot(y.iloc[:, i], ".", color="0.7", label="measured")
    ax.plot(smoothed.iloc[:, i], label="smoothed")
    ax.plot(simulated.iloc[:, i], label="simulated in still air")
    ax.set_ylabel(name)
axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
axes[-1].set_xlabel("Seconds")
plt.show()
