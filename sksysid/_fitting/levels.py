"""A level for each record, for ``offset="per_record"``.

A fitted model sees each record less its level, so nothing else needs to know of them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._backend.core import marks
from sksysid._backend.core.contracts import Options, Record, System, stacked
from sksysid._backend.core.excerpts import KEPT_ROWS
from sksysid._backend.core.units import fill_gaps
from sksysid._backend.linear.pasts import MOST_GROUPS, lag_edges, past_means, regress
from sksysid._data.dataset import Dataset
from sksysid._data.despike import despiked
from sksysid._fitting.fitted import Fit, blind_rows, restore
from sksysid._fitting.problem import quickest, twin_of

_MOST_ROUNDS, _SETTLED = 20, 1e-5  # the latter in spreads of an output


def less_levels(dataset: Dataset, levels: np.ndarray) -> Dataset:
    sources = [replace(s, level=level) for s, level in zip(dataset.sources, levels)]
    return replace(dataset, sources=sources)


def levels_for(model: Any, fit: Fit, dataset: Dataset, measured: bool) -> np.ndarray:
    """Return a training record's own level, and another's from its outputs, if any."""
    known = fit.attributes["record_offsets_"]
    levels = np.zeros((len(dataset.sources), known.shape[1]))
    for level, source in zip(levels, dataset.sources):
        if 0 <= source.label < len(known):
            level[:] = known[source.label]
        elif measured:
            rows = source.read(0, KEPT_ROWS + blind_rows(model, fit.attributes))
            level[:] = _level_of(model, fit, rows, simulates=False)
    return levels


def take_levels(fit: Fit) -> np.ndarray:
    """Take them out of a grey box's parameters, which keep the mean offset."""
    p = fit.memory["params"] = dict(fit.memory["params"])
    del p[marks.for_each_record(marks.OUTPUT_OFFSET)]
    rows = p[marks.OUTPUT_OFFSET]
    p[marks.OUTPUT_OFFSET] = rows.mean(axis=0)
    return rows - p[marks.OUTPUT_OFFSET]


def loaded_less(dataset: Dataset, levels: np.ndarray) -> Dataset:
    """As arrays, since the pass of a black box does not go through ``read``."""
    names = dataset.input_names, dataset.output_names
    return Dataset.of(less_levels(dataset, levels).load(), *names, dataset.dt)


def black_box_levels(
    dataset: Dataset, model: Any, options: Options, refit: Callable[..., Fit]
) -> np.ndarray:
    """Return those at which the closed forms, called as ``refit``, find none left.

    Levels and gains can stand in for each other, so plain turns would crawl. Anderson's
    extrapolation over all earlier turns does not.
    """
    if options.forgetting < 1:
        raise ValueError('offset="per_record" cannot forget. Use forgetting=1.')
    if model.noise != "gaussian":
        dataset = replace(dataset, sources=despiked(dataset.sources))
    model, records = twin_of(model, offset=True, noise="gaussian"), dataset.load()
    options = replace(
        quickest(options), init="auto", n_init=1, max_iter=None, verbose=0
    )
    spread = np.nanstd(stacked(records).y, axis=0) + 1e-300
    levels, fit, tried = rough_levels(records)[0], None, []
    for _ in range(_MOST_ROUNDS * (len(records) > 1)):
        fit = refit(loaded_less(dataset, levels), model, options, fit)
        model.input_delay = fit.attributes["input_delay_"].tolist()
        simulates = fit.memory["noise"] == "output"
        shifted = (replace(r, y=r.y - level) for r, level in zip(records, levels))
        left = np.array([_level_of(model, fit, r, simulates) for r in shifted])
        left -= left.mean(axis=0)
        if np.abs(left / spread).max() < _SETTLED:
            break
        tried.append(((levels + left).ravel(), (left / spread).ravel()))
        goals, misses = np.array(tried[-left.size :]).swapaxes(0, 1)
        mix = np.linalg.lstsq((misses[:-1] - misses[-1]).T, -misses[-1], 1e-3)[0]
        levels = (goals[-1] + mix @ (goals[:-1] - goals[-1])).reshape(left.shape)
    return levels


def rough_levels(records: list[Record]) -> tuple[np.ndarray, np.ndarray]:
    """Return them by a regression on the inputs' past, and that one's static gains."""
    n_rows, n_inputs = sum(map(len, records)), records[0].u.shape[1]
    n_groups = min(MOST_GROUPS, n_rows // (5 * n_inputs + 1))
    edges, tables = lag_edges(max(map(len, records)) // 2, n_groups), []
    for u, y in records:
        fill_gaps(y := y.copy(), np.nanmean(stacked(records).y, axis=0))
        tables.append(np.hstack([past_means(u, edges).reshape(len(u), -1), y]))
    means = np.array([table.mean(axis=0) for table in tables])
    centred = np.vstack([table - mean for table, mean in zip(tables, means)])
    n_known = n_inputs * (len(edges) - 1)
    weights = regress(centred.T @ centred, n_known, n_known).weights
    levels = means[:, n_known:] - means[:, :n_known] @ weights
    gains = weights.reshape(n_inputs, len(edges) - 1, levels.shape[1]).sum(axis=1)
    return levels - levels.mean(axis=0), gains


def _level_of(model: Any, fit: Fit, record: Record, simulates: bool) -> np.ndarray:
    """By least squares on the model's errors, which are linear in it."""
    first = min(blind_rows(model, fit.attributes), len(record) - 1)
    system, reader = restore(model, fit).from_row(record, first)
    record = reader.read()
    steps = np.sqrt(np.diag(fit.attributes["R_"]))
    errors, *moved = (
        _errors(model, system, replace(record, y=record.y - shift), simulates)
        for shift in (0 * steps, *np.diag(steps))
    )
    mixing = np.diag(1 / (errors.std(axis=0) + 1e-150))
    if not simulates and len(errors) > 10 * len(steps):
        gram = mixing @ errors.T @ errors @ mixing + 1e-9 * np.eye(len(steps))
        mixing = mixing @ np.linalg.cholesky(np.linalg.inv(gram))
    columns = np.transpose([((errors - own) @ mixing).ravel() for own in moved])
    return steps * np.linalg.lstsq(columns, (errors @ mixing).ravel(), 1e-9)[0]


def _errors(model: Any, system: System, record: Record, simulates: bool) -> np.ndarray:
    if simulates and not np.isnan(record.y).all():
        x0 = system.prior(record)[0] if model._at_rest else system.initial_state(record)
        return np.nan_to_num(record.y - system.simulate(record, x0)[0])
    mean, std = system.predict(record, 1)
    return np.nan_to_num((record.y - mean) / std)
