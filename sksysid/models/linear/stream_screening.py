"""The screening of a chunk of a stream, against the rows that came before it."""

from dataclasses import replace

import numpy as np
from sklearn.utils import Bunch

from sksysid._backend.core.contracts import stacked
from sksysid._data.dataset import Dataset
from sksysid._data.screening.finds import STEPS, WRAP
from sksysid._data.screening.survey import survey
from sksysid._fitting.screening import JUDGED_ROWS, confirmed, listed, surveyed
from sksysid._fitting.task import Task
from sksysid.models.linear.model import LinearModel
from sksysid.models.linear.report import TAIL_ROWS, FittedLinear, StreamEnd


def screened_chunk(
    model: LinearModel, task: Task, previous: FittedLinear, continues: bool
) -> Dataset:
    """Return the chunk with the finds that the model so far cannot explain.

    A long chunk is left for the pass over it.
    """
    if not task.criterion.screen:
        return task.dataset
    chunk, tail = task.dataset.to_screen(model._screened_kinds(task)), previous.tail
    first, *others = chunk.sources
    if continues and tail:
        turns = np.zeros(len(chunk.output_names))
        for find in previous.attributes["screening_"]:
            if (find.kind, find.record) == (WRAP, tail.record):
                turns[find.output] += find.size
        first = replace(first, level=turns)
    if chunk.n_samples > JUDGED_ROWS:
        return replace(chunk, sources=[first, *others])
    rows, n_past = chunk.sources[0].read(), 0
    if continues and tail:
        rows, n_past = stacked([tail.rows, rows]), len(tail.rows)
    finds = survey(rows, first.unscreened, n_past, len(rows))
    # The model has the old level, and so cannot judge what follows a jump.
    if finds and not any(find.kind in STEPS for find in finds):
        source = replace(chunk.holding([rows]).sources[0], level=first.level)
        finds = confirmed(previous, replace(chunk, sources=[source.mended(finds)]))[0]
    first = first.mended([find.within(0, len(rows), -n_past) for find in finds])
    others = surveyed(replace(chunk, sources=others)).sources
    return replace(chunk, sources=[first, *others])


def after_chunk(
    result: FittedLinear, previous: FittedLinear, chunk: Dataset, continues: bool
) -> FittedLinear:
    """Return the fit with the finds and the last rows of the whole stream."""
    end = StreamEnd.of(chunk.sources)
    before = previous.tail or end._replace(rows=end.rows.read(0, 0), record=0, n_rows=0)
    first_record, finds = before.record + (not continues), []
    for find in listed(chunk):
        rows = find.rows + before.n_rows * (continues and not find.record)
        finds.append(
            Bunch(**find | {"record": first_record + find.record, "rows": rows})
        )
    if continues and not end.record:
        rows = stacked([before.rows, end.rows]).read(-TAIL_ROWS)
        end = StreamEnd(rows, 0, before.n_rows + end.n_rows)
    result.attributes["screening_"] = [*previous.attributes["screening_"], *finds]
    return replace(result, tail=end._replace(record=first_record + end.record))
