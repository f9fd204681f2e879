"""A rough fit of one output, with the disturbance apart from the plant.

The output is a sum of paths ``B/F u(t - delay)``, a level for each record, and an
autoregression. So no drift, hum or feedback can pass for a response. The score chooses
each path's order and dead time among its neighbours.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, linalg, signal

from sksysid._core.delays import unknown_start
from sksysid._core.linalg import inverse_root
from sksysid._core.records import Record
from sksysid._core.regression import likeliest_change
from sksysid._core.score import delay_penalty, penalty
from sksysid._core.system import NOISE_FLOOR
from sksysid._core.units import fill_gaps
from sksysid._data.rest import must_rest

MOST_POLES = 4  # of a path
_NOISE_LAGS = 30
_TIME_CONSTANTS = (1.5, 5.0, 16.0, 50.0, 160.0)  # that the scan of all delays tries
_DELAY_MOVES = (-16, -8, -4, -2, -1, 0, 1, 2, 4, 8)
_MOST_ROUNDS, _FINALISTS = 6, 3
_SETTLED = 0.1  # nats
# The polynomials (1 - q^-1)^k. Differences keep a slow path's columns apart.
_DIFFERENCES = linalg.invpascal(MOST_POLES + 1, "lower", exact=False) * (
    (-1.0) ** np.arange(MOST_POLES + 1)[:, None]
)


class TransferPath(NamedTuple):
    """The path from one input. One that is absent has no poles."""

    denominator: np.ndarray = np.ones(1)
    delay: int = 0
    direct: bool = False  # whether the input acts in the very sample that it arrives
    weights: np.ndarray = np.zeros(0)  # of the differences that make up the numerator

    @property
    def order(self) -> int:
        return len(self.denominator) - 1

    @property
    def numerator(self) -> np.ndarray:
        """In rising powers of the delay, and after the dead time."""
        taps = self.weights @ _DIFFERENCES[: len(self.weights)]
        return np.append([] if self.direct else [0.0], taps)

    @property
    def shape(self) -> tuple[int, int, bool]:
        return self.order, self.delay, self.direct


class _Trial(NamedTuple):
    score: float
    paths: list[TransferPath]


class ApartFit:
    """The records have one output, and signals of unit size."""

    def __init__(
        self, records: list[Record], at_rest: bool, directs: tuple[bool, ...]
    ) -> None:
        """``directs`` has the choices of feedthrough that are open."""
        self.records, self.directs = records, directs
        self.at_rest = at_rest or must_rest(records)
        self.n_lags = min(_NOISE_LAGS, max(map(len, records)) // 15)
        # A record at rest gets rows of that rest, so that the whitening loses none.
        self.lead = self.n_lags if self.at_rest else 0
        shape = len(records), self.lead + max(map(len, records))
        self.u = np.zeros((records[0].u.shape[1], *shape))
        self.y, self.is_seen = np.zeros(shape), np.zeros(shape, bool)
        for k, (u, y) in enumerate(records):
            rows = slice(self.lead, self.lead + len(y))
            self.u[:, k, rows], self.is_seen[k, rows] = (u - u[0]).T, ~np.isnan(y[:, 0])
            fill_gaps(y := y.copy(), np.zeros(1))
            self.y[k, rows], self.y[k, : self.lead] = y[:, 0], y[:3].mean()
        self.paths = [TransferPath()] * len(self.u)
        self._whiten(np.ones(1))

    def search(self, longest: int, thorough: bool = True) -> list[TransferPath]:
        """Return the best paths found, with dead times of at most ``longest``."""
        for _ in range(2):
            for j in range(len(self.paths)):
                self._improve(j, self._scanned(j, longest))
            self._renew()
        for count in range(_MOST_ROUNDS if thorough else 0):
            before = [path.shape for path in self.paths]
            for j, path in enumerate(self.paths):
                rivals = [*self._neighbours(path, longest)]
                if count == 1 or not path.order:  # now that the others are better known
                    rivals += self._scanned(j, longest)
                self._improve(j, rivals)
            self._renew()
            if count and before == [path.shape for path in self.paths]:
                break
        return self.paths

    def resume(self, paths: list[TransferPath]) -> list[TransferPath]:
        """Return these paths as they fit best, with their orders and delays held."""
        self.paths = paths
        for _ in range(3):
            self._whiten(self.whitener)
            self._renew()
        return self.paths

    def residuals(self) -> list[np.ndarray]:
        """Return what the paths and their first states leave of each record."""
        left = self.y - sum(map(self._response, self.paths, self.u))
        found = []
        for own, record in zip(left, self.records):
            own = own[self.lead : self.lead + len(record)][
                min(self.skipped, len(record) // 2) :
            ]
            motions = np.transpose([np.ones(len(own)), *self._motions(len(own))])
            white = signal.lfilter(self.whitener, 1, np.c_[motions, own], axis=0)
            white = white[min(len(self.whitener), len(own) // 2) - 1 :]
            weights = np.linalg.lstsq(white[:, :-1], white[:, -1], 1e-6)[0]
            found.append(own - motions[:, 1:] @ weights[1:])
        return found

    def _renew(self) -> None:
        """Fit all paths together, and then the disturbance to what they leave."""
        self.paths = self._descend(
            self.paths, range(len(self.paths)), self._nuisance, 12
        ).paths
        lefts = self.residuals()
        centred = [left - left.mean() for left in lefts]
        whitener = _autoregression(centred, self.n_lags)
        for y, seen, left, record in zip(self.y, self.is_seen, centred, self.records):
            rows = slice(self.lead + len(record) - len(left), self.lead + len(record))
            if len(holes := np.flatnonzero(~seen[rows])):
                errors = np.convolve(left, whitener)[: len(left)]
                y[rows] += likeliest_change(whitener, errors, holes)
        self._whiten(whitener)

    def _whiten(self, whitener: np.ndarray) -> None:
        """Fix the rows and the filter, under which all scores compare."""
        self.whitener, delays = whitener, np.array([p.delay for p in self.paths])
        self.skipped = (
            0
            if self.at_rest
            else unknown_start(self.records, delays + 2 * (delays > 0))
        )
        self.counted = self.is_seen.copy()
        firsts = [
            min(self.skipped + len(whitener) - 1, len(r) // 2) for r in self.records
        ]
        for counted, first in zip(self.counted, firsts):
            counted[: self.lead if self.at_rest else first] = False
        self.rows = np.flatnonzero(self.counted)
        self.white_u = signal.lfilter(whitener, 1, self.u)
        self.white_y = signal.lfilter(whitener, 1, self.y).ravel()[self.rows]
        columns = []
        for k, first in enumerate(firsts):
            for own in np.ones(n := self.y.shape[1] - first), *self._motions(n):
                columns.append(np.zeros(self.y.shape))
                columns[-1][k, first:] = own
        self._nuisance = _orthonormal(
            np.reshape(columns, (len(columns), -1))[:, self.rows]
        )

    def _motions(self, n_rows: int) -> Iterator[np.ndarray]:
        """Yield the ways in which the paths can settle by themselves."""
        for path in self.paths if not self.at_rest else ():
            for pole in np.roots(path.denominator).astype(complex):
                decay = pole ** np.arange(n_rows)
                yield decay.real + decay.imag

    def _response(self, path: TransferPath, u: np.ndarray) -> np.ndarray:
        return _late(signal.lfilter(path.numerator, path.denominator, u), path.delay)

    def _differences(self, x: np.ndarray, lag: int, count: int) -> list[np.ndarray]:
        """Return the counted rows of a delayed signal, and of its differences."""
        x, found = _late(x, lag), []
        for k in range(count):
            if k:
                x[:, 1:] -= x[:, :-1]
            found.append(x.ravel()[self.rows])
        return found

    def _columns(self, path: TransferPath, j: int) -> list[np.ndarray]:
        filtered = signal.lfilter([1.0], path.denominator, self.white_u[j])
        lag, count = path.delay + (not path.direct), path.order + path.direct
        return self._differences(filtered, lag, count)

    def _slopes(self, path: TransferPath, j: int) -> list[np.ndarray]:
        """Return how the response falls as differences are added to the denominator."""
        once = signal.lfilter(path.numerator, path.denominator, self.white_u[j])
        twice = signal.lfilter([1.0], path.denominator, once)
        return self._differences(twice, path.delay + 1, path.order)

    def _solved(
        self, columns: list[np.ndarray], nuisance: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """Return the least-squares weights, and the negative log-likelihood."""
        table = np.array([*columns, self.white_y])
        table -= table @ nuisance.T @ nuisance
        gram = table @ table.T
        scale = np.sqrt(np.diag(gram)[:-1]) + 1e-100
        unit = gram[:-1, :-1] / scale / scale[:, None] + 1e-11 * np.eye(len(scale))
        weights = np.linalg.solve(unit, gram[:-1, -1] / scale) / scale
        errors = table[-1] - weights @ table[:-1]
        n_rows = len(self.rows)
        return weights, n_rows * np.log(errors @ errors / n_rows + NOISE_FLOOR) / 2

    def _descend(
        self,
        paths: list[TransferPath],
        inputs: Iterable[int],
        nuisance: np.ndarray,
        n_steps: int,
    ) -> _Trial:
        """Take Gauss-Newton steps in the denominators, solving for the numerators."""
        inputs = [*inputs]

        def solved(paths: list[TransferPath]) -> tuple[float, list[TransferPath], list]:
            parts = [self._columns(path, j) for path, j in zip(paths, inputs)]
            weights, loss = self._solved(columns := sum(parts, []), nuisance)
            split = np.split(weights, np.cumsum([*map(len, parts)]))
            return loss, [p._replace(weights=w) for p, w in zip(paths, split)], columns

        loss, paths, columns = solved(paths)
        for _ in range(n_steps if columns else 0):
            slopes = sum((self._slopes(path, j) for path, j in zip(paths, inputs)), [])
            step, promised = self._solved(slopes + columns, nuisance)
            if not loss - promised > _SETTLED:
                break
            moves = np.split(-step, np.cumsum([path.order for path in paths]))
            for share in 1.0, 0.3, 0.1, 0.02:
                trial = [_moved(path, share * move) for path, move in zip(paths, moves)]
                if (found := solved(trial))[0] < loss:
                    break
            else:
                break
            loss, paths, columns = found
        present = [path for path in paths if path.order]
        n_direct = sum(path.direct for path in present)
        n_parameters = 2 * sum(path.order for path in present) + n_direct
        delays = [path.delay for path in present]
        cost = penalty(len(self.rows), n_parameters, len(present) + n_direct, delays)
        return _Trial(loss + cost if np.isfinite(loss) else np.inf, paths)

    def _others(self, j: int) -> np.ndarray:
        """Return all that may change with one path: the others too, to first order."""
        others = [
            (path, k) for k, path in enumerate(self.paths) if k != j and path.order
        ]
        columns = [
            c for own in others for c in self._columns(*own) + self._slopes(*own)
        ]
        return _orthonormal(np.vstack([self._nuisance, *columns]))

    def _improve(self, j: int, rivals: Iterable[TransferPath]) -> None:
        """Replace one path by the best of its rivals, if that is better."""
        others = self._others(j)

        def tried(paths: Iterable[TransferPath], n_steps: int) -> list[_Trial]:
            trials = (self._descend([path], [j], others, n_steps) for path in paths)
            return sorted(trials, key=lambda trial: trial.score)

        finalists = [trial.paths[0] for trial in tried(rivals, 2)[:_FINALISTS]]
        best = tried([self.paths[j], TransferPath(), *finalists], 12)[0]
        self.paths = [*self.paths[:j], *best.paths, *self.paths[j + 1 :]]
        self.paths = self._descend(
            self.paths, range(len(self.u)), self._nuisance, 2
        ).paths

    def _scanned(self, j: int, longest: int) -> list[TransferPath]:
        """Return pairs of lags of every size, each with the delay that suits it."""
        others, errors = self._others(j), np.zeros(self.y.size)
        errors[self.rows] = self.white_y - self.white_y @ others.T @ others
        n_rows, delays = len(self.rows), np.arange(min(longest + 1, self.y.shape[1]))
        n_fft = fft.next_fast_len(self.y.shape[1] + longest, real=True)

        def spectrum(x: np.ndarray) -> np.ndarray:
            return fft.rfft(x, n_fft)

        def by_delay(first: np.ndarray, second: np.ndarray) -> np.ndarray:
            summed = np.sum(first * spectrum(second).conj(), axis=-2)
            return np.moveaxis(fft.irfft(summed, n_fft)[..., delays], -1, 0)

        of_errors, of_rows = (
            spectrum(errors.reshape(self.y.shape)),
            spectrum(self.counted),
        )
        found = []
        for size in _TIME_CONSTANTS:
            lags = np.poly(np.exp(-np.array([1, 3]) / size))
            slow = _late(signal.lfilter([lags.sum()], lags, self.white_u[j]), 1)
            pair = np.array([slow, size * np.diff(slow, prepend=0.0)])
            along, sums = by_delay(of_errors, pair), by_delay(of_rows, pair)
            grams = by_delay(of_rows, pair[:, None] * pair)
            grams += (
                1e-9 * n_rows * np.eye(2) - sums[:, None] * sums[..., None] / n_rows
            )
            weights = np.linalg.solve(grams, along[..., None])[..., 0]
            left = 1 - np.sum(weights * along, axis=1) / (errors @ errors + 1e-300)
            scores = n_rows * np.log(left.clip(1e-12)) / 2 + delay_penalty(
                n_rows, delays
            )
            for delay in {0, int(scores.argmin())}:
                found.append(TransferPath(lags, delay, self.directs[0]))
        return found

    def _neighbours(self, path: TransferPath, longest: int) -> Iterator[TransferPath]:
        """Yield the paths with a pole more or less, another delay or feedthrough."""
        if not path.order:
            return
        poles = np.roots(path.denominator)
        slowest = np.clip(np.abs(poles).max(), 0.3, 0.9999)
        shapes = [poles]
        if path.order > 1:
            fewer = poles[np.argsort(np.abs(poles))[1:]]
            shapes.append(fewer if np.isclose(fewer.sum().imag, 0) else np.abs(fewer))
        if path.order < MOST_POLES:
            shapes += [np.append(poles, slowest**power) for power in (4, 0.3)]
        delays = {0, *np.clip(path.delay + np.array(_DELAY_MOVES), 0, longest).tolist()}
        for denominator in (np.poly(own).real for own in shapes):
            for delay in sorted(delays):
                yield TransferPath(denominator, delay, path.direct)
            for direct in set(self.directs) - {path.direct}:
                for delay in {
                    0,
                    path.delay,
                    np.clip(path.delay + 2 * direct - 1, 0, longest),
                }:
                    yield TransferPath(denominator, int(delay), direct)


def _late(x: np.ndarray, lag: int) -> np.ndarray:
    found = np.zeros(x.shape)
    found[..., lag:] = x[..., : max(x.shape[-1] - lag, 0)]
    return found


def _moved(path: TransferPath, move: np.ndarray) -> TransferPath:
    """Return the path after a step, with any unstable pole mirrored."""
    change = move @ _DIFFERENCES[: path.order, : path.order]
    denominator = path.denominator + np.append(0.0, change)
    poles = np.roots(denominator)
    if (radii := np.abs(poles)).max(initial=0) >= 1:
        denominator = np.poly(poles / np.maximum(radii, 1) ** 2).real
    return path._replace(denominator=denominator)


def _orthonormal(rows: np.ndarray) -> np.ndarray:
    """Return orthonormal rows that span these."""
    for _ in range(2):  # the second round wins back what the Gram matrix loses
        rows = inverse_root(rows @ rows.T, 1e-12)[0].T @ rows
    return rows


def _autoregression(signals: list[np.ndarray], most: int) -> np.ndarray:
    """Return the filter that whitens the signals, of the order that scores best."""
    runs = [sliding_window_view(own, most + 1) for own in signals if len(own) > most]
    table = np.roll(np.vstack([np.zeros((0, most + 1)), *runs])[:, ::-1], -1, axis=1)
    if len(table) <= 4 * most:
        return np.ones(1)
    gram = table.T @ table + len(table) * NOISE_FLOOR * np.eye(most + 1)
    root = np.linalg.cholesky(gram + 1e-13 * np.diag(np.diag(gram)))
    left = np.cumsum(root[-1, ::-1] ** 2)[::-1]
    scores = len(table) * np.log(left) / 2 + penalty(len(table), np.arange(most + 1))
    order = int(scores.argmin())
    return np.append(1.0, -np.linalg.solve(root[:order, :order].T, root[-1, :order]))
