"""The nonlinear models that one set of data can have, and how likely each one is."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sksysid._core.equations import Equations, Params
from sksysid._core.records import Record, excerpt, stacked
from sksysid._core.regression import unexplained
from sksysid._core.system import DYNAMICS, LinearSystem, params_of
from sksysid._core.thresholds import NONLINEARITY_NATS
from sksysid._data.screening.sensor import Sensor
from sksysid._engines.noise_levels import NOISE_ROWS, fit_noise_levels
from sksysid._filters.extended import smooth_record, total_log_likelihood
from sksysid._objectives.data import RecordData
from sksysid._objectives.errors.segments import (
    SEGMENT,
    WHOLE,
    SegmentBatch,
    Segments,
    run_segments,
)
from sksysid._optimize.segment_steps import Point, SegmentFit, correlation_time
from sksysid.models._static_curves import (
    NO_RAIL,
    channel_masks,
    free_weights,
    mixing_masks,
)

_LINEAR_PRECISION, _STATE_PRECISION = 0.1, 0.1
_USUAL_RANK = 3
_CORNER = 0.02  # the width of that of a rail, in spreads of its output
_PAST = 4  # errors, from which the next is foreseen
_SMOOTHED_ROWS, _FIRST_ROWS, _SETTLINGS = 128, 16, 8


@dataclass(frozen=True)
class Candidates:
    """All is in units of the data's spread, with states of about unit size."""

    equations: Equations
    structure: str
    rank: int | None
    data: RecordData
    predicts: bool  # whether the errors are a predictor's, and not a simulation's
    lead: int = 0  # rows in which the plant forgets its state; 0 if that takes long
    longest: int = SEGMENT  # rows of a segment

    @cached_property
    def segments(self) -> Segments:
        return Segments(self.data.readers, self.lead, self.longest)

    @cached_property
    def sizes(self) -> tuple[int, int]:
        """Count the inputs and the outputs."""
        u, y = self.data.readers[0].read(0, 1)
        return u.shape[1], y.shape[1]

    @cached_property
    def rails(self) -> Params:
        """The levels at which outputs stop, as a tank that overflows does, if any."""
        y = stacked(excerpt(self.data.readers, WHOLE)).y
        if y.shape[1] < self.data.units.n_outputs:  # the others must follow linearly
            return {}
        rails = np.outer([-NO_RAIL, NO_RAIL, _CORNER], np.ones(y.shape[1]))
        for own, values in zip(rails.T, y.T):
            for side, level in Sensor(values[~np.isnan(values)]).stops():
                own[int(side > 0)] = level
        return {"rails": rails} if abs(rails[:2]).min() < NO_RAIL else {}

    @property
    def n_values(self) -> int:
        return round(sum(self.data.lengths) * self.data.observed.sum())

    def masks(self, n_states: int, rank: int | None = None) -> Params:
        """Return which weights are free. The data must bear an automatic rank."""
        n_inputs, n_outputs = self.sizes
        if self.structure != "general":
            return channel_masks(n_outputs if self.structure == "wiener" else n_inputs)
        if not (rank := rank or self.rank):
            rank = min(max(_USUAL_RANK, n_inputs + n_outputs), n_states + n_inputs)
            while rank > 1 and 2 * self.count_entries(n_states, rank) > self.n_values:
                rank -= 1
        return mixing_masks(rank, n_states + n_inputs, n_states + n_outputs)

    def narrower(self, n_states: int) -> "Candidates":
        """Return those of a lower rank, if that is automatic."""
        rank = len(self.masks(n_states)["V"])
        return replace(self, rank=self.rank or max(rank - 1, min(rank, 2)))

    def masks_of(self, p: Params) -> Params:
        return self.masks(len(p["A"]), len(p["V"]))

    def count_entries(self, n_states: int, rank: int | None = None) -> int:
        n_inputs, n_outputs = self.sizes
        linear = (n_states + n_outputs) * (n_states + n_inputs + 1)
        rank = rank or self.rank
        if rank and rank > self.n_values:  # too many to build
            return linear + rank**2
        masks = self.masks(n_states, rank).values()
        return linear + sum(int(mask.sum()) for mask in masks)

    def check_size(self, n_states: int) -> None:
        if self.structure == "hammerstein" and not self.sizes[0]:
            raise ValueError(
                "A Hammerstein model bends its inputs, but the data have none that "
                'vary. Use structure="general".'
            )
        if (size := self.count_entries(n_states)) > self.n_values:
            raise ValueError(
                f"This NonlinearModel has at least {size} parameters, too many for "
                f"{self.n_values} measured values. Give more samples, lower n_states "
                "or rank, or use LinearModel."
            )

    def fit_for(self, p: Params, time: float) -> SegmentFit:
        """Errors that are correlated over a ``time`` tell less against the priors."""
        sizes = {key: np.ones(p[key].shape) for key in (*DYNAMICS, "gain") if key in p}
        precisions = {key: _LINEAR_PRECISION * size for key, size in sizes.items()}
        if "gain" in p:  # which is large behind a precise sensor
            sizes["gain"] *= np.maximum(abs(p["gain"]), 1)
            precisions["gain"] /= sizes["gain"] ** 2
        precisions |= {key: p[f"precision_{key}"] for key in free_weights(p)}
        sizes |= {key: mask.copy() for key, mask in free_weights(p).items()}
        for key in {"A", "B", "state_offset", "E"} & set(sizes):
            sizes[key].T[..., : len(p["A"])] *= p["step_size"]
        precisions = {key: time * own for key, own in precisions.items()}
        settings = time * _STATE_PRECISION, "gain" in p and not self.data.has_gaps
        return SegmentFit(self.equations, self.segments, sizes, precisions, *settings)

    def neg_log_evidence(self, point: Point, time: float) -> float:
        """Return the negative log-evidence."""
        fit = self.fit_for(point.p, time)
        point = fit.at(point.p, point.x0)
        if point.loss == np.inf:
            return np.inf
        penalty = NONLINEARITY_NATS if point.p["V"].any() else 0.0
        return point.loss / time + fit.weigh(point)[0] + penalty

    def filtered_neg_log_evidence(self, point: Point) -> float:
        """Return it with the extended Kalman filter's likelihood, for the errors'."""
        if (own := self.neg_log_evidence(point, 1.0)) == np.inf:
            return own
        n_rows = np.sum(point.n_values) / self.data.observed.sum()
        return own - point.misfit - n_rows * self.filtered(point)

    def filtered(self, point: Point) -> float:
        """Return that filter's log-likelihood per sample, on an excerpt."""
        p, records = self.completed(point)[0], self._noise_records
        n_values = sum(np.sum(~np.isnan(record.y)) for record in records)
        total = total_log_likelihood(self.equations, p, records)
        return (
            -np.inf if np.isnan(total) else total / n_values * self.data.observed.sum()
        )

    def first_states(self, p: Params, place: int) -> np.ndarray:
        """Return those of the segments of one batch. ``p`` has a noise model."""
        found = np.zeros((self.segments.width, len(p["A"])))
        for k, rows, start in self.segments.openings(place, _SMOOTHED_ROWS):
            found[k] = smooth_record(self.equations, p, rows).mean[start]
        found = np.nan_to_num(found, posinf=0, neginf=0)
        if self.segments.is_led[place].all():
            return found
        batch, p = self.segments.batch(place), without_noise(p)
        # A smoother may have lost its way, so the mean state is a second start.
        pairs = (_settled(self.equations, p, x0, batch) for x0 in (found, 0 * found))
        (first, cost), (second, other) = pairs
        found = np.where((other < cost)[:, None], second, first)
        return found * ~self.segments.is_led[place, :, None]

    def completed(self, point: Point) -> tuple[Params, np.ndarray]:
        """Return ``p`` with its noise and the first state's prior, and the states."""
        states = self.fit_for(point.p, 1.0).states(point)
        spread = np.atleast_2d(np.cov(states.T, ddof=0))
        spread += 1e-4 * (1 + spread.trace()) * np.eye(len(spread))
        p = with_noise(point) | {"initial_mean": states.mean(axis=0)}
        p["initial_chol"] = np.linalg.cholesky(spread)
        return fit_noise_levels(self.equations, p, self._noise_records), states

    @cached_property
    def _noise_records(self) -> list[Record]:
        return excerpt(self.data.readers, NOISE_ROWS)

    def on_every_batch(self, point: Point) -> Point:
        """Return a point of the first batch with first states for the others too."""
        noisy, others = with_noise(point), range(1, self.segments.n_batches)
        x0 = [point.x0[0], *(self.first_states(noisy, k) for k in others)]
        return replace(point, x0=np.array(x0))

    def recut(self, point: Point, longest: int) -> tuple["Candidates", Point]:
        """Return them with other segments, and the point with its states in those."""
        new, old = replace(self, lead=0, longest=longest), self.segments
        runs = zip(point.x0, old.batches(len(point.x0)))
        states = (
            np.asarray(run_segments(self.equations, point.p, *own)[0]) for own in runs
        )
        x0 = new.segments.starts_in(old, states)
        return new, new.fit_for(point.p, 1.0).at(point.p, x0)

    def arguments(self, point: Point) -> Iterator[np.ndarray]:
        """Yield the rows that the nonlinearity reads, a batch at a time."""
        p = point.p
        for x0, batch in zip(point.x0, self.segments.batches(len(point.x0))):
            x, errors = map(np.asarray, run_segments(self.equations, p, x0, batch))
            x, u = x[batch.is_real], batch.u[batch.is_real]
            if "gain" in p:
                x = np.vstack([x, x + errors[batch.is_real] @ p["gain"].T])
                u = np.vstack([u, u])
            yield np.nan_to_num(self._read(p, x, u)).clip(-1e6, 1e6)  # it may diverge

    def _read(self, p: Params, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        if self.structure == "wiener":
            return x @ p["C"].T + u @ p["D"].T + p["output_offset"]
        return u if self.structure == "hammerstein" else np.hstack([x, u])


def _settled(
    model: Equations, p: Params, x0: np.ndarray, batch: SegmentBatch
) -> tuple[np.ndarray, np.ndarray]:
    """Return each segment's best first state near ``x0``, and its squared errors.

    The steps of Gauss and Newton see ever more rows, as short ones have fewer minima.
    """

    def errors_at(x0: np.ndarray, n_rows: int) -> np.ndarray:
        errors = np.asarray(run_segments(model, p, x0, batch)[1])[:n_rows]
        errors = np.nan_to_num(errors, nan=1e6).clip(-1e6, 1e6)
        return errors.swapaxes(0, 1).reshape(len(x0), -1)

    for n in np.geomspace(_FIRST_ROWS, len(batch.y), _SETTLINGS).astype(int):
        errors, eye = errors_at(x0, n), np.eye(x0.shape[1])
        slopes = (
            np.dstack([errors - errors_at(x0 + 1e-6 * own, n) for own in eye]) / 1e-6
        )
        costs = np.sum(errors**2, axis=1)
        ridge = (costs / errors.shape[1] + 1e-12)[:, None, None] * eye
        ridge += 1e-12 * np.sum(slopes**2, axis=(1, 2), keepdims=True) * eye
        step = np.linalg.solve(
            slopes.mT @ slopes + ridge, slopes.mT @ errors[..., None]
        )
        for trial in x0 + step[..., 0], x0 + step[..., 0] / 4:
            own = np.sum(errors_at(trial, n) ** 2, axis=1)
            x0, costs = (
                np.where((own < costs)[:, None], trial, x0),
                np.minimum(own, costs),
            )
    return x0, costs


def time_of(point: Point) -> float:
    return correlation_time(point.errors) if point.misfit < np.inf else 1.0


def unforeseen(point: Point) -> float:
    """Return the mean log-size of the errors, less what their own past foretells."""
    if point.misfit == np.inf:
        return np.inf
    sizes, n_lags = [], min(_PAST, len(point.errors) - 1)
    for errors in np.moveaxis(point.errors, -1, 0):
        windows = sliding_window_view(errors, n_lags + 1, 0).reshape(-1, n_lags + 1)
        left = unexplained(windows[:, :-1], windows[:, -1])
        sizes.append(np.log(left @ left + 1e-300) / 2)
    return float(np.mean(sizes))


def without_gain(p: Params) -> Params:
    return {key: p[key] for key in p if key != "gain"}


def without_noise(p: Params) -> Params:
    """The errors do not read it, and would be compiled anew."""
    return {k: p[k] for k in p if not k.startswith(("log_", "initial_", "floor_"))}


def with_gain(p: Params) -> Params:
    return {"gain": np.zeros(p["C"].T.shape)} | p


def with_noise(point: Point) -> Params:
    return rough_noise(point.p, point.covariance)


def rough_noise(p: Params, errors: np.ndarray) -> Params:
    """Return ``p`` with enough of a noise model for a filter to run."""
    errors = errors if np.isfinite(errors).all() else np.eye(len(errors))
    slight = 0.1 * np.diag(p["step_size"] ** 2) * np.diag(errors).min()
    push = p["A"] @ with_gain(p)["gain"]
    system = LinearSystem(
        **{key: p[key] for key in DYNAMICS},
        Q=push @ errors @ push.T + slight,
        R=errors,
        S=0 * push,
        initial_mean=np.zeros(len(slight)),
        initial_cov=np.eye(len(slight)),
    )
    return p | params_of(system)
