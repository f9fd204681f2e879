"""The dead times, feedthrough and levels of a black box, where the data choose them."""

from dataclasses import replace

import numpy as np

from sksysid._checks import is_auto
from sksysid._core.records import stacked
from sksysid._core.resources import one_blas_thread
from sksysid._data.despike import despiked
from sksysid._engines.problem import Problem, Task
from sksysid._fit.linear.report import FittedLinear
from sksysid._fit.per_record import less_levels, level_of, rough_levels
from sksysid._fit.run import fit
from sksysid._initialize.baseline import acts_at_once
from sksysid._initialize.preview import Preview, has_levels, preview
from sksysid._initialize.subspace import longest_horizon
from sksysid.models._abilities import twin_of
from sksysid.models._linear import LinearModel

_FEEDTHROUGH_LAGS = 16

_MOST_ROUNDS, _SETTLED = 20, 1e-5  # the latter in spreads of an output
_LEVEL_NATS = 0.05


def resumable(task: Task) -> FittedLinear | None:
    """Return the earlier fit, if this one goes on from it with its structure."""
    if not isinstance(previous := task.previous, FittedLinear):
        return None
    is_alike = task.options.n_states in (None, previous.attributes["n_states_"])
    return previous if is_alike else None


def previewed(model: LinearModel, task: Task) -> tuple[LinearModel, Preview]:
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


def with_feedthrough(problem: Problem, model: LinearModel, seen: Preview) -> Problem:
    """Return the problem with a feedthrough only if all the data show one."""
    form, lags = problem.fitter.linear_form, problem.moments.lags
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
        with one_blas_thread():  # waking the others takes longer than this
            is_direct = not width or acts_at_once(lags, width + 1)
    is_direct = is_direct and not seen.is_fed_back
    return problem.with_fitter(linear_form=form._replace(feedthrough=is_direct))


def fitted_levels(model: LinearModel, task: Task) -> np.ndarray:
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
        trial = Task(less_levels(dataset, levels), criterion, options, task.plan, found)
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
