"""
A neural model of a nonlinear plant
===================================

A tank drains through an orifice, and its pump saturates. With no equations at hand,
:class:`~sksysid.models.NeuralModel` starts from the best linear model and learns the
rest.
"""

import matplotlib.pyplot as plt
import numpy as np

from sksysid import PEMSteadyState
from sksysid.models import NeuralModel


def record(n_samples, seed):
    rng = np.random.default_rng(seed)
    command = np.repeat(rng.uniform(0, 3, n_samples // 20), 20)
    level, levels = 1.0, []
    for flow in np.tanh(command):
        levels.append(level)
        level = max(level + 0.3 * flow - 0.2 * np.sqrt(level), 0.0)
    return command, levels + 0.02 * rng.standard_normal(n_samples)


(u, y), (u_new, y_new) = record(2000, seed=0), record(600, seed=1)

# %%
# ``focus="simulation"`` minimises the error of the free run. The last fifth of the
# record decides when training stops. ``max_iter`` counts epochs, and is lowered here to
# keep the example short.

estimators = {
    "linear": PEMSteadyState(1, focus="simulation"),
    "neural": PEMSteadyState(1, model=NeuralModel(), focus="simulation", max_iter=800),
}
for name, estimator in estimators.items():
    print(f"{name}: R2 on new data is {estimator.fit(u, y).score(u_new, y_new):.4f}")

# %%
# Both models run on the new input alone, from a state that its first samples set.

figure, axes = plt.subplots(figsize=(9, 4), layout="constrained")
axes.plot(y_new, ".", color="0.7", markersize=3, label="measured")
for name, estimator in estimators.items():
    x0 = estimator.estimate_initial_state(u_new[:20], y_new[:20])
    axes.plot(estimator.predict(u_new, x0=x0), label=name)
axes.set(xlabel="Sample", ylabel="Level")
axes.legend()
plt.show()
