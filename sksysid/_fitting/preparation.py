"""From a dataset to the scaled, delayed lags of a black-box fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sksysid._backend.core.contracts import Options, Record
from sksysid._backend.core.memory import refuse_if_too_large
from sksysid._backend.core.units import Units
from sksysid._backend.inference.delayed import delay_inputs
from sksysid._backend.linear.lag_data import LagData
from sksysid._data.dataset import Dataset, Source
from sksysid._data.digest import Digest, MissingSamples


@dataclass(frozen=True)
class Prepared:
    """The data of one fit. A stream of chunks has no ``dataset`` to go back to."""

    digest: Digest
    units: Units
    lags: LagData
    dataset: Dataset | None
    observed_share: np.ndarray  # of each output's samples

    def records(self, options: Options, n_states: int) -> list[Record]:
        """Every scaled sample, if a fit of that order can hold them."""
        if self.lags.records is not None:
            return self.lags.records
        assert self.dataset is not None
        refuse_long_record(self.dataset, options, n_states, gaps=False)
        records = delayed_records(self.dataset.load(), self.digest.delays)
        return [self.units.scaled_record(record) for record in records]


def input_delays(model: Any, n_inputs: int) -> np.ndarray:
    given: Any = getattr(model, "input_delay", 0)
    delays = list(given) if np.ndim(given) == 1 else [given] * max(n_inputs, 1)
    if not all(
        isinstance(d, int | np.integer) and not isinstance(d, bool) and d >= 0
        for d in delays
    ):
        raise ValueError(
            f"input_delay={given!r} is not valid. Give a whole number of samples, zero "
            "or more, or a list with one for each input."
        )
    if np.ndim(given) == 1 and len(delays) != n_inputs:
        raise ValueError(
            f"input_delay has {len(delays)} entries, but u has {n_inputs} columns. "
            "Give one delay for each input, or one number for all."
        )
    return np.array(delays[:n_inputs], dtype=int)


def delayed_records(records: list[Record], delays: np.ndarray) -> list[Record]:
    """Without the first rows, whose delayed inputs precede the record."""
    longest = delays.max(initial=0)
    return [
        Record(delay_inputs(u, delays)[longest:], y[longest:])
        for u, y in records
        if len(y) > longest
    ]


def refuse_long_record(
    dataset: Dataset, options: Options, n_states: int, gaps: bool
) -> None:
    """For the fits that hold a state for every sample."""
    n_channels = len(dataset.input_names) + len(dataset.output_names)
    per_sample = 10 * (n_states + n_channels)
    if gaps:
        per_sample += 12 * (n_states + len(dataset.output_names)) ** 2
        advice = (
            "With missing samples the fit keeps a covariance for every sample. Cut "
            "the record at its gaps, and give the complete parts to GVIConvSmoother."
        )
    else:
        advice = (
            f"The {options.criterion} objective keeps a state for every sample. Use "
            "GVIConvSmoother, whose memory does not grow with the record."
        )
    refuse_if_too_large(8.0 * dataset.n_samples * per_sample, advice)


def empty_digest(dataset: Dataset, model: Any, options: Options) -> Digest:
    n_inputs = len(dataset.input_names)
    max_lag = int(np.clip(3200 // (n_inputs + len(dataset.output_names)), 8, 128))
    if options.criterion == "convolution":
        max_lag = max(max_lag, 2 * options.M + 1)
    return Digest.empty(dataset.sources[0], input_delays(model, n_inputs), max_lag)


def prepare(dataset: Dataset, model: Any, options: Options) -> Prepared:
    digest = empty_digest(dataset, model, options)
    try:
        digest = digest.extended(dataset.sources, verbose=options.verbose)
    except MissingSamples:
        return _prepare_with_gaps(dataset, model, options)
    return replace(
        prepare_digest(digest, model, len(dataset.output_names)), dataset=dataset
    )


def prepare_digest(
    digest: Digest, model: Any, n_outputs: int, complete_y: np.ndarray | None = None
) -> Prepared:
    """``complete_y`` shows how outputs depend on each other where some were filled."""
    stretches = [stretch for stretch in digest.stretches if stretch.moments.n_rows]
    if max((stretch.moments.n_rows for stretch in stretches), default=0) < 2:
        raise ValueError(
            "No record has the 2 samples that a fit needs, after leaving out the first "
            f"{digest.delays.max(initial=0)} for input_delay. Give longer records."
        )
    n_samples = sum(stretch.moments.n_rows for stretch in stretches)
    mean = np.sum([s.moments.sums for s in stretches], axis=0) / n_samples
    cov = sum(stretch.moments.products[0] for stretch in stretches) / n_samples
    cov = cov - np.outer(mean, mean)
    if complete_y is not None:
        mean[:n_outputs] = complete_y.mean(axis=0) - digest.origin[:n_outputs]
        cov[:n_outputs, :n_outputs] = np.cov((complete_y - complete_y[0]).T, ddof=0)
    units = Units.of(
        mean + digest.origin, cov, n_outputs, getattr(model, "offset", True)
    )
    shifted = replace(units, centre=units.centre - digest.origin)
    excerpt = [shifted.scaled_rows(rows) for s in stretches for _, rows in s.pieces]
    moments = [s.moments.mapped(shifted.centre, units.weights) for s in stretches]
    lags = LagData(excerpt, moments)
    if lags.is_short:
        lags = replace(lags, records=excerpt)
    return Prepared(digest, units, lags, None, np.ones(n_outputs))


def _prepare_with_gaps(dataset: Dataset, model: Any, options: Options) -> Prepared:
    """Interpolated samples shape the start; the objective sees only observed ones."""
    refuse_long_record(dataset, options, options.n_states or 1, gaps=True)
    records = dataset.load()
    outputs = np.vstack([y for _, y in records])
    observed = ~np.isnan(outputs)
    for name, seen in zip(dataset.output_names, observed.T):
        if not seen.any():
            raise ValueError(f"Column {name!r} of y is NaN in every row. Remove it.")
    typical = np.nanmedian(outputs, axis=0)
    sources = [Source(u, _interpolated(y, typical), 0, len(y)) for u, y in records]
    digest = empty_digest(replace(dataset, sources=sources), model, options)
    digest = digest.extended(sources)
    complete = outputs[observed.all(axis=1)]
    varies = np.nanmax(outputs, axis=0) > np.nanmin(outputs, axis=0)
    telling = (
        len(complete) > 10 * len(typical)
        and (np.ptp(complete, axis=0) > 0)[varies].all()
    )
    prepared = prepare_digest(
        digest, model, len(typical), complete if telling else None
    )
    records = delayed_records(records, digest.delays)
    scaled = [prepared.units.scaled_record(record) for record in records]
    return replace(
        prepared,
        lags=replace(prepared.lags, records=scaled),
        dataset=dataset,
        observed_share=np.vstack([~np.isnan(y) for _, y in records]).mean(axis=0),
    )


def _interpolated(y: np.ndarray, typical: np.ndarray) -> np.ndarray:
    filled, time = np.tile(typical, (len(y), 1)), np.arange(len(y))
    for channel, values in enumerate(y.T):
        if (seen := ~np.isnan(values)).any():
            filled[:, channel] = np.interp(time, time[seen], values[seen])
    return filled
