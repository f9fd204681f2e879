"""The settings of a linear black box that are left to the data, made definite."""

from typing import TYPE_CHECKING

import numpy as np

from sksysid._backend.engines.contracts import Problem
from sksysid._checks import is_auto
from sksysid._fitting.task import Task
from sksysid.models._freezing import twin_of
from sksysid.models.linear.report import FittedLinear
from sksysid.models.linear.starts.baseline import acts_at_once
from sksysid.models.linear.starts.dead_time import Preview, has_levels, preview
from sksysid.models.linear.starts.subspace import longest_horizon

if TYPE_CHECKING:
    from sksysid.models.linear.model import LinearModel

_FEEDTHROUGH_LAGS = 16


def resumable(task: Task) -> FittedLinear | None:
    """Return the earlier fit, if this one goes on from it with its structure."""
    if not isinstance(previous := task.previous, FittedLinear):
        return None
    is_alike = task.options.n_states in (None, previous.attributes["n_states_"])
    return previous if is_alike else None


def previewed(model: "LinearModel", task: Task) -> tuple["LinearModel", Preview]:
    """Return the model with its dead times and levels. Its feedthrough may be open."""
    sources = task.judged_part(0).sources
    delays = model._delays(len(task.dataset.input_names))
    seen, chosen = Preview(delays), dict[str, object]()
    if earlier := resumable(task):
        chosen["feedthrough"] = earlier.feedthrough
        chosen["offset"] = True if earlier.levels is None else "per_record"
        chosen["input_delay"] = np.ravel(earlier.attributes["input_delay_"]).tolist()
    elif is_auto(model.input_delay) or is_auto(model.feedthrough):
        given = None if is_auto(model.input_delay) else delays
        direct = None if is_auto(model.feedthrough) else bool(model.feedthrough)
        seen = preview(sources, given, direct, model._at_rest)
        chosen["input_delay"] = seen.delays.tolist()
    if is_auto(model.offset) and not earlier:
        differs = task.criterion.forgetting == 1 and has_levels(sources, seen.delays)
        chosen["offset"] = "per_record" if differs else True
    open_ones = {k: value for k, value in chosen.items() if is_auto(getattr(model, k))}
    return twin_of(model, **open_ones), seen


def with_feedthrough(problem: Problem, model: "LinearModel", seen: Preview) -> Problem:
    """Return the problem with a feedthrough only if all the data show one."""
    form, lags = problem.model.linear_form, problem.moments.lags
    assert form is not None
    if not (is_auto(model.feedthrough) and lags.n_inputs):
        return problem
    if problem.family == "simulation":
        # The score judges predictors. A simulator of few states has more use for it.
        is_direct = True
    elif seen.paths is None:
        # Only white inputs tell a feedthrough apart without a model of the plant.
        is_direct = not seen.has_white_inputs
    else:
        is_direct = any(p.direct and not p.delay for own in seen.paths for p in own)
    if not (is_direct or seen.is_fed_back):
        width = min(2 * longest_horizon(lags), _FEEDTHROUGH_LAGS)
        is_direct = not width or acts_at_once(lags, width + 1)
    is_direct = is_direct and not seen.is_fed_back
    return problem.with_model(linear_form=form._replace(feedthrough=is_direct))
