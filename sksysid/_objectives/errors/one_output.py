"""The likelihood of one output that is a sum of responses and an ARMA disturbance.

The weights of the responses, each record's first state and the size of the noise are
solved for. A few filters give everything else, so nothing is compiled.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from sksysid._core.densities import LOG_2PI
from sksysid._core.linalg import inverse_root, matrix_power
from sksysid._objectives.errors.whitening import Colour, Whitener

_STEP = 1e-6  # of the differences, for variables of about unit size
_NOISE_STEP = 1e-5  # larger, since gaps cost the factorisation some digits
NO_PLACES = np.zeros(0, int)


class Term(NamedTuple):
    """Some responses in one record. The places are those in the vector of variables."""

    shape: np.ndarray  # the places of what the responses depend on
    weights: np.ndarray  # the place of each response's weight
    # From the shape to the responses, and to the motions of an unknown first state.
    signals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


class OutputRecord(NamedTuple):
    y: np.ndarray  # with any value near the truth where it is missing
    missing: np.ndarray
    first: int  # the rows before it only start the filters
    terms: list[Term]


class _Part(NamedTuple):
    """One record at a point. The white rows have lost what a first state explains."""

    whiten: Whitener
    signals: list[tuple[np.ndarray, np.ndarray]]  # of each term
    responses: np.ndarray  # a row for each weight
    motions: np.ndarray
    white: np.ndarray  # the responses' errors, and then the output's
    basis: np.ndarray  # orthonormal rows that span the motions' errors
    first_states: np.ndarray  # the motions' weights in each of those errors


class OutputPoint(NamedTuple):
    theta: np.ndarray  # with the solved weights
    loss: float  # in nats, with all constants and any penalty
    variance: float  # the factor of the colour's covariance
    mix: np.ndarray  # that turns a part's white rows into the errors
    parts: list[_Part]

    def fitted(self, record: int) -> np.ndarray:
        """Return the sum of a record's responses and motions."""
        part = self.parts[record]
        moved = part.first_states @ self.mix @ part.motions
        return moved - self.mix[:-1] @ part.responses


@dataclass(frozen=True)
class OutputErrors:
    records: list[OutputRecord]
    colour: Callable[[np.ndarray], Colour]  # of the variables at the places ``noise``
    noise: np.ndarray
    lower: np.ndarray  # a variable whose bounds are equal is fixed
    upper: np.ndarray
    is_log: np.ndarray  # which variables are logarithms, and so take short steps
    floor: float  # the one-step errors' least variance, for a finite loss of exact data
    penalty: Callable[[np.ndarray], float] | None = None
    penalised: np.ndarray | None = None  # the places that the penalty reads
    # The places of dead times, in which the errors have a corner at each whole number.
    cornered: np.ndarray | None = None

    @cached_property
    def weights(self) -> np.ndarray:
        places = [term.weights for record in self.records for term in record.terms]
        return np.unique(np.concatenate([NO_PLACES, *places]))

    @cached_property
    def free(self) -> np.ndarray:
        """The places of the variables that are in use and not fixed."""
        shapes = [term.shape for record in self.records for term in record.terms]
        used = np.unique(np.concatenate([self.weights, self.noise, *shapes]))
        return used[self.lower[used] < self.upper[used]]

    @cached_property
    def is_solved(self) -> np.ndarray:
        """Which variables least squares gives at once."""
        found = np.zeros(len(self.lower), bool)
        found[self.weights] = True
        found[NO_PLACES if self.penalised is None else self.penalised] = False
        return found & np.isinf(self.lower) & np.isinf(self.upper)

    @cached_property
    def n_values(self) -> int:
        return sum(int(np.sum(~own.missing[own.first :])) for own in self.records)

    def holding(self, places: np.ndarray, theta: np.ndarray) -> Self:
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[places] = upper[places] = theta[places]
        return replace(self, lower=lower, upper=upper)

    def at(self, theta: np.ndarray) -> OutputPoint:
        theta = np.clip(theta, self.lower, self.upper)
        try:
            whiteners = self._held_whiteners or self._whiteners(theta[self.noise])
            parts = [self._part(*own, theta) for own in zip(self.records, whiteners)]
            gram = np.sum([part.white @ part.white.T for part in parts], axis=0)
            solved = np.append(self.is_solved[self.weights], False)
            mix = np.where(solved, 0.0, np.append(-theta[self.weights], 1.0))
            root = inverse_root(gram[np.ix_(solved, solved)], 1e-13)[0]
        except np.linalg.LinAlgError:
            return OutputPoint(theta, np.inf, np.inf, NO_PLACES, [])
        mix[solved] = -root @ (root.T @ gram[solved] @ mix)
        theta[self.weights] = -mix[:-1]
        squares = sum(float(np.sum((mix @ part.white) ** 2)) for part in parts)
        n_errors = max(sum(int(part.whiten.counted.sum()) for part in parts), 1)
        variance = squares / n_errors + self.least_variance(parts)
        loss = self.n_values * (np.log(variance) + LOG_2PI + 1) / 2
        loss += sum(part.whiten.log_determinant for part in parts) / 2
        loss += self.penalty(theta) if self.penalty else 0.0
        loss = float(loss) if np.isfinite(loss) else np.inf
        return OutputPoint(theta, loss, variance, mix, parts)

    def least_variance(self, parts: list[_Part]) -> float:
        """Return the floor as a factor of the colour's covariance.

        A colour then gains nothing, and loses nothing, by its own scale.
        """
        logs = sum(part.whiten.log_determinant for part in parts)
        return self.floor * float(np.exp(-logs / max(self.n_values, 1)))

    def slopes(self, point: OutputPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in the `free` variables, and Gauss-Newton's curvature."""
        gradient, curvature = 0.0, 0.0
        squares = self.n_values * self.least_variance(point.parts)
        for part, columns in zip(point.parts, self.columns(point)):
            errors = point.mix @ part.white
            gradient = gradient - columns @ errors
            curvature = curvature + columns @ columns.T
            squares = squares + errors @ errors
        precision = self.n_values / squares
        by_prior = self.prior_slopes(point, precision * np.diag(curvature))
        return precision * gradient + by_prior[0], precision * curvature + by_prior[1]

    def columns(self, point: OutputPoint) -> list[np.ndarray]:
        """Return for each record how each free variable lowers its errors."""
        rows, found = np.full(len(point.theta), -1), []
        rows[self.free] = np.arange(len(self.free))
        for record, part in zip(self.records, point.parts):
            # The last row takes what belongs to the fixed variables.
            moves = np.zeros((len(self.free) + 1, len(record.y)))
            states = part.first_states @ point.mix
            for term, (forced, motions) in zip(record.terms, part.signals):
                own, states = np.split(states, [len(motions)])
                for k in np.flatnonzero(rows[term.shape] >= 0).tolist():
                    shape, step = self._nudged(point.theta, term.shape, k, _STEP)
                    changed, unforced = term.signals(shape)
                    change = point.theta[term.weights] @ (changed - forced)
                    moves[rows[term.shape[k]]] += (
                        change + own @ (unforced - motions)
                    ) / step
            white = np.zeros((len(moves), part.white.shape[1]))
            is_moved = moves.any(axis=1)
            white[is_moved] = part.whiten(moves[is_moved])
            found.append(white)
        for k in np.flatnonzero(rows[self.noise] >= 0).tolist():
            for white, change in zip(found, self._by_noise(point, k)):
                white[rows[self.noise[k]]] = change
        for white, part in zip(found, point.parts):
            white -= white @ part.basis.T @ part.basis
            white[rows[self.weights]] = part.white[:-1]
        return [white[:-1] for white in found]

    def prior_slopes(
        self, point: OutputPoint, data_curvature: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the penalty's gradient and curvature, by central differences."""
        size, penalty = len(self.free), self.penalty
        gradient, curvature = np.zeros(size), np.zeros((size, size))
        if penalty is None or self.penalised is None:
            return gradient, curvature
        read = np.flatnonzero(np.isin(self.free, self.penalised))
        places, theta = self.free[read], point.theta
        steps = 1e-2 / np.sqrt(data_curvature[read] + 1e4 / (1 + theta[places] ** 2))
        moves = np.eye(len(theta))[places] * steps[:, None]

        def slopes(at: np.ndarray) -> np.ndarray:
            return (
                np.array([penalty(at + m) - penalty(at - m) for m in moves]) / 2 / steps
            )

        gradient[read] = np.nan_to_num(slopes(theta), posinf=0, neginf=0)
        second_order = (
            np.array([slopes(theta + m) - slopes(theta - m) for m in moves])
            / 2
            / steps[:, None]
        )
        # A logarithm's own curvature is no part of the prior's.
        second_order -= np.diag(np.where(self.is_log[places], gradient[read], 0.0))
        second_order = np.nan_to_num(second_order, posinf=0, neginf=0)
        curvature[np.ix_(read, read)] = matrix_power(second_order, 1.0)
        return gradient, curvature

    def _whiteners(self, values: np.ndarray) -> list[Whitener]:
        colour = self.colour(values)
        return [Whitener(colour, own.missing, own.first) for own in self.records]

    @cached_property
    def _held_whiteners(self) -> list[Whitener]:
        """Those of a disturbance that is not fitted, which serve every point."""
        values = self.lower[self.noise]
        is_held = np.array_equal(values, self.upper[self.noise])
        return self._whiteners(values) if is_held else []

    def _part(self, record: OutputRecord, whiten: Whitener, theta: np.ndarray) -> _Part:
        signals = [term.signals(theta[term.shape]) for term in record.terms]
        responses = np.zeros((len(self.weights), len(record.y)))
        for term, (forced, _) in zip(record.terms, signals):
            responses[np.searchsorted(self.weights, term.weights)] += forced
        motions = np.vstack([responses[:0], *(own for _, own in signals)])
        unforced, white = np.split(
            whiten(np.vstack([motions, responses]), record.y), [len(motions)]
        )
        root = inverse_root(unforced @ unforced.T, 1e-11)[0]
        basis = root.T @ unforced
        along = basis @ white.T
        white = white - along.T @ basis
        return _Part(whiten, signals, responses, motions, white, basis, root @ along)

    def _by_noise(self, point: OutputPoint, k: int) -> list[np.ndarray]:
        """Errors that are scaled by the determinant have the loss as their squares."""
        values, step = self._nudged(point.theta, self.noise, k, _NOISE_STEP)
        try:
            whiteners, errors, growth = self._whiteners(values), [], 0.0
        except np.linalg.LinAlgError:  # at the edge of what a covariance can be
            return [np.zeros(part.white.shape[1]) for part in point.parts]
        for place, (record, part) in enumerate(zip(self.records, point.parts)):
            whiten = whiteners[place]
            fitted, output = whiten(point.fitted(place)[None], record.y)
            errors.append(output - fitted)
            growth += (whiten.log_determinant - part.whiten.log_determinant) / 2
        scale = np.exp(growth / self.n_values)
        return [
            (point.mix @ part.white - scale * moved) / step
            for part, moved in zip(point.parts, errors)
        ]

    def _nudged(
        self, theta: np.ndarray, places: np.ndarray, k: int, step: float
    ) -> tuple[np.ndarray, float]:
        values = theta[places]
        step = step if values[k] + step <= self.upper[places[k]] else -step
        values[k] += step
        return values, step
