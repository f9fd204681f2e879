"""
A soft sensor that follows a drifting plant
===========================================

A laboratory measures the product's quality at every fifth sample. A filter estimates it
in between, from the feed. A catalyst ages and halves the plant's gain, so the model is
refitted as the data arrive, and forgets what is old.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import signal

from sksysid import GVIConvSmoother
from sksysid.models import LinearModel

rng = np.random.default_rng(0)
feed = np.repeat(rng.uniform(-1, 1, 200), 20)
gain = np.interp(np.arange(4000), [2000, 2800], [2.0, 1.0])
quality = 90 + signal.lfilter(
    [0, 0.1], [1, -0.9], gain * feed + rng.normal(0, 0.1, 4000)
)
lab = np.where(np.arange(4000) % 5 == 0, quality + rng.normal(0, 0.03, 4000), np.nan)

estimator = GVIConvSmoother(1, model=LinearModel(feedthrough=False), forgetting=0.995)
running = estimator.fit(feed[:1600], lab[:1600]).make_filter()
estimates, gains = [], {}
for k in range(1600, 4000):
    estimates.append(running.update(feed[k], lab[k]))
    estimator.partial_fit(feed[k : k + 1], lab[k : k + 1])
    if k % 200 == 199:
        # A new model has its own states, so its filter replays the recent samples.
        running = estimator.make_filter()
        for recent in range(k - 50, k + 1):
            running.update(feed[recent], lab[recent])
        gains[k] = (estimator.C_ @ estimator.B_ / (1 - estimator.A_)).item()

print(f"Error of the soft sensor: {np.std(estimates - quality[1600:]):.3f}")
_, (top, bottom) = plt.subplots(2, layout="constrained")
top.plot(range(3700, 4000), estimates[-300:], label="soft sensor")
top.plot(range(3700, 4000), lab[-300:], ".", label="laboratory")
top.legend()
bottom.plot(gain, label="true gain")
bottom.plot(list(gains), list(gains.values()), "o", label="estimated")
bottom.legend()
plt.show()
