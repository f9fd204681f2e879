"""The descent of prediction errors from one start, with the care that a gain needs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Options, stacked
from sksysid._backend.core.curvature import finite_loss
from sksysid._backend.criteria.errors import Guard, PredictorObjective
from sksysid._backend.engines.contracts import Problem
from sksysid._backend.engines.error_start import (
    held_variables,
)
from sksysid._backend.inference.extended import linearise
from sksysid._backend.solvers.damped import STALLED, Minimum
from sksysid._backend.solvers.newton import Hints, Minimiser

_SMALL_GAIN = 8  # entries


class Found(NamedTuple):
    objective: PredictorObjective
    minimum: Minimum


def descend_errors(
    minimiser: Minimiser,
    problem: Problem,
    objective: PredictorObjective,
    start: np.ndarray,
) -> Found:
    """If the predictor turns unstable, go on under a weak prior against that.

    Its errors would go on falling, for as long as the first state can be tuned to
    cancel the growing mode, and the predictor would be useless on other data.
    """
    held = held_variables(objective, problem.family == "simulation")
    if len(held) or problem.model.linear_form is not None or not objective.layout.size:
        minimum = minimiser(objective, start, problem.options, held, Hints())
        return Found(objective, minimum)
    run = partial(_with_rough_gain, minimiser, problem.options)
    minimum = run(objective, start, abandon=objective.is_unstable)
    if minimum.loss == np.inf or not objective.is_unstable(minimum.point):
        return Found(objective, minimum)
    p = objective.unpack(minimum.point)[0]
    x = np.median(objective.trajectories(minimum.point)[0].states, axis=0)
    near = linearise(
        problem.equations, p, x, stacked(problem.data.records).typical_step()
    )
    guarded = objective.guarded(Guard(near.A, near.C, np.sqrt(p["floor_Q"])))
    for share in (0.1, 1.0):
        back = minimum.point + share * (start - minimum.point)
        if finite_loss(guarded, back) < np.inf:
            return Found(guarded, run(guarded, back))
    return Found(objective, run(objective, start))


def _with_rough_gain(
    minimiser: Minimiser,
    options: Options,
    objective: PredictorObjective,
    start: np.ndarray,
    abandon: Callable[[np.ndarray], bool] | None = None,
) -> Minimum:
    """The last nats of a large gain come slowly, and hardly move the parameters.

    So it has a wider tolerance. If it comes to rest there, the rest goes on without it.
    """
    widening = max(1.0, len(objective.gain) / _SMALL_GAIN) ** 2
    wide = replace(options, tol=widening * options.tol)
    rough = minimiser(objective, start, wide, None, Hints(abandon=abandon))
    if widening == 1 or rough.stop_reason != STALLED:
        return rough
    rest = minimiser(objective, rough.point, options, objective.gain, Hints())
    return rest._replace(history=rough.history + rest.history[1:])
