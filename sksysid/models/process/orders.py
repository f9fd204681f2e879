"""The equation of one output of a `PolynomialModel`, and the likelihood that it has."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import signal

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.equations import Params
from sksysid._backend.criteria.output_errors import NO_PLACES, OutputErrors, Term
from sksysid._backend.criteria.whitening import WHITE, Colour, autocovariance
from sksysid._data.rest import must_rest
from sksysid.models.process.outputwise import offset_term, output_record


class Orders(NamedTuple):
    """The vector holds ``A``, ``C``, ``D``, the constant, each ``B`` and ``F``."""

    na: int
    nc: int
    nd: int
    nb: np.ndarray  # these have an entry for each input
    nf: np.ndarray
    nk: np.ndarray

    @property
    def places(self) -> list[np.ndarray]:
        sizes = [self.na, self.nc, self.nd, 1, *self.nb, *self.nf]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    @property
    def size(self) -> int:
        return self.na + self.nc + self.nd + 1 + int(self.nb.sum() + self.nf.sum())

    @property
    def first(self) -> int:
        """The first row that reads no sample from before the record."""
        lags = np.where(self.nb > 0, self.nk + self.nb - 1, 0)
        return max(self.na, int(lags.max(initial=0))) + self.nd

    def named(self, theta: np.ndarray) -> Params:
        a, c, d, _, *pairs = self.places
        B = np.zeros((len(self.nb), self.nb.max(initial=0)))
        F = np.eye(1, 1 + self.nf.max(initial=0)).repeat(len(B), axis=0)
        for j, (b, f) in enumerate(zip(pairs, pairs[len(B) :])):
            B[j, : len(b)], F[j, 1 : 1 + len(f)] = theta[b], theta[f]
        A, C, D = (monic(theta[own]) for own in (a, c, d))
        return {"A": A, "B": B, "C": C, "D": D, "F": F}

    def colour(self, values: np.ndarray) -> Colour:
        A, C, D = map(monic, np.split(values, [self.na, self.na + self.nc]))
        return Colour(np.convolve(A, D), D, autocovariance(C))

    def errors(
        self,
        records: list[Record],
        offset: bool | str,
        floor: float,
        simulates: bool = False,
    ) -> OutputErrors:
        """A simulation has ``A`` among the poles of each path, and white errors."""
        a, c, d, constant, *pairs = self.places
        rests, rows = bool(len(self.nb)) and must_rest(records), []
        for record in records:
            plain, terms = output_record(record), []
            for j in np.flatnonzero(self.nb):
                shared = a if simulates else NO_PLACES
                lags = self.nk[j] + np.arange(self.nb[j])
                signals = partial(_responses, record.u[:, j], lags, len(shared), rests)
                terms.append(
                    Term(np.append(shared, pairs[len(self.nb) + j]), pairs[j], signals)
                )
            if offset:
                terms.append(offset_term(plain, constant[0], offset is not True, False))
            rows.append(plain._replace(first=self.first, terms=terms))
        colour = (lambda _: WHITE) if simulates else self.colour
        noise = np.concatenate([c, d] if simulates else [a, c, d])
        wide = np.full(self.size, np.inf)
        return OutputErrors(
            rows, colour, noise, -wide, wide, np.zeros(self.size, bool), floor
        )


def monic(coefficients: np.ndarray) -> np.ndarray:
    return np.append(1.0, coefficients)


def lagged_rows(values: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """Return a row for each lag. Before the record, the signal has its first value."""
    return values[np.maximum(np.arange(len(values)) - lags[:, None], 0)]


def _responses(
    u: np.ndarray, lags: np.ndarray, n_shared: int, rests: bool, shape: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    poles = np.convolve(monic(shape[:n_shared]), monic(shape[n_shared:]))
    none = np.zeros((0, len(u)))
    if not len(shape):
        return lagged_rows(u, lags), none
    if not np.abs(np.roots(poles)).max() < 1 + 1 / len(u):
        raise np.linalg.LinAlgError("the path is not stable")
    if rests:
        return lagged_rows(
            signal.lfilter([1], poles, u - u[0]) + u[0] / poles.sum(), lags
        ), none
    pulses = np.eye(len(shape), len(u))
    driven, *motions = signal.lfilter([1], poles, np.vstack([u, pulses]))
    return lagged_rows(driven, lags), np.array(motions)
