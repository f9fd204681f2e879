"""Starts for a `PolynomialModel`, and the regularised impulse response."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy import linalg, signal

from sksysid._core.records import Record, stacked
from sksysid._core.regression import regress
from sksysid._fit.process.disturbance import SIZE, choose_disturbance
from sksysid._fit.process.equation import Orders, lagged_rows, monic
from sksysid._fit.process.outputwise import offset_term, output_record
from sksysid._initialize.relocation import lags_near
from sksysid._objectives.errors.one_output import OutputErrors
from sksysid._objectives.errors.whitening import Colour, reflected
from sksysid._optimize.output_steps import roughly

_LONG_ORDER, _REDUCTIONS = 30, 8
MOST_TAPS = 900  # of all inputs together
_SHORTEST_RESPONSE, _ROUNDS = 8, 3
_DECAYS = 5.0, 10.0  # of the logarithm of the taps' prior variance, over their length
_RIDGES = np.logspace(-12, 2, 57)  # relative to the largest power


def polynomial_start(
    orders: Orders, errors_of: Callable[[bool], OutputErrors], record: Record
) -> np.ndarray:
    """Return the best of a few guesses. ``errors_of`` takes whether to simulate."""
    guesses = [_regressed(orders, record.u, output_record(record).y)]
    (a, c, _, _, *pairs), errors = orders.places, errors_of(False)
    if orders.nf.any():
        guesses += _with_lags(guesses[0], pairs[len(orders.nb) :], len(record))
    elif orders.na and orders.nc and not orders.nb.any():
        guesses += _with_lags(guesses[0], [a, c], len(record))
    elif orders.na and orders.nc:  # noise at the output alone makes C equal to A
        start = simulation_start(orders, errors_of(True), orders.switched(guesses[0]))
        guesses.append(lags := orders.switched(start))
        roots = sorted(np.roots(monic(lags[a])), key=abs)[-orders.nc :]
        lags[c[: len(roots)]] = np.poly(roots).real[1:]
    starts = (_with_noise(orders, errors, orders.switched(own)) for own in guesses)
    return _best(errors, starts)


def simulation_start(
    orders: Orders, errors: OutputErrors, theta: np.ndarray
) -> np.ndarray:
    """The ``A`` of a predictor, which ``theta`` has, may simulate poorly."""
    a, n_rows = orders.places[0], max(len(record.y) for record in errors.records)
    lags = _with_lags(orders.switched(theta), [a], n_rows) if orders.na else []
    return _best(errors, [stabilised(orders, theta, a), *map(orders.switched, lags)])


def stabilised(orders: Orders, theta: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return the vector with the roots of one polynomial inside the circle."""
    theta = theta.copy()
    theta[places] = orders.switch(reflected(monic(orders.switch(theta[places])))[1:])
    return theta


def _best(errors: OutputErrors, starts: Iterable[np.ndarray]) -> np.ndarray:
    points = (roughly(errors, theta) for theta in starts)
    return min(points, key=lambda point: point.loss).theta


def _with_lags(
    theta: np.ndarray, polynomials: list[np.ndarray], n_rows: int
) -> list[np.ndarray]:
    """Give these real roots from fast to slow, which a regression cannot see."""
    slowest, found = max(n_rows / 20, 100), []
    for lag in np.geomspace(3, slowest, 3 + (slowest > 100)):
        found.append(theta.copy())
        for own in polynomials:
            found[-1][own] = np.atleast_1d(np.poly(lags_near(lag, len(own))))[1:]
    return found


def _regressed(orders: Orders, u: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the poles of least squares, as coefficients of lags."""
    (a, _, _, _, *pairs), theta = orders.places, np.zeros(orders.size)
    theta[a] = _regression(u, y, orders.na, orders.nk, orders.nb)[0][1:]
    poles = pairs[len(orders.nb) :]
    if orders.nf.any():
        long = max(min(_LONG_ORDER, len(y) // (5 * (1 + u.shape[1]))), 1)
        A, *Bs = _regression(u, y, long, orders.nk, np.where(orders.nb > 0, long, 0))
        for j in np.flatnonzero(orders.nf):
            theta[poles[j]] = _reduced(u[:, j], A, Bs[j], orders.nb[j], orders.nf[j])
    return theta


def _regression(
    u: np.ndarray, y: np.ndarray, na: int, nk: np.ndarray, nb: np.ndarray
) -> list[np.ndarray]:
    """Return ``A`` and each ``B`` by least squares."""
    rows = [lagged_rows(own, k, n) for own, k, n in zip(u.T, nk, nb)]
    columns = np.vstack([-lagged_rows(y, 1, na), *rows, np.ones(len(y))]).T
    gram = np.column_stack([columns, y])[min(na, len(y) // 2) :]
    weights = regress(gram.T @ gram, columns.shape[1], -1).weights[:, 0]
    A, *Bs, _ = np.split(weights, np.cumsum([na, *nb]))
    return [monic(A), *Bs]


def _reduced(
    u: np.ndarray, A: np.ndarray, B: np.ndarray, nb: int, nf: int
) -> np.ndarray:
    """Return ``F`` for a long model's response, by the steps of Steiglitz and McBride.

    The long ``A`` whitens the noise, so each frequency counts as the likelihood has it.
    """
    pair, F = np.array([signal.lfilter(own, 1, u) for own in (B, A)]), np.ones(1)
    for _ in range(_REDUCTIONS):
        target, drive = signal.lfilter([1], F, pair)
        F = _regression(drive[:, None], target, nf, np.zeros(1, int), np.array([nb]))[0]
        F = reflected(F)
    return F[1:]


def _with_noise(orders: Orders, errors: OutputErrors, theta: np.ndarray) -> np.ndarray:
    """Add a ``D`` for what the responses leave."""
    if orders.nd and (point := errors.at(theta)).parts:
        left, none = max(point.errors, key=len), np.zeros(0, int)
        lags = orders.switched(theta)
        lags[orders.places[2]] = _regression(
            left[:, None][:, :0], left, orders.nd, none, none
        )[0][1:]
        return orders.switched(lags)
    return theta


def regularised_response(
    orders: Orders, records: list[Record], floor: float
) -> tuple[Orders, np.ndarray, np.ndarray]:
    """Return the orders, the vector, and the prior precision of the taps.

    The prior lets the taps decay smoothly (Chen, Ohlsson and Ljung, 2012). Its length
    and its size have the largest marginal likelihood. ``orders`` has the longest taps.
    """
    longest, n_inputs = orders.nb.max(), len(orders.nb)
    orders = orders._replace(differenced=False)  # the prior is on the taps
    errors = orders.errors(records, "per_record", floor)
    spreads = stacked(records).u.std(axis=0)
    scale = np.repeat(1 / np.where(spreads > 0, spreads, 1.0), longest)
    # The inputs before the record are taken as held, but the first rows do not count.
    skip = min(longest, max(map(len, records)) // 10)
    rows = [record._replace(first=skip) for record in errors.records]
    left = [r._replace(terms=[offset_term(r, SIZE, True, False)]) for r in rows]
    theta, plain = np.zeros(orders.size), left
    for _ in range(_ROUNDS):
        disturber, values, _ = choose_disturbance(left, floor, "auto", False)
        colour = disturber.colour(values[: disturber.n_values])
        whitened = replace(errors, records=rows, colour=partial(_fixed, colour))
        point = whitened.holding(errors.weights, theta).at(theta)
        gram = point.gram * np.outer(np.append(scale, 1), np.append(scale, 1))
        gram[-1, -1] += whitened.n_values * whitened.least_variance(point.parts)
        n_taps, kept, weights, root = _likeliest(gram, n_inputs, whitened.n_values)
        theta = np.zeros(orders.size)
        theta[errors.weights[kept]] = weights * scale[kept]
        left = [
            own._replace(y=own.y - part.forced(theta[errors.weights]))
            for own, part in zip(plain, point.parts)
        ]
    noise = disturber.system(values, 1.0, 1.0)
    C, D = (
        np.poly(np.linalg.eigvals(A)) for A in (noise.A - noise.gain @ noise.C, noise.A)
    )
    C, D = np.atleast_1d(np.real(C))[1:], np.atleast_1d(np.real(D))[1:]
    found = orders._replace(nc=len(C), nd=len(D), nb=np.full(n_inputs, n_taps))
    whiten = np.linalg.inv(root) / scale[kept]
    theta = np.concatenate([C, D, [0.0], theta[errors.weights[kept]]])
    return found, theta, whiten.T @ whiten


def _fixed(colour: Colour, values: np.ndarray) -> Colour:
    return colour


def _likeliest(
    gram: np.ndarray, n_inputs: int, n_values: int
) -> tuple[int, np.ndarray, np.ndarray, np.ndarray]:
    """Return the length, the taps' places and values, and their prior's root."""
    longest, best = (len(gram) - 1) // n_inputs, None
    count = 1 + int(2 * np.log2(max(longest / _SHORTEST_RESPONSE, 1)))
    lengths = np.geomspace(longest, min(_SHORTEST_RESPONSE, longest), count).round()
    for n_taps, decay in product(lengths.astype(int), _DECAYS):
        lags = np.arange(n_taps)
        kept = (longest * np.arange(n_inputs)[:, None] + lags).ravel()
        prior = np.exp(-decay / n_taps * np.maximum.outer(lags, lags))
        root = np.kron(np.eye(n_inputs), np.linalg.cholesky(prior))
        powers, axes = linalg.eigh(root.T @ gram[np.ix_(kept, kept)] @ root)
        along = axes.T @ (root.T @ gram[kept, -1])
        ridges = _RIDGES[:, None] * (powers[-1] + 1e-300)
        shrunk = along / (powers.clip(0) + ridges)
        squares = np.maximum(
            gram[-1, -1] - shrunk @ along, 1e-12 * gram[-1, -1] + 1e-300
        )
        costs = n_values * np.log(squares) + np.log1p(powers.clip(0) / ridges).sum(
            axis=1
        )
        if best is None or costs.min() < best[0]:
            k = costs.argmin()
            size = np.sqrt(squares[k] / n_values / ridges[k])
            best = costs[k], n_taps, kept, root @ (axes @ shrunk[k]), size * root
    assert best is not None
    return best[1:]
