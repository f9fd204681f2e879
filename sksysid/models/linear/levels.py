"""The level of each record of a linear black box, for ``offset="per_record"``."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._data.despike import despiked
from sksysid._fitting.levels import less_levels, level_of, rough_levels
from sksysid._fitting.run import fit
from sksysid._fitting.task import Task
from sksysid.models._freezing import twin_of

if TYPE_CHECKING:
    from sksysid.models.linear.model import LinearModel

_MOST_ROUNDS, _SETTLED = 20, 1e-5  # the latter in spreads of an output
_LEVEL_NATS = 0.05


def fitted_levels(model: "LinearModel", task: Task) -> np.ndarray:
    """Return the levels at which the closed forms find none left.

    Levels and gains can stand in for each other, so plain turns would crawl. Anderson's
    extrapolation over all earlier turns does not.
    """
    if task.criterion.forgetting < 1:
        raise ValueError('offset="per_record" cannot forget. Use forgetting=1.')
    dataset, task = task.dataset, task.quickest()
    if model.noise != "gaussian":
        dataset = replace(dataset, sources=despiked(dataset.sources))
    model, records = twin_of(model, offset=True, noise="gaussian"), dataset.load()
    options = replace(task.options, init="auto", n_init=1, max_iter=None, verbose=0)
    spread = np.nanstd(stacked(records).y, axis=0) + 1e-300
    levels, found, tried = rough_levels(records)[0], None, []
    nats, criterion = [], task.criterion
    if criterion.family != "simulation":  # a window would only slow the same search
        criterion = replace(criterion, family="prediction")
    for _ in range(_MOST_ROUNDS if len(records) > 1 else 0):
        trial = Task(less_levels(dataset, levels), criterion, options, found)
        found = fit(model, trial, judged=False)
        # Under a drift the levels are all but free, and would never settle.
        nats.append(found.attributes["objective_history_"][-1] * dataset.n_samples)
        if np.ptp(nats[-3:]) < _LEVEL_NATS and len(nats) > 3:
            break
        simulates = task.criterion.family == "simulation" and found.traits.exact
        shifted = (replace(r, y=r.y - level) for r, level in zip(records, levels))
        left = np.array([level_of(found, record, simulates) for record in shifted])
        left -= left.mean(axis=0)
        if np.abs(left / spread).max() < _SETTLED:
            break
        tried.append(((levels + left).ravel(), (left / spread).ravel()))
        goals, misses = np.array(tried[-left.size :]).swapaxes(0, 1)
        mix = np.linalg.lstsq((misses[:-1] - misses[-1]).T, -misses[-1], 1e-3)[0]
        levels = (goals[-1] + mix @ (goals[:-1] - goals[-1])).reshape(left.shape)
    return levels
