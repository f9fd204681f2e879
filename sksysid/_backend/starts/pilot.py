"""A start for a long record, from a fit to a few stretches of it.

Most Newton steps are spent far from the optimum, where a little data guides them just
as well.
"""

from dataclasses import replace

import numpy as np

from sksysid._backend.core.chunks import take
from sksysid._backend.objectives.problem import Task

_LONG = 10_000
_N_STRETCHES, _STRETCH = 4, 512


def pilot_task(task: Task) -> Task | None:
    """The task on stretches spread over the data, or None if it needs no pilot."""
    options = task.options
    stretches = [
        take(record, slice(start, start + _STRETCH))
        for record in task.records
        for start in range(0, len(record.y) - _STRETCH + 1, _STRETCH)
    ]
    short = len(stretches) * _STRETCH < _LONG
    if short or options.init == "zeros" or task.states is not None:
        return None
    chosen = np.linspace(0, len(stretches) - 1, _N_STRETCHES).astype(int)
    # Of the three families, this one covers the most ground from a poor start.
    options = replace(
        options, criterion="steady-state", optimizer="newton", max_iter=100
    )
    return replace(task, records=[stretches[i] for i in chosen], options=options)
