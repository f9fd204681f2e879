"""
Manoeuvres with their own sensor biases
=======================================

Five elevator doublets excite an aircraft's short-period mode in light turbulence. The
derivatives are the same in all, but the vane and the gyro drift between manoeuvres. A
wind-tunnel value serves as a prior for the lift due to the elevator, which the flights
hardly show.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

from sksysid import GVISteadyState
from sksysid.models import ContinuousModel, Param

TRUE = {"Z_alpha": -1.2, "Z_de": -0.1, "M_alpha": -5.0, "M_q": -1.6, "M_de": -7.0}


def drift(x, u, p):
    alpha, q = x
    return [
        p["Z_alpha"] * alpha + q + p["Z_de"] * u[0],
        p["M_alpha"] * alpha + p["M_q"] * q + p["M_de"] * u[0],
    ]


def output(x, u, p):
    return x + p["bias"]


rng = np.random.default_rng(0)
rates = np.array(drift(np.eye(3)[:2], np.eye(3)[2:], TRUE))
A, B, *_ = signal.cont2discrete((rates[:, :2], rates[:, 2:], np.eye(2), 0), 0.04)
biases, u, y = 0.01 * rng.standard_normal((5, 2)), [], []
for bias, width in zip(biases, [15, 20, 25, 30, 40]):
    u.append(0.03 * np.repeat([0, 1, -1, 0], [20, width, width, 180 - 2 * width]))
    x = [np.zeros(2)]
    for elevator in u[-1][:-1]:
        x.append(A @ x[-1] + B[:, 0] * elevator + 3e-4 * rng.standard_normal(2))
    y.append(x + bias + 0.002 * rng.standard_normal((200, 2)))

params = dict.fromkeys(TRUE, -1.0)
params["Z_de"] = Param(-0.12, prior=(-0.12, 0.02))
params["bias"] = Param([0.0, 0.0], per_record=True)
model = ContinuousModel(drift, output, 2, 0.04, params, process_noise="diagonal")
estimator = GVISteadyState(model=model).fit(u, y)

for name, true in TRUE.items():
    value, std = estimator.params_[name], estimator.params_std_[name]
    print(f"{name:8} {value:7.3f} ± {std:.3f}   (true: {true})")

# %%
# The biases have a row for each manoeuvre, and so have their standard errors.

_, ax = plt.subplots(layout="constrained")
found, std = estimator.params_["bias"], estimator.params_std_["bias"]
for i, name in enumerate(["vane, rad", "gyro, rad/s"]):
    ax.errorbar(biases[:, i], found[:, i], 1.96 * std[:, i], fmt="o", label=name)
ax.axline((0, 0), slope=1, color="0.7")
ax.set(xlabel="True bias", ylabel="Estimated bias")
ax.legend()
plt.show()
