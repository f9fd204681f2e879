"""The fit of a black box that forgets old samples."""

from dataclasses import replace

import numpy as np

from sksysid._backend.core.contracts import Options, Record, has_gaps
from sksysid._backend.core.excerpts import latest
from sksysid._backend.core.window import WIDEST
from sksysid._backend.engines.table import CLOSED_FORM
from sksysid._backend.objectives.problem import Problem
from sksysid._data.dataset import Dataset, scaled
from sksysid._fitting.black_box import black_box_problem

# In memory lengths. Older rows weigh under a thousandth, and are dropped. The start,
# the warnings and the standard errors use as many plain rows as tell as much.
_KEPT, _JUDGED = 7, 2
_FEWEST = 100


def memory_length(forgetting: float) -> float:
    return np.inf if forgetting == 1 else -1 / np.log(forgetting)


def recent_part(dataset: Dataset, options: Options, delays: np.ndarray) -> Dataset:
    """Return the rows on which a fit that forgets is judged."""
    n_rows = int(_JUDGED * memory_length(options.forgetting)) + _FEWEST
    records = latest(dataset.sources, n_rows + int(delays.max(initial=0)))
    return Dataset.of(records, dataset.input_names, dataset.output_names, dataset.dt)


def fading_problem(
    problem: Problem, dataset: Dataset
) -> tuple[Problem, Dataset, list[Record]]:
    """The problem, the recent data that it is judged on, and all the rows it weighs."""
    options, model = problem.options, problem.model.source
    if (
        not CLOSED_FORM.supports(problem)
        or model._at_rest
        or options.boundary != "auto"
    ):
        raise ValueError(
            "forgetting needs a LinearModel with Gaussian noise and no initial_state, "
            "and the default optimizer, backend, boundary and smoother_hidden. Use "
            "those, or forgetting=1."
        )
    length, shortest = memory_length(options.forgetting), 2 * (options.M or WIDEST) + 2
    lead = _FEWEST + int(problem.delays.max(initial=0))
    kept = latest(dataset.sources, int(_KEPT * length) + lead + shortest)
    recent = recent_part(dataset, options, problem.delays)
    problem = black_box_problem(replace(problem, readers=[*recent.sources]), recent)[0]
    past = [r.read() for r in scaled(kept, problem.delays, problem.units, False)]
    if (
        len(past) > 1
        and len(past[0]) < shortest
        and len(kept[0]) < len(dataset.sources[-len(kept)])
    ):
        past = past[1:]  # only a remnant
    varying = "missing samples" * has_gaps(past)
    return replace(problem, past=tuple(past), varying=varying), recent, kept
