"""Starts for one path: every whole delay at once, for a grid of lags."""

from collections.abc import Iterator
from functools import partial
from itertools import product

import numpy as np
from scipy import fft

from sksysid._backend.core.curvature import inverse_root
from sksysid._backend.core.score import delay_penalty

delay_toll = partial(delay_penalty, 3000)
from sksysid.models.process.lag_chain import DAMPING, DELAY, LAGS, ZERO, Form
from sksysid.models.process.paths import PathData, Paths

_RATIOS = 0.6, 0.15  # of each lag to the one before it
_DAMPINGS = 0.1, 0.35, 0.8
_LEADS = 0.0, -1.0, 2.0  # of a zero, in the slowest lag
_KEPT = 3


class Scan:
    """It judges a further path by what it explains of a candidate's one-step errors."""

    def __init__(self, data: PathData, paths: Paths) -> None:
        self.data, self.forms = data, paths.forms
        errors = data.errors(paths)
        point = errors.at(paths.theta)
        self.n_values, self.parts = errors.n_values, point.parts
        self.squares = (point.variance - errors.floor) * self.n_values + 1e-300
        self.n_fft = fft.next_fast_len(2 * max(map(len, data.records)), real=True)
        # The other paths' gains and the offsets follow, so their part is left out.
        gram = np.sum(
            [part.white[:-1] @ part.white[:-1].T for part in self.parts], axis=0
        )
        root = inverse_root(gram)[0].T
        self.n_shared, self.spectra = 1 + len(root), []
        for part in self.parts:
            rows = np.vstack(
                [point.mix @ part.white, root @ part.white[:-1], part.basis]
            )
            self.spectra.append(fft.rfft(part.whiten.transposed(rows), self.n_fft))

    def best(self, j: int) -> list[tuple[float, np.ndarray]]:
        """Return the nats and the row of the best path in each of the best families."""
        lower, upper = self.data.lower[j], self.data.upper[j]
        longest = max(map(len, self.data.records))
        delays = np.arange(int(lower[DELAY]), int(upper[DELAY]) + 1).clip(
            0, longest - 1
        )
        found = []
        for family in _families(self.forms[j], longest, len(lower)):
            family = np.unique(np.clip(family, lower, upper), axis=0)
            nats = self._nats(j, family, delays) - delay_toll(delays)
            shape, delay = np.unravel_index(nats.argmax(), nats.shape)
            # The errors have a corner at each whole delay, so a start avoids those.
            family[shape, DELAY] = delays[delay] + 0.1
            found.append((float(nats.max()), family[shape]))
        return sorted(found, key=lambda own: -own[0])[:_KEPT]

    def _nats(self, j: int, family: np.ndarray, delays: np.ndarray) -> np.ndarray:
        undelayed = family.copy()
        shared, energy, own = np.zeros(1), np.zeros(1), np.zeros(1)
        undelayed[:, DELAY] = 0.0
        for moves, part, spectra in zip(self.data.moves, self.parts, self.spectra):
            responses = np.array(
                [self.forms[j].respond(row, moves[j]) for row in undelayed]
            )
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
