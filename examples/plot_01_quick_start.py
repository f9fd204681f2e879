"""
Quick start
===========

Fit a linear state-space model to a simulated record, with no initial guess and no
order, and judge it on data that it has not seen.
"""

from importlib.util import find_spec

from sksysid import GVIConvSmoother
from sksysid.datasets import make_linear_system
from sksysid.metrics import impulse_response_error_ratio

data = make_linear_system(5000, n_states=4, n_inputs=2, n_outputs=2, random_state=3)
train, test = slice(0, 4000), slice(4000, None)

estimator = GVIConvSmoother().fit(data.u[train], data.y[train])
print(estimator.summary())

# %%
# ``score`` simulates the held-out outputs from the inputs alone. Since the data is
# simulated, the model can also be compared with the truth.

print(f"Order: {estimator.n_states_} (true: {len(data.A)})")
print(f"R2 on held-out data: {estimator.score(data.u[test], data.y[test]):.4f}")
print(f"Impulse-response error: {impulse_response_error_ratio(data, estimator):.2%}")

# %%
# Plots need Matplotlib. Call ``matplotlib.pyplot.show()`` to open this one.

if find_spec("matplotlib"):
    from sksysid.plotting import PredictionDisplay

    PredictionDisplay.from_estimator(estimator, data.u[-100:], data.y[-100:])
