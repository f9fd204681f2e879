"""
From a closed-loop test to a running predictive controller
==========================================================

A distillation column cannot be stopped for a test. It stays under its PI controllers
while their set points move, and its feed drifts all the while. We fit a model to that
record, check it, and build a predictive controller that leaves no offset.
"""

import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import optimize

from sksysid import PEMSteadyState, diagnostics, logs, metrics, plotting
from sksysid.models import ProcessModel

# %%
# The test
# --------
# The column of Wood and Berry stands in for your plant. Its times are in minutes.

rng = np.random.default_rng(1)


class Column:
    gains = np.array([[12.8, -18.9], [6.6, -19.4]])
    poles = np.exp(-1 / np.array([[16.7, 21.0], [10.9, 14.4]]))
    delays = np.array([[1, 3], [7, 3]])

    def __init__(self):
        self.x, self.drift = np.zeros((2, 2)), np.zeros(2)
        self.moves = np.zeros((8, 2))

    def measure(self):
        return [90, 10] + self.x.sum(axis=1) + self.drift + rng.normal(0, 0.05, 2)

    def apply(self, u):
        self.moves = np.vstack([u - [2.0, 1.7], self.moves[:-1]])
        late = self.gains * self.moves[self.delays, [0, 1]]
        self.x = self.poles * self.x + (1 - self.poles) * late
        self.drift += rng.normal(0, 0.03, 2)


column, integral, rows = Column(), np.zeros(2), []
for target in [90, 10] + np.repeat(rng.choice([-1.0, 1.0], (60, 2)), 40, axis=0):
    error = target - (measured := column.measure())
    integral += error / [12, 25]
    column.apply(flows := [2.0, 1.7] + [0.2, -0.05] * (error + integral))
    rows.append([*flows, *measured])
log = pd.DataFrame(rows, columns=["Reflux", "Steam", "Top", "Bottom"])
path = Path(tempfile.mkdtemp()) / "column.csv"
log.rename_axis("Time").to_csv(path)

# %%
# Fit
# ---
# Keep the default focus. Under feedback the inputs carry the disturbance, so the model
# that simulates the record best is not the plant. The one that predicts best is.

u, y = logs.read_csv(path, inputs=["Reflux", "Steam"], outputs=["Top", "Bottom"])
estimator = PEMSteadyState(model=ProcessModel()).fit(u.iloc[:1600], y.iloc[:1600])
print(estimator.summary())
plotting.StepResponseDisplay.from_estimator(estimator)

# %%
# The table of pairs says which responses the test has determined. If one needs more
# testing, the summary names the input to move.
#
# Validate
# --------
# ``score`` compares levels, and no model can know where the drift has taken those. So
# it is poor even for the true plant. Compare changes over a settling time instead, and
# ask whether the inputs explain any of what is left.

u, y = u.iloc[1600:], y.iloc[1600:]
simulated = pd.DataFrame(np.asarray(estimator.predict(u)), y.index, y.columns)
changes = (signal.diff(60).iloc[120:] for signal in (y, simulated))
print(f"Score of the levels: {estimator.score(u, y):.2f}")
print(f"Fit of the changes in an hour: {metrics.fit_percent(*changes):.0f} %")
print("Error of the responses:", diagnostics.response_test(estimator, u, y).error)

# %%
# Control
# -------
# The export has the drift among its states, and an observer that tracks it. Over the
# horizon the outputs are ``free @ x + forced @ inputs``. Each minute, bounded least
# squares plans the inputs. After two hours a load hits the top of the column.

model, horizon = estimator.export(u0=[2.0, 1.7]), 40
powers = [np.linalg.matrix_power(model.A, k) for k in range(horizon + 1)]
free = np.vstack([model.C @ power for power in powers[1:]])
forced = sum(
    np.kron(np.eye(horizon, k=-k), model.C @ powers[k] @ model.B)
    for k in range(horizon)
)
penalty = 5.0 * (np.eye(2 * horizon) - np.eye(2 * horizon, k=-2))
limits = [np.tile(limit - model.u0, horizon) for limit in (1.0, 3.0)]

column, x, move, rows = Column(), np.zeros(len(model.A)), np.zeros(2), []
for minute in range(240):
    column.drift[0] += 2.0 if minute == 120 else 0.0
    measured, target = column.measure(), np.array([91.0, 10.0])
    wanted = np.tile(target - model.y0, horizon) - free @ x
    right = np.concatenate([wanted, 5.0 * move, np.zeros(2 * horizon - 2)])
    move = optimize.lsq_linear(np.vstack([forced, penalty]), right, limits).x[:2]
    column.apply(model.u0 + move)
    error = measured - model.y0 - model.C @ x
    x = model.A @ x + model.B @ move + model.observer_gain @ error
    rows.append([*(model.u0 + move), *measured])

run = pd.DataFrame(rows, columns=log.columns)
print("Mean of the last hour:", run.iloc[-60:, 2:].mean().round(1).to_dict())
run.plot(subplots=True, xlabel="Minutes")
plt.show()
