"""
A plant with several inputs and outputs
=======================================

A board has two heaters and two temperature sensors, and each heater warms both sensors.
This tutorial reads its log, chooses the order of a linear model, checks the model, and
designs a controller with integral action.

To use a file of your own, pass its path, and then its sampling time if that is not 1.
Its inputs must be named ``u1``, ``u2`` and so on, and its outputs ``y1``, ``y2``.
"""

import sys
import tempfile
from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal

from sksysid import PEMSteadyState, diagnostics, logs, plotting
from sksysid.models import LinearModel


def simulate_board(n_samples=2400):
    rng = np.random.default_rng(0)
    A = [
        [0.985, 0.003, 0, 0],
        [0.003, 0.985, 0, 0],
        [0.06, 0, 0.94, 0],
        [0, 0.06, 0, 0.94],
    ]
    board = A, 0.008 * np.eye(4, 2), np.eye(2, 4, 2), np.zeros((2, 2)), 1.0
    power = np.repeat(rng.uniform(0, 100, (n_samples // 60, 2)), 60, axis=0)
    heat = signal.dlsim(board, power + rng.normal(0, 4, power.shape))[1]
    measured = 21 + heat + rng.normal(0, 0.05, heat.shape)
    return pd.DataFrame(np.c_[power, measured], columns=["u1", "u2", "y1", "y2"])


path = Path(tempfile.mkdtemp()) / "board.csv"
simulate_board().to_csv(path, index=False)
u, y = logs.read_csv(sys.argv[1] if len(sys.argv) > 1 else path, time=False)
dt = float(sys.argv[2]) if len(sys.argv) > 2 else 1.0

# %%
# Choose the order and fit
# ------------------------
# The default, ``n_states="auto"``, tries a range of orders. A heated board is known to
# be stable, and its sensors cannot react within a sample, so the model is told both.

model = LinearModel(stable=True, feedthrough=False)
estimator = PEMSteadyState(model=model, dt=dt).fit(u, y)
print(estimator.summary())
plotting.OrderSelectionDisplay.from_estimator(estimator)

# %%
# Check the model
# ---------------
# If the residuals are correlated with their past or with the inputs, the model missed
# something, and its error bands are too narrow. A p-value under 0.05 says so. The
# tests are the better judge, because one lag in twenty leaves the grey band by chance.

for test in diagnostics.whiteness_test, diagnostics.input_correlation_test:
    print(f"{test.__name__}: p = {test(estimator).p_value:.3g}")
plotting.ResidualCorrelationDisplay.from_estimator(estimator)
plotting.PredictionDisplay.from_estimator(estimator, u, y)
plotting.StepResponseDisplay.from_estimator(estimator)

# %%
# Design a controller
# -------------------
# An LQR with integrators tracks a set point for as many outputs as there are inputs.
# The fitted noise gives the observer's gain, so it needs no tuning. The
# weights are relative to how far each signal moved in the record.

plant = estimator.to_control()
A, B, C = plant.A, plant.B, plant.C
n_tracked = min(plant.ninputs, plant.noutputs)
tracked, spread = C[:n_tracked], y.std().to_numpy()[:n_tracked]
weights = np.zeros((plant.nstates + n_tracked,) * 2)
weights[: plant.nstates, : plant.nstates] = (tracked.T / spread**2) @ tracked
weights[plant.nstates :, plant.nstates :] = np.diag(1 / (50 * spread) ** 2)
K = control.dlqr(plant, weights, np.diag(1 / u.var()), integral_action=tracked)[0]
on_states, on_sums = K[:, : plant.nstates], K[:, plant.nstates :]

# The controller's states are the observer's, then the summed tracking errors.
L, pick = estimator.export().observer_gain, np.eye(n_tracked, plant.noutputs)
set_points = [f"r{i + 1}" for i in range(n_tracked)]
controller = control.ss(
    np.block(
        [[A - L @ C - B @ on_states, -B @ on_sums], [0 * tracked, np.eye(n_tracked)]]
    ),
    np.block([[L, np.zeros((plant.nstates, n_tracked))], [pick, -np.eye(n_tracked)]]),
    -K,
    0,
    dt,
    inputs=plant.output_labels + set_points,
    outputs=plant.input_labels,
)
signals = plant.output_labels + plant.input_labels
loop = control.interconnect([plant, controller], inputs=set_points, outputs=signals)
print(f"Largest closed-loop pole: {np.abs(loop.poles()).max():.4f}")

step = control.step_response(loop, dt * np.arange(800), input_indices=0, squeeze=False)
moves = pd.DataFrame(step.outputs[:, 0].T, step.time, signals)
print(f"After a unit step of r1:\n{moves.iloc[-1].round(3).to_string()}")
_, (top, bottom) = plt.subplots(2, sharex=True, layout="constrained")
moves[plant.output_labels].plot(ax=top, ylabel="Outputs", title="Unit step of r1")
moves[plant.input_labels].plot(ax=bottom, ylabel="Inputs", xlabel="Time")
plt.show()
