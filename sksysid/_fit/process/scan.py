"""Starts for one path: every whole delay at once, for a grid of lags."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import fft

from sksysid._core.linalg import inverse_root
from sksysid._fit.process.lag_chain import DAMPING, DELAY, LAGS, ZERO, Form
from sksysid._fit.process.paths import PathData, Paths

_RATIOS = 0.6, 0.15  # of each lag to the one before it
_DAMPINGS = 0.1, 0.35, 0.8
_LEADS = 0.0, -1.0, 2.0  # of a zero, in the slowest lag
_KEPT = 3
_ECHO = 0.8  # of the best delay's nats, that an earlier one needs to be tried too


class Guess(NamedTuple):
    nats: float  # that it gains, less the penalty of its dead time
    form: Form
    row: np.ndarray


class Scan:
    """It judges a further path by what it explains of a candidate's one-step errors."""

    def __init__(self, data: PathData, paths: Paths) -> None:
        self.data = data
        errors = data.errors(paths)
        point = errors.at(paths.theta)
        self.n_values, self.parts = errors.n_values, point.parts
        self.squares = point.variance * self.n_values
        self.n_fft = fft.next_fast_len(2 * max(map(len, data.records)), real=True)
        # The other paths' gains and the offsets follow, so their part is left out.
        root = inverse_root(point.gram[:-1, :-1])[0].T
        self.n_shared, self.spectra = 1 + len(root), []
        mixes = np.vstack([point.mix, np.pad(root, [(0, 0), (0, 1)])])
        for part in self.parts:
            rows = np.vstack([part.white(mixes), part.basis])
            self.spectra.append(fft.rfft(part.whiten.transposed(rows), self.n_fft))

    def best(self, j: int, form: Form) -> list[Guess]:
        """Return the best path of each of the best families."""
        lower, upper = self.data.lower[j], self.data.upper[j]
        longest, least = (
            max(map(len, self.data.records)),
            self.data.least_delay(j, form),
        )
        least = np.ceil(least) if form.is_direct else least
        delays = np.arange(int(least), int(max(least, upper[DELAY])) + 1)
        delays, found = delays.clip(0, longest - 1), []
        for family in _families(form, longest, len(lower)):
            family = np.unique(np.clip(family, lower, upper), axis=0)
            nats = self._nats(j, form, family, delays) - self.data.delay_penalty(delays)
            for k in _peaks(nats.max(axis=0)):
                row = family[nats[:, k].argmax()].copy()
                # The errors have a corner at each whole delay, so a start avoids those.
                # But just past it, a direct term comes a sample later.
                row[DELAY] = delays[k] + (0.0 if form.is_direct else 0.1)
                found.append(Guess(float(nats[:, k].max()), form, row))
        return sorted(found, key=lambda own: -own.nats)[:_KEPT]

    def at_once(self, j: int, form: Form) -> Guess:
        """Return a direct form as a plain gain that acts at once, as no lag does."""
        row, none = np.zeros(self.data.lower.shape[1]), np.zeros(1, int)
        row[ZERO] = np.sqrt(max(map(len, self.data.records)))
        row[LAGS:] = np.log(row[ZERO])
        nats = self._nats(j, form, row[None], none) - self.data.delay_penalty(none)
        return Guess(nats.item(), form, row)

    def _nats(
        self, j: int, form: Form, family: np.ndarray, delays: np.ndarray
    ) -> np.ndarray:
        undelayed = family.copy()
        shared, energy, own = np.zeros(1), np.zeros(1), np.zeros(1)
        undelayed[:, DELAY] = 0.0
        for moves, part, spectra in zip(self.data.moves, self.parts, self.spectra):
            responses = np.array([form.respond(row, moves[j]) for row in undelayed])
            products = spectra[:, None] * fft.rfft(responses, self.n_fft).conj()
            along = fft.irfft(products, self.n_fft)[..., delays]
            shared = shared + along[: self.n_shared]
            own = own + np.sum(along[self.n_shared :] ** 2, axis=0)
            # A delay pushes the last rows out of the record.
            sums = np.pad(
                np.cumsum(part.whiten(responses) ** 2, axis=1), [(0, 0), (1, 0)]
            )
            energy = energy + sums[:, np.maximum(sums.shape[1] - 1 - delays, 0)]
        fresh = np.maximum(
            energy - own - np.sum(shared[1:] ** 2, axis=0), 1e-9 * energy
        )
        share = shared[0] ** 2 / (fresh + 1e-300) / self.squares
        # Across gaps the energy is rough, and a share of over 1 shows where.
        left = np.where(share > 1.001, 1.0, np.maximum(1 - share, 1e-12))
        return -self.n_values * np.log(left) / 2


def _peaks(nats: np.ndarray) -> list[int]:
    """Return the best delay, and any earlier one that a periodic input makes alike."""
    best = int(nats.argmax())
    is_high = nats > _ECHO * nats[best]
    first = int(is_high.argmax())
    if nats[best] <= 0 or is_high[first:best].all():
        return [best]
    end = first + int(is_high[first:].argmin())
    return [best, first + int(nats[first:end].argmax())]


def _families(form: Form, n_rows: int, width: int) -> Iterator[np.ndarray]:
    """Yield rows whose paths have one shape, and every size."""
    sizes = np.arange(np.log(0.5), np.log(n_rows), 0.4 if form.underdamped else 0.8)
    places = np.maximum(np.arange(width - LAGS) - form.underdamped, 0)
    has_ratio = places[: form.n_poles].any()
    for ratio, damping, lead in product(
        _RATIOS if has_ratio else _RATIOS[:1],
        _DAMPINGS if form.underdamped else [1.0],
        _LEADS if form.zero else _LEADS[:1],
    ):
        family = np.zeros((len(sizes) if form.n_poles or lead else 1, width))
        family[:, ZERO] = lead * np.exp(sizes[: len(family)])
        family[:, DAMPING] = np.log(damping)
        family[:, LAGS:] = sizes[: len(family), None] + places * np.log(ratio)
        yield family
