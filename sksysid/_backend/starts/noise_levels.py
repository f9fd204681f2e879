"""A second chance for noise that collapsed while the dynamics were still wrong.

The bound is nearly flat in the logarithm of a tiny variance, so an optimiser can stop
there even though a larger one is better.
"""

from functools import partial

import numpy as np

from sksysid._backend.core.densities import covariance_of, log_chol_of
from sksysid._backend.core.layout import flatten
from sksysid._backend.core.model import Params
from sksysid._backend.inference.extended import (
    filter_record,
    output_moments,
    prior_belief,
    total_log_likelihood,
)
from sksysid._backend.objectives.problem import Task

_SHARE = 0.02  # of the variance of one-step errors
_WORTHWHILE_NATS = 0.1


def revive_noise(task: Task, p: Params) -> Params | None:
    """``p`` with more noise, if a Kalman filter finds that more likely."""
    keys = [key for key in ("log_chol_Q", "log_chol_R") if key in p]
    if not keys:
        return None
    frozen, layout, first = task.frozen, task.layout, prior_belief(task.frozen, p)
    log_likelihood = partial(total_log_likelihood, frozen, records=task.records)

    longest = max(task.records, key=lambda record: len(record.y))
    before = filter_record(frozen, p, longest, first).before
    outputs, variances = output_moments(frozen, p, before, longest.u)
    errors = np.median(variances, axis=0)
    unexplained = np.min(errors / (errors + outputs.var(axis=0)))
    sizes = {"log_chol_Q": unexplained * before.mean.var(axis=0), "log_chol_R": errors}

    best, to_beat = None, log_likelihood(p) + _WORTHWHILE_NATS
    for key in keys:
        try:
            larger = log_chol_of(covariance_of(p[key]) + _SHARE * np.diag(sizes[key]))
        except np.linalg.LinAlgError:
            continue
        values = flatten(p)
        values[layout.index] = flatten(p | {key: larger})[layout.index]
        candidate = layout.unflatten(values)
        if (value := log_likelihood(candidate)) > to_beat:
            best, to_beat = candidate, value
    return best
