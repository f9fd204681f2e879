"""The least output error of one output of a process model, from no guess.

Times are in samples. Gains, zeros and offsets enter linearly, and are solved for. A
scan tries every whole delay at once for a grid of lags, and least squares refines that.
"""

import copy
from collections.abc import Iterator
from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft, linalg, optimize

from sksysid._backend.core.contracts import Record
from sksysid._backend.linear.algebra import propagate
from sksysid.models.linear.starts.dead_time import delay_toll
from sksysid.models.process.lag_chain import Form

_SHORTEST, _LONGEST = 0.02, 100.0  # time constant: in samples, and in record lengths
_DAMPING = 1e-3, 1e2
_RATIOS = 0.6, 0.2, 0.04  # of each lag to the one before it, in the scan
_DAMPINGS = 0.1, 0.35, 0.8
_AMPLE = 0.25  # of an input's even share of the rows, from which they can show its path
_MOST_DELAY = 0.6  # of the longest record


class Paths(NamedTuple):
    """Into one output, with a row for each input."""

    shapes: np.ndarray  # the delay, then logarithms: the time constants, any damping
    weights: np.ndarray  # the gain, then with a zero its product with that time
    errors: np.ndarray  # (n_samples, n_records); zero where there is none
    n_errors: int
    n_nuisance: int


def squares(paths: Paths) -> float:
    return float(np.sum(paths.errors**2)) + 1e-300


def cost_of(paths: Paths) -> float:
    """In nats, if the errors are white."""
    tolls = delay_toll(paths.shapes[:, 0])
    return float(paths.n_errors * np.log(squares(paths)) / 2 + tolls.sum())


class PathSearch:
    """Records lie side by side, each with its own offset. ``skipped=None`` is rest."""

    def __init__(
        self, form: Form, records: list[Record], limits: np.ndarray, skipped: int | None
    ) -> None:
        self.form, self.at_rest = form, skipped is None
        n_rows, n_inputs = max(map(len, records)), records[0].u.shape[1]
        self.u = np.zeros((n_inputs, n_rows, len(records)))
        y = np.full((n_rows, len(records)), np.nan)
        for k, record in enumerate(records):
            self.u[:, : len(record), k] = (record.u - record.u[0]).T
            y[: len(record), k] = record.y[:, 0]
        y[: skipped or 0] = np.nan
        self.seen, self.y = ~np.isnan(y), np.nan_to_num(y)
        self.trends = np.linspace(0, 1, n_rows)[:, None] ** np.arange(
            1 + form.integrator
        )
        widest = np.array(
            [(0, _MOST_DELAY * n_rows)]
            + [np.log([_SHORTEST, _LONGEST * n_rows])] * form.n_poles
            + [np.log(_DAMPING)] * form.underdamped
        ).T
        self.lower, self.upper = np.clip(widest[:, None], *limits)
        self.upper = np.maximum(self.upper, self.lower)
        self.response = lru_cache(4 * n_inputs)(self._response)

    def best(self, starts: list[np.ndarray], given: np.ndarray) -> Paths:
        if not np.isnan(given).all():
            starts = [*starts, np.where(np.isnan(given), starts[0], given)]
        return min(map(self.refine, starts), key=cost_of)

    def idle(self, shapes: np.ndarray) -> np.ndarray:
        """Return whether each input explains no more than chance does. One stays."""
        kept = [*range(len(shapes))]
        while len(kept) > 1 and (
            (worth := self._worth(shapes, kept)).min() < np.log(self.seen.sum())
        ):
            del kept[worth.argmin()]
        return ~np.isin(range(len(shapes)), kept)

    def strongest(self, shapes: np.ndarray) -> int:
        return int(self._worth(shapes, [*range(len(shapes))]).argmax())

    def _worth(self, shapes: np.ndarray, inputs: list[int]) -> np.ndarray:
        """Return the nats that each of these inputs adds to the others."""

        def cost(own: list[int]) -> float:
            return cost_of(self._regress(shapes, own)._replace(shapes=shapes[own]))

        without = [cost([k for k in inputs if k != j]) for j in inputs]
        return np.array(without) - cost(inputs)

    def errors_of(self, paths: Paths) -> np.ndarray:
        """Return the errors here of paths that were fitted to other signals."""
        columns, own = self._columns(paths.shapes, [*range(len(paths.shapes))])
        errors = self.y - columns @ paths.weights.ravel()
        return self._without(errors[..., None], own)[..., 0]

    def scan(self) -> np.ndarray:
        """One input after another, with those that are known taken out."""
        moved = np.logical_or.accumulate(self.u != 0, axis=1)
        order = np.argsort(-moved.sum(axis=(1, 2)), kind="stable").tolist()
        shapes = np.zeros_like(self.lower)
        for count, j in enumerate(order, 1):
            # Steps of one input after another are told apart by time alone.
            early = self.seen & ~moved[order[count:]].any(axis=0)
            search = copy.copy(self)
            if np.sum(early & moved[j]) > _AMPLE * self.seen.sum() / len(order):
                search.seen, search.y = early, self.y * early
            shapes = search._rescanned(j, shapes, order[:count])
        for j in order if len(order) > 1 else ():
            shapes = self._rescanned(j, shapes, order)
        return shapes

    def _rescanned(self, j: int, shapes: np.ndarray, known: list[int]) -> np.ndarray:
        others, shapes, trials = [k for k in known if k != j], shapes.copy(), []
        for candidate in [*self._candidates(j, shapes, others)]:
            shapes[j] = candidate
            trials.append(self.refine(shapes, known, [j], tol=1e-3))
        shapes = min(trials, key=cost_of).shapes
        return self.refine(shapes, known, tol=1e-3).shapes if others else shapes

    def refine(
        self,
        shapes: np.ndarray,
        inputs: list[int] | None = None,
        moving: list[int] | None = None,
        tol: float = 1e-7,
    ) -> Paths:
        inputs = inputs or [*range(len(shapes))]
        shapes = np.clip(shapes, self.lower, self.upper)
        free = self.lower < self.upper
        free[np.setdiff1d(range(len(shapes)), moving or inputs)] = False
        if self.form.underdamped:  # the pair has one time constant
            free[:, 2] = False
        scale = np.sqrt(squares(self._regress(shapes, inputs)))

        def errors(values: np.ndarray) -> np.ndarray:
            shapes[free] = values
            return self._regress(shapes, inputs).errors.ravel() / scale

        if free.any():
            bounds = self.lower[free], self.upper[free]
            settings = {"x_scale": "jac", "ftol": tol, "xtol": None, "max_nfev": 40}
            errors(
                optimize.least_squares(
                    errors, shapes[free], "2-point", bounds, **settings
                ).x
            )
        return self._regress(shapes, inputs)

    def _regress(self, shapes: np.ndarray, inputs: list[int]) -> Paths:
        columns, own = self._columns(shapes, inputs)
        both = self._without(np.concatenate([columns, self.y[..., None]], axis=2), own)
        gram = np.tensordot(both, both, ((0, 1), (0, 1)))
        weights = np.linalg.solve(_ridged(gram[:-1, :-1]), gram[:-1, -1])
        errors = both @ np.append(-weights, 1)
        counts = int(self.seen.sum()), own.shape[1] * self.y.shape[1]
        return Paths(
            shapes.copy(), weights.reshape(-1, 1 + self.form.zero), errors, *counts
        )

    def _columns(self, shapes: np.ndarray, inputs: list[int]) -> tuple[np.ndarray, ...]:
        """Those of the weights, and the signals that each record has a share of."""
        parts = [self.response(j, tuple(shapes[j])) for j in inputs]
        columns = [np.zeros((*self.y.shape, 0)), *(forced for forced, _ in parts)]
        own = np.hstack([self.trends, *(unforced for _, unforced in parts)])
        return np.concatenate(columns, axis=2), own

    def _without(self, columns: np.ndarray, own: np.ndarray) -> np.ndarray:
        """What each record's own signals leave of the columns, where there is data."""
        seen = self.seen.T[..., None]
        columns, own = seen * columns.swapaxes(0, 1), seen * own
        shares = np.linalg.solve(_ridged(own.mT @ own), own.mT @ columns)
        return (columns - own @ shares).swapaxes(0, 1)

    def _response(self, j: int, shape: tuple[float, ...]) -> tuple[np.ndarray, ...]:
        """The path's output, with its rate if there is a zero; and its free motions."""
        form, n_rows, size = self.form, len(self.y), self.form.size
        times = np.exp(shape[1:])
        A, b = form.chain(times[: form.n_poles], times[form.n_poles :].sum())
        rates = np.block([[A, b[:, None]], [np.zeros(size + 1)]])
        whole, fraction = divmod(shape[0], 1)
        step, late = linalg.expm(np.multiply.outer([1, 1 - fraction], rates))[:, :-1]
        sampled = step[:, :-1]
        effects = np.array([late[:, -1], step[:, -1] - late[:, -1]])
        past = np.pad(self.u[j], [(int(whole) + 2, 0), (0, 0)])
        x = propagate(
            sampled, np.stack([past[1 : n_rows + 1], past[:n_rows]], 2) @ effects
        )
        forced = x[..., -1:]
        if form.zero:
            rate = x @ A[-1] + b[-1] * past[1 + (fraction == 0) :][:n_rows]
            forced = np.stack([x[..., -1], rate], axis=2)
        if self.at_rest:
            return forced, np.zeros((n_rows, 0))
        impulse = np.zeros((n_rows, size))
        impulse[0, -1] = 1.0
        return forced, propagate(sampled.T, impulse)[:, : form.n_poles]

    def _candidates(
        self, j: int, shapes: np.ndarray, others: list[int]
    ) -> Iterator[np.ndarray]:
        """For each family of lags, the size and whole delay that explain the most."""
        n_rows, n_records = self.y.shape
        lags = np.arange(int(self.lower[j, 0]), int(self.upper[j, 0]) + 1)
        lags = np.unique(np.minimum(lags, n_rows - 1))
        n_fft = fft.next_fast_len(n_rows + lags[-1], real=True)
        columns, own = self._columns(shapes, others)
        apart = np.einsum("tk,rs->trsk", own, np.eye(n_records))
        known = np.concatenate([columns, apart.reshape(n_rows, n_records, -1)], axis=2)
        known = (known * self.seen[..., None]).reshape(n_rows * n_records, -1)
        basis = linalg.orth(known / (np.linalg.norm(known, axis=0) + 1e-300), 1e-8)
        target = self.y.ravel() - basis @ (basis.T @ self.y.ravel())
        fixed = np.column_stack([target, basis]).reshape(n_rows, n_records, -1)
        fixed, seen = (
            fft.rfft(s, n_fft, axis=0) for s in (fixed, self.seen[..., None])
        )

        def correlate(spectra: np.ndarray, signals: np.ndarray) -> np.ndarray:
            product = spectra.mT @ fft.rfft(signals, n_fft, axis=0).conj()
            return fft.irfft(product, n_fft, axis=0)[lags]

        def explained(shape: np.ndarray) -> tuple[float, np.ndarray]:
            forced = self._response(j, (0.0, *shape[1:]))[0]
            across, width = correlate(fixed, forced), forced.shape[2]
            products = (forced[..., None] * forced[..., None, :]).reshape(
                *self.y.shape, -1
            )
            gram = correlate(seen, products).reshape(-1, width, width)
            ridge = np.diag(1e-10 * np.abs(gram).max(axis=0).diagonal() + 1e-300)
            gram += ridge - across[:, 1:].mT @ across[:, 1:]
            gains = (across[:, :1] @ np.linalg.solve(gram, across[:, :1].mT)).ravel()
            left = np.maximum(1 - gains / (target @ target + 1e-300), 1e-12)
            nats = -self.seen.sum() * np.log(left) / 2 - delay_toll(lags)
            return nats.max(), np.append(lags[nats.argmax()], shape[1:])

        families = [*self._families(n_rows)]
        for family in families:
            clipped = np.unique(np.clip(family, self.lower[j], self.upper[j]), axis=0)
            best = max(map(explained, clipped), key=lambda result: result[0])[1]
            # The error has a corner at each whole delay, and may fall on either side.
            for shift in (-0.5, 0.5) if len(families) == 1 else (0.1,):
                yield best + shift * np.eye(len(best))[0]

    def _families(self, n_rows: int) -> Iterator[np.ndarray]:
        form = self.form
        sizes = np.arange(np.log(0.5), np.log(n_rows), 0.4 if form.underdamped else 0.7)
        places = np.arange(form.n_poles)
        if form.underdamped:
            places = np.maximum(places - 1, 0)
        ratios = _RATIOS if places.any() else _RATIOS[:1]
        for ratio, damping in product(ratios, _DAMPINGS if form.underdamped else [1]):
            logs = sizes[:, None] + places * np.log(ratio)
            tail = np.full((len(sizes), int(form.underdamped)), np.log(damping))
            yield np.column_stack([0 * sizes, logs, tail])


def _ridged(gram: np.ndarray) -> np.ndarray:
    eye = np.eye(gram.shape[-1])
    return gram * (1 + 1e-11 * eye) + 1e-200 * eye
