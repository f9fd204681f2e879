"""
An aircraft in turbulence
=========================

Estimate eleven aerodynamic derivatives from a minute of flight, with every one started
at zero. Gusts push the aircraft off the path that its elevator commands. A model with
process noise allows for that, and one without it must bend the derivatives instead.
"""

import matplotlib.pyplot as plt
import numpy as np

from sksysid import GVISteadyState
from sksysid.datasets import make_aircraft
from sksysid.models import ContinuousModel

data = make_aircraft(random_state=0)
model = ContinuousModel(
    data.drift,
    data.output,
    n_states=4,
    dt=data.dt,
    params=dict.fromkeys(data.params, 0.0),
)
estimator = GVISteadyState(model=model).fit(data.u, data.y)

for name, true in data.params.items():
    value, std = estimator.params_[name], estimator.params_std_[name]
    print(f"{name:9} {value:8.4f} ± {std:.4f}   (true: {true})")

# %%
# The smoother follows the flight. The simulation knows only the elevator, so the gap
# between the two is the work of the gusts.

smoothed = estimator.smooth(data.u, data.y)[0]
simulated = estimator.predict(data.u, x0=smoothed[0])
time = data.dt * np.arange(len(data.y))
names = "Airspeed, m/s", "Angle of attack", "Pitch angle", "Pitch rate, 1/s"

_, axes = plt.subplots(4, sharex=True, figsize=(9, 7), layout="constrained")
for i, (ax, name) in enumerate(zip(axes, names)):
    ax.plot(time, data.y[:, i], ".", color="0.7", label="measured")
    ax.plot(time, smoothed[:, i], label="smoothed")
    ax.plot(time, simulated[:, i], label="simulated in still air")
    ax.set_ylabel(name)
axes[0].legend(ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
axes[-1].set_xlabel("Seconds")
plt.show()
