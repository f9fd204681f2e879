"""Simulations of whole records, for a plant that adds its errors up.

A first state for each segment hides that, and lets a fit under feedback learn the
controller. So the segments grow until they are the records.
"""

from dataclasses import replace

import numpy as np

from sksysid._core.system import LinearSystem
from sksysid._core.thresholds import DRIFTING_NATS
from sksysid._fit.nonlinear.candidates import Candidates, rough_noise
from sksysid._fit.nonlinear.stages import Stages
from sksysid._fit.nonlinear.trials import Trials
from sksysid._objectives.errors.segments import WHOLE
from sksysid._optimize.segment_steps import Point

_GROWTH = 4


def drifts(candidates: Candidates, point: Point) -> bool:
    """Whether the records are simulated clearly worse than their segments."""
    if candidates.longest >= _longest(candidates):
        return False
    loss = candidates.recut(point, _longest(candidates))[1].misfit - point.misfit
    return not loss < DRIFTING_NATS * point.n_values.sum()


def on_whole_records(
    trials: Trials, point: Point, optimum: LinearSystem, steps: int
) -> Point:
    """Return the best of this model, the simplest one and the linear ``optimum``.

    The trials are left with whole records for their segments.
    """
    short, found = trials.candidates, [point] if point.p["V"].any() else []
    if simplest := trials.simplest(len(point.p["A"])):
        found.append(trials.stage(short.on_every_batch(simplest), steps))
    # A model that trails the simplest already would only lose time.
    found = [own for own in found if _score(own) <= _score(found[-1])]
    found = [_lengthened(replace(trials), own, steps) for own in found]
    trials.candidates = whole = replace(short, longest=_longest(short))
    p = trials.params_of(optimum, False)
    noisy = rough_noise(p, point.covariance)
    x0 = [whole.first_states(noisy, k) for k in range(whole.segments.n_batches)]
    linear = trials.stage(whole.fit_for(p, 1.0).at(p, np.array(x0)), 0)
    trials.compare_with(linear := replace(linear, stop_reason=""))
    if short.rank and found:
        return found[0]
    return min([linear, *filter(trials.probes.is_sound, found)], key=_score)


def _lengthened(stages: Stages, point: Point, steps: int) -> Point:
    longest = _longest(stages.candidates)
    while drifts(stages.candidates, point):
        length = min(_GROWTH * stages.candidates.longest, longest)
        stages.candidates, point = stages.candidates.recut(point, length)
        point = stages.stage(point, steps)
    whole = stages.candidates.recut(point, longest)[1]
    return replace(whole, history=point.history, stop_reason=point.stop_reason)


def _score(point: Point) -> float:
    """Whole records have few independent errors, so each rank must pay its way."""
    rank = len(point.p["V"]) if point.p["V"].any() else 0
    return point.misfit + DRIFTING_NATS * rank * point.n_values.sum()


def _longest(candidates: Candidates) -> int:
    return min(max(candidates.data.lengths), WHOLE)
