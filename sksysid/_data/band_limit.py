"""Filtered outputs: what their spectra say of the filter, and how it is undone.

A sensor's noise is white, so a filter shows as a plateau that rolls off. Each spectrum
is fitted as ``(noise + falling signal) * filter's power + floor``.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal, sparse
from scipy.sparse.linalg import spsolve

from sksysid._core.output_filter import Filters, OutputFilter
from sksysid._core.records import Record
from sksysid._core.thresholds import FILTER_DEPTH, FILTER_NATS
from sksysid._data.screening.finds import runs_of

_FEWEST_ROWS, _MOST_ROWS, _LONGEST_SEGMENT = 128, 8192, 1024
_N_BANDS, _N_UPDATES = 40, 25
_SLOPES = np.array([0, 2, 4, 8])  # powers of the frequency; the first is the noise's
_CUTOFFS = np.geomspace(0.02, 3.0, 28)  # tangents of half the angle
_ORDERS = {False: range(1, 9), True: range(1, 5)}  # for one pass, and for both ways
# The floor over the noise. Below, the solve loses its digits. Above, the output itself
# would be undone only in part.
_LEAST_FLOOR, _MOST_FLOOR = 1e-10, 0.02
_UNKNOWN = 1e3  # the deviation of a missing value, in those of the noise


class _Fits(NamedTuple):
    """With an entry for each filter that was tried."""

    loss: np.ndarray
    noise: np.ndarray
    floor: np.ndarray
    has_plateau: np.ndarray


class Spectrum:
    """That of one output in some bands, with the leakage of its taper."""

    def __init__(self, y: np.ndarray) -> None:
        changes = np.diff(y)
        length = min(max(len(changes) // 2, 1), _LONGEST_SEGMENT)
        taper, size = np.kaiser(length, 16), 2 * length
        taper /= np.linalg.norm(taper)
        parts = np.lib.stride_tricks.sliding_window_view(changes, length)
        parts = parts[:: max(length // 8, 1)] - changes.mean()
        power = np.mean(np.abs(np.fft.rfft(taper * parts, size)) ** 2, axis=0)
        places = np.arange(length + 1)
        edges = np.unique(np.linspace(0.1, 1, _N_BANDS + 1) ** 2 * (length + 1) // 1)
        edges = edges[edges >= min(12, length // 2)].astype(int)  # clear of the mean
        members = (places >= edges[:-1, None]) & (places < edges[1:, None])
        means = members / members.sum(axis=1, keepdims=True)
        spread = np.abs(np.fft.fft(taper, size)) ** 2 / size
        mirrored = spread[places[:, None] - places] + spread[
            (places[:, None] + places) % size
        ] * (places % length > 0)
        self.angles = np.pi * places[1:] / length
        rises = 2 * np.sin(self.angles / 2)
        # From a spectrum at those angles to the bands of its changes.
        self.bands = (means @ mirrored)[:, 1:] * rises**2
        self.shapes = (2 / rises) ** _SLOPES[:, None]
        self.power = means @ power + 1e-300
        self.counts = np.diff(edges) * len(changes) / size / 2 + 0.3

    def fits(self, powers: np.ndarray) -> _Fits:
        """Fit the levels under each row of a filter's ``powers``."""
        parts = (powers[:, None] * self.shapes) @ self.bands.T
        after = np.broadcast_to(self.bands.sum(axis=1), parts[:, :1].shape)
        parts = np.concatenate([parts, after], axis=1) / self.power
        levels = 1 / parts.max(axis=2, keepdims=True)
        for _ in range(_N_UPDATES):
            shares = levels * parts
            total = shares.sum(axis=1, keepdims=True)
            shares /= total
            # A signal is no power law, so a band tells less the more of it there is.
            variances = 1 / self.counts + shares[:, 1:-1].sum(1, keepdims=True) ** 2
            errors, weights = np.log(total), shares / variances
            step = np.vecdot(weights, errors) / (weights.sum(axis=2) + 1e-300)
            levels *= np.exp(-np.clip(step, -2, 2))[..., None]
        loss = np.sum(errors**2 / variances + np.log(variances), axis=(1, 2)) / 2
        noise, floor = levels[:, :-1, 0].sum(axis=1), levels[:, -1, 0]
        passes = (powers @ self.bands.T) > after[:, 0] / FILTER_DEPTH**2
        has_plateau = np.any(passes & (shares[:, 0] > 1 / 2), axis=1)
        return _Fits(loss, noise, floor, has_plateau & (noise > FILTER_DEPTH * floor))

    def falls(self) -> bool:
        """Whether it falls more steeply anywhere than a plant's own would."""
        level = self.power / self.bands.sum(axis=1)
        return bool(np.max(level[len(level) // 8 :]) > FILTER_DEPTH / 10 * level[-1])


def spectrum_of(outputs: list[np.ndarray], may_bridge: bool = False) -> Spectrum | None:
    """Return that of the longest stretch with no gap, among one output's records."""
    spans = [y[a:b] for y in outputs for a, b in runs_of(~np.isnan(y))]
    y = max(spans, key=len, default=np.empty(0))
    if len(y) < _FEWEST_ROWS:
        if not may_bridge:
            return None
        y = _bridged(max(outputs, key=lambda own: np.isfinite(own).sum()))
    return Spectrum(y[-_MOST_ROWS:])


def with_levels(known: OutputFilter, outputs: list[np.ndarray]) -> OutputFilter:
    """Return the filter with the noises that the records of its output show."""
    spectrum = spectrum_of(outputs, may_bridge=True)
    assert spectrum is not None
    fit = spectrum.fits(known.power(spectrum.angles)[None])
    noise, floor = float(fit.noise[0]), float(fit.floor[0])
    return known._replace(noise=noise, floor=max(floor, _LEAST_FLOOR * noise))


def stretched(known: OutputFilter, factor: float) -> OutputFilter:
    """Return a Butterworth filter at another cutoff, that logs the same fast noise."""
    n, signs = known.order, (-1.0) ** np.arange(len(known.a))
    cutoff = abs(known.a.sum() / (known.a @ signs)) ** (1 / n)
    b, a = _butterworth(n, cutoff * factor)
    noise = known.noise / factor ** (2 * n * (1 + known.both_ways))
    return known._replace(b=b, a=a, noise=noise)


def _butterworth(order: int, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
    return signal.butter(order, 2 / np.pi * np.arctan(cutoff))


def likely_filters(outputs: list[np.ndarray]) -> Iterator[Filters]:
    """Yield the Butterworth filters that fit best: causal, and then run both ways.

    Outputs share a filter where they can, as one whose signal hides its noise tells
    little of its own.
    """
    spectra = [
        spectrum_of([y[:, i] for y in outputs]) for i in range(len(outputs[0].T))
    ]
    falling = {i: own for i, own in enumerate(spectra) if own and own.falls()}
    plain = {i: s.fits(np.ones((1, len(s.angles)))).loss[0] for i, s in falling.items()}
    # Even a perfect fit would gain too little on the others.
    falling = {
        i: own
        for i, own in falling.items()
        if plain[i] + np.log(own.counts).sum() / 2 > FILTER_NATS
    }
    for both_ways in (False, True) if falling else ():
        found: Filters = [None] * len(spectra)
        grid = [(order, cutoff) for order in _ORDERS[both_ways] for cutoff in _CUTOFFS]
        left = _fits_of(falling, grid, both_ways)
        left = {i: f for i, f in left.items() if f.loss.min() < plain[i] - FILTER_NATS}
        while left:
            best = sum(f.loss for f in left.values()).argmin()  # type: ignore[union-attr]
            regrets = {i: f.loss[best] - f.loss.min() for i, f in left.items()}
            limit = max(min(regrets.values()), 2 * FILTER_NATS)
            group = {i: falling[i] for i in left if regrets[i] <= limit}
            shared = _refined(group, *grid[best], both_ways)
            for i in group:
                found[i] = shared
                del left[i]
        if any(found):
            yield found


def _fits_of(
    spectra: dict[int, Spectrum], grid: list[tuple[int, float]], both_ways: bool
) -> dict[int, _Fits]:
    orders, cutoffs = np.array(grid).T[..., None]
    ratios = {i: np.tan(own.angles / 2) / cutoffs for i, own in spectra.items()}
    return {
        i: own.fits(
            (1 + np.minimum(ratios[i], 1e6) ** (2 * orders)) ** (-1 - both_ways)
        )
        for i, own in spectra.items()
    }


def _refined(
    spectra: dict[int, Spectrum], order: int, cutoff: float, both_ways: bool
) -> OutputFilter | None:
    """Return the best filter near this one, if any output has a plateau under it."""
    orders = [own for own in _ORDERS[both_ways] if abs(own - order) <= 1]
    grid = [(n, cutoff * own) for n in orders for own in np.geomspace(0.7, 1.4, 21)]
    fits = _fits_of(spectra, grid, both_ways).values()
    best = np.sum([fit.loss for fit in fits], axis=0).argmin()
    if not any(fit.has_plateau[best] for fit in fits):
        return None
    return OutputFilter(*_butterworth(*grid[best]), both_ways)


def unfiltered(record: Record, guess: np.ndarray | None, filters: Filters) -> Record:
    """Return the record with each output `undone`. A guess may lack the first rows."""
    y = record.y.copy()
    if guess is not None:
        guess = np.vstack([y[: len(y) - len(guess)], guess])
        guess = guess if np.isfinite(guess[-1]).all() else None
    for i, own in enumerate(filters):
        if own:
            seed = abs(record.label) * len(filters) + i
            y[:, i] = undone(y[:, i], own, None if guess is None else guess[:, i], seed)
    return replace(record, y=y)


def undone(
    y: np.ndarray, known: OutputFilter, guess: np.ndarray | None, seed: int
) -> np.ndarray:
    """Return the output as it was ahead of the filter, with white noise.

    Frequencies that the filter sank under the floor are lost. They are filled from the
    ``guess``, and with fresh noise, or else a fit would take the rest for signal.
    """
    is_known, n_rows = ~np.isnan(y), len(y)
    b, a = known.b, known.a
    if known.both_ways:
        b, a = np.convolve(b, b[::-1]), np.convolve(a, a[::-1])
    if n_rows <= len(a) or not is_known.any():
        return np.full(n_rows, np.nan)
    guess = _bridged(y) / (b.sum() / a.sum()) if guess is None else _bridged(guess)
    left = _bridged(y - known.applied(guess))
    y, guess = known.applied(guess) + left, guess + left / (b.sum() / a.sum())
    # The least change of the guess, and of the log, that meets the filter's equations.
    shape, places = (n_rows - len(a) + 1, n_rows), range(len(a))
    B, A = (sparse.diags_array(c[::-1], offsets=places, shape=shape) for c in (b, a))
    slack = np.where(is_known, np.sqrt(_floor_share(known)), _UNKNOWN)
    both = sparse.hstack([B, A @ sparse.diags_array(slack)])
    weight = np.sqrt(_floor_share(known)) * abs(a.sum()) * sparse.eye_array(2 * n_rows)
    system = sparse.block_array([[weight, both.T], [both, None]], format="csc")
    change = spsolve(system, np.r_[np.zeros(2 * n_rows), A @ y - B @ guess])[:n_rows]
    passed = _passed_noise(known, np.fft.rfftfreq(n_rows, 1 / (2 * np.pi)))
    white = np.fft.rfft(np.random.default_rng(seed).standard_normal(n_rows))
    fill = np.fft.irfft(white * np.sqrt(np.abs(white_noise(known) - passed)), n_rows)
    return np.where(is_known, guess + change + fill, np.nan)


def white_noise(known: OutputFilter) -> float:
    """Return the variance of the noise of an output that is `undone`."""
    return max(known.noise, _passed_noise(known, _EVERY_ANGLE).max())


def log_density_change(known: OutputFilter) -> float:
    """Return what a row's log-density gains, from the output `undone` to its log."""
    logged = known.power(_EVERY_ANGLE) * known.noise + known.floor
    return float(np.mean(np.log(white_noise(known) / logged)) / 2)


_EVERY_ANGLE = np.pi * (np.arange(2000) + 0.5) / 2000


def _floor_share(known: OutputFilter) -> float:
    gain = known.power(np.zeros(1))[0]
    share = known.floor / (known.noise * gain + 1e-300)
    return gain * min(share, _MOST_FLOOR)


def _passed_noise(known: OutputFilter, angles: np.ndarray) -> np.ndarray:
    power = known.power(angles)
    inverse = power / (power + _floor_share(known)) ** 2
    return inverse * (power * known.noise + known.floor)


def _bridged(y: np.ndarray) -> np.ndarray:
    rows = np.flatnonzero(~np.isnan(y))
    return np.interp(np.arange(len(y)), rows, y[rows])
