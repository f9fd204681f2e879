"""What the user should be told about the data, before any work is spent on them."""

from collections.abc import Iterator

import numpy as np

from sksysid._backend.core.contracts import stacked
from sksysid._backend.core.excerpts import KEPT_ROWS, head
from sksysid._backend.engines.contracts import Problem
from sksysid._data.dataset import Dataset
from sksysid._fitting.experiment_cautions import experiment_cautions


def data_cautions(problem: Problem, dataset: Dataset) -> list[str]:
    return [
        *_tiny_records(problem, dataset),
        *_redundant_channels(problem, dataset),
        *experiment_cautions(problem, dataset),
        *problem.model.data_cautions(problem),
    ]


def _tiny_records(problem: Problem, dataset: Dataset) -> list[str]:
    """A caution if the data falls apart into many very short records."""
    n_records = len(dataset.sources)
    n_tiny = sum(len(source) < 20 for source in dataset.sources)
    traits = problem.traits
    meant = traits.timed or traits.per_record or traits.declares_first_state
    if meant or n_tiny < max(10, n_records / 4):
        return []
    return [
        f"The data has many tiny records: {n_tiny} of {n_records} are shorter than 20 "
        "samples, and no transition is counted between them. If rows are missing, or "
        "were logged only on change, put them back with sksysid.logs.to_grid(u, y). If "
        "this is a shuffled split, use TimeSeriesSplit instead. If the times are only "
        "rounded, drop them and pass dt."
    ]


def _redundant_channels(problem: Problem, dataset: Dataset) -> Iterator[str]:
    units, records = problem.data.units, problem.data.excerpt
    n_outputs, redundant = units.n_outputs, ~units.kept
    first = stacked(records).y[:, 0]  # which is kept even if it is constant
    if sum(map(len, records)) == sum(problem.data.lengths):
        redundant[0] |= np.nanmin(first) == np.nanmax(first)
    for column in np.flatnonzero(redundant[:n_outputs]):
        yield (
            f"Column {column} ({dataset.output_names[column]!r}) of y is constant, or "
            "a copy or combination of the outputs before it. It says nothing of the "
            "dynamics, and its noise is fitted as nil. Check the sensor, or remove the "
            "column."
        )
    if (remarks := problem.model.idle_input(problem)) is None:
        return
    effect, cure = remarks
    for column in np.flatnonzero(redundant[n_outputs:]):
        if np.ptp(stacked(head(dataset.sources, KEPT_ROWS)).u[:, column]) == 0:
            yield (
                f"Column {column} ({dataset.input_names[column]!r}) of u is constant, "
                f"so its effect {effect}. {cure}"
            )
            continue
        yield (
            f"Column {column} ({dataset.input_names[column]!r}) of u is a "
            "copy or combination of the inputs before it. Its own effect cannot be "
            f"told, and {effect}. Vary it independently, or remove the column."
        )
