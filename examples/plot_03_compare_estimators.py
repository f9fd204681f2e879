"""
The four estimators in pipelines
================================

A valve's flow goes with the square root of its command. A ``Pipeline`` puts that
known nonlinearity in front of a linear model, and cross-validation compares the four
estimators with and without it.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal
from sklearn.model_selection import TimeSeriesSplit, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from sksysid import GVIConvSmoother, GVISteadyState, GVITimeVarying, PEMSteadyState
from sksysid.metrics import make_prediction_scorer, make_simulation_scorer

rng = np.random.default_rng(0)
command = np.repeat(rng.random(600) ** 2, 5)[:, None]
flow = np.sqrt(command[:, 0]) + rng.normal(0, 0.05, 3000)
level = signal.lfilter([0, 0.1, 0.05], [1, -1.5, 0.7], flow) + rng.normal(0, 0.02, 3000)

# %%
# ``TimeSeriesSplit`` always tests on data that comes after the training data.

scoring = {"simulation": make_simulation_scorer(), "one step": make_prediction_scorer()}
estimators = [
    GVITimeVarying(2),
    GVISteadyState(2),
    GVIConvSmoother(2),
    PEMSteadyState(2),
]
_, ax = plt.subplots(figsize=(7, 3), layout="constrained")
print(f"{'R2':30}{'simulation':>12}{'one step':>12}")
for label, transform, color in ("raw", None, "C0"), ("square root", np.sqrt, "C1"):
    for estimator in estimators:
        pipeline = make_pipeline(FunctionTransformer(transform), estimator)
        folds = cross_validate(
            pipeline, command, level, scoring=scoring, cv=TimeSeriesSplit(4)
        )
        name, scores = type(estimator).__name__, folds["test_simulation"]
        ahead = folds["test_one step"]
        print(f"{name:17}{label:13}{scores.mean():12.4f}{ahead.mean():12.4f}")
        (points,) = ax.plot(scores, [name] * len(scores), "o", color=color, alpha=0.7)
    points.set_label(label)

# %%
# On a linear model of an ample record the estimators agree. What matters is the model.

ax.set_xlabel("Simulation R2 of each fold")
ax.legend()
plt.show()
