"""
Predictive control within limits
================================

A plant of two inputs and two outputs has a dead time behind each input. The fit finds
those, and the export gives a model, an operating point and an observer. At each sample,
SciPy's bounded least squares then plans the inputs within the actuators' limits.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import optimize

from sksysid import PEMSteadyState
from sksysid.models import LinearModel

rng = np.random.default_rng(0)


class Plant:
    def __init__(self):
        self.x, self.inputs = np.zeros(2), [np.full(2, 50.0)] * 9

    def measure(self):
        return [70, 30] + self.x + rng.normal(0, 0.1, 2)

    def apply(self, u):
        self.inputs.append(u)
        late = np.array([self.inputs[-4][0], self.inputs[-9][1]]) - 50
        drive = [[0.08, -0.03], [0.02, 0.05]] @ late + rng.normal(0, 0.03, 2)
        self.x = [0.9, 0.95] * self.x + drive


plant, u, y = Plant(), np.repeat(rng.uniform(40, 60, (200, 2)), 8, axis=0), []
for row in u:
    y.append(plant.measure())
    plant.apply(row)
settings = LinearModel(input_delay="auto", feedthrough=False)
estimator = PEMSteadyState(2, model=settings).fit(u, np.array(y))
print("Dead times in samples:", estimator.input_delay_)

# %%
# Over the horizon, the outputs are ``free @ x + forced @ inputs``. The plan minimises
# their distance from the set point, and the changes of the inputs.

model, horizon = estimator.export(u0=[50, 50]), 30
powers = [np.linalg.matrix_power(model.A, k) for k in range(horizon + 1)]
free = np.vstack([model.C @ power for power in powers[1:]])
forced = sum(
    np.kron(np.eye(horizon, k=-k), model.C @ powers[k] @ model.B)
    for k in range(horizon)
)
changes = 0.3 * (np.eye(2 * horizon) - np.eye(2 * horizon, k=-2))
limits = [np.tile(limit - model.u0, horizon) for limit in (44, 56)]

plant, x, move, log = Plant(), np.zeros(len(model.A)), np.zeros(2), []
for k in range(200):
    measured, target = plant.measure(), [73, 30] if k < 100 else [70, 33]
    wanted = np.tile(target - model.y0, horizon) - free @ x
    right = np.concatenate([wanted, 0.3 * move, np.zeros(2 * horizon - 2)])
    move = optimize.lsq_linear(np.vstack([forced, changes]), right, limits).x[:2]
    plant.apply(model.u0 + move)
    error = measured - model.y0 - model.C @ x
    x = model.A @ x + model.B @ move + model.observer_gain @ error
    log.append([*(measured - [70, 30]), *(model.u0 + move)])

log = np.array(log)
print(
    "Outputs less their set points at the end:", log[-20:, :2].mean(0).round(1) - [0, 3]
)
_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
top.plot(log[:, :2])
top.set_ylabel("Change of the outputs")
bottom.step(range(200), log[:, 2:])
bottom.set(xlabel="Sample", ylabel="Inputs, from 44 to 56")
plt.show()
