"""
Several experiments, and leaving one out
========================================

Each experiment starts from its own state, so no transition may be counted from the
end of one to the start of the next. The fairest test of a model is an experiment
that it has never seen.
"""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import signal
from sklearn.model_selection import GridSearchCV, LeaveOneGroupOut
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sksysid import GVISteadyState
from sksysid.plotting import PredictionDisplay

rng = np.random.default_rng(0)
oven = [[0.95, 0.0], [0.2, 0.8]], [[0.05, 0.05], [0, 0]], [[0, 1]], [[0, 0]], 2.0


def experiment(n_samples, start):
    power = np.repeat(rng.uniform(0, 100, n_samples // 10), 10)
    draughts = rng.normal(0, 3, n_samples)
    heat = signal.dlsim(oven, np.c_[power, draughts], x0=[start, start])[1][:, 0]
    measured = 20 + heat + rng.normal(0, 0.3, n_samples)
    time = pd.Index(2.0 * np.arange(n_samples), name="seconds")
    return pd.DataFrame({"power": power, "temperature": measured}, time)


runs = {
    "cold": experiment(400, 0),
    "hot": experiment(250, 150),
    "warm": experiment(300, 60),
}

# %%
# ``pandas.concat`` of a dict gives a ``MultiIndex``, whose outer level marks the
# records. The index of ``y`` reaches the estimator even though the scaler turns ``u``
# into an array. ``groups`` keeps each experiment whole in the splits.

data = pd.concat(runs, names=["run"])
u, y = data[["power"]], data["temperature"]
search = GridSearchCV(
    make_pipeline(StandardScaler(), GVISteadyState()),
    {"gvisteadystate__n_states": [1, 2]},
    cv=LeaveOneGroupOut(),
)
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "The data contradict")  # as they do one state
    search.fit(u, y, groups=data.index.get_level_values("run"))

for order, score in enumerate(search.cv_results_["mean_test_score"], start=1):
    print(f"{order} state(s): R2 {score:.4f} on the experiment left out")

# %%
# A list of arrays or frames says the same, and so does ``records=``.

estimator = GVISteadyState(2).fit(
    [run[["power"]] for run in runs.values()],
    [run["temperature"] for run in runs.values()],
)
print(
    f"Poles: {np.sort(np.linalg.eigvals(estimator.A_)).round(3)} (true: 0.8 and 0.95)"
)
print(f"Sampling time: {estimator.dt_} s")

PredictionDisplay.from_estimator(estimator, u, y)
plt.show()
