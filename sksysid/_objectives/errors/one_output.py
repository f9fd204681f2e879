"""The likelihood of one output that is a sum of responses and an ARMA disturbance.

The weights of the responses, each record's first state and the size of the noise are
solved for. A few filters give everything else, so nothing is compiled.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from sksysid._core.densities import LOG_2PI
from sksysid._core.linalg import inverse_root, matrix_power
from sksysid._objectives.errors.whitening import Colour, Rows, Whitener, whitener

_STEP = 1e-6  # of the differences, for variables of about unit size
_NOISE_STEP = 1e-5  # larger, since gaps cost the factorisation some digits
_BLOCK_FLOATS = 2**21
NO_PLACES = np.zeros(0, int)

_Block = tuple[slice, np.ndarray]


class Term(NamedTuple):
    """Some responses in one record. The places are those in the vector of variables."""

    shape: np.ndarray  # the places of what the responses depend on
    weights: np.ndarray  # the place of each response's weight
    # From the shape to the responses, and to the motions of an unknown first state.
    signals: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]
    # From the shape and the term's weighted sum to that sum's derivatives. Without it
    # they are differences.
    slopes: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None


class OutputRecord(NamedTuple):
    y: np.ndarray  # with any value near the truth where it is missing
    missing: np.ndarray
    first: int  # the rows before it only start the filters
    terms: list[Term]


class _Part:
    """One record at a point.

    Its *white rows* are the errors of each weight's response, and then the output's,
    less what a first state explains. Many long ones are made anew a block at a time.
    """

    def __init__(
        self,
        record: OutputRecord,
        whiten: Whitener,
        theta: np.ndarray,
        weights: np.ndarray,
    ) -> None:
        self.whiten, self._y, self._n_weights = whiten, record.y, len(weights)
        self.signals = [term.signals(theta[term.shape]) for term in record.terms]
        self._owners = [np.searchsorted(weights, t.weights) for t in record.terms]
        self._length = max(_BLOCK_FLOATS // (len(weights) + 1), 1024)
        none = np.zeros((0, len(record.y)))
        self.motions = np.vstack([none, *(own for _, own in self.signals)])
        unforced = whiten(self.motions)
        root = inverse_root(unforced @ unforced.T, 1e-11)[0]
        self.basis = root.T @ unforced  # orthonormal rows that span those errors
        is_short = len(record.y) <= self._length
        kept = [*self._whitened()] if is_short else self._whitened()
        self._along = np.sum([self.basis[:, k] @ own.T for k, own in kept], axis=0)
        self._kept = [*self._projected(kept)] if is_short else []
        self.first_states = root @ self._along  # the motions' weights in each row
        self.gram: Any = sum(own @ own.T for _, own in self._blocks())

    def white(self, mix: np.ndarray) -> np.ndarray:
        """Return the sums of the white rows with the weights ``mix``."""
        return np.concatenate([mix @ own for _, own in self._blocks()], axis=-1)

    def products(self, rows: np.ndarray) -> np.ndarray:
        """Return those of the white rows with some others."""
        return np.sum([own @ rows[:, k].T for k, own in self._blocks()], axis=0)

    def forced(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the responses."""
        starts = range(0, len(self._y), self._length)
        blocks = (self._responses(slice(k, k + self._length)) for k in starts)
        return np.concatenate([weights @ own for own in blocks])

    def _responses(self, rows: Rows) -> np.ndarray:
        found = np.zeros((self._n_weights, len(self._y[rows])))
        for owners, (forced, _) in zip(self._owners, self.signals):
            found[owners] += forced[:, rows]
        return found

    def _whitened(self) -> Iterator[_Block]:
        blocks = self.whiten.blocks(self._responses, self._y, self._length)
        for k, own in enumerate(blocks):
            yield slice(k * self._length, (k + 1) * self._length), own

    def _projected(self, blocks: Iterable[_Block]) -> Iterator[_Block]:
        return ((k, own - self._along.T @ self.basis[:, k]) for k, own in blocks)

    def _blocks(self) -> Iterable[_Block]:
        return self._kept or self._projected(self._whitened())


class OutputPoint(NamedTuple):
    theta: np.ndarray  # with the solved weights
    loss: float  # in nats, with all constants and any penalty
    variance: float  # the factor of the colour's covariance
    mix: np.ndarray  # that turns a part's white rows into the errors
    parts: list[_Part]
    errors: list[np.ndarray]  # of each record

    @property
    def gram(self) -> np.ndarray:
        """Of the white rows of all records."""
        return np.sum([part.gram for part in self.parts], axis=0)

    def fitted(self, record: int) -> np.ndarray:
        """Return the sum of a record's responses and motions."""
        part = self.parts[record]
        moved = part.first_states @ self.mix @ part.motions
        return moved - part.forced(self.mix[:-1])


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
    # From the noise's variables to the changes of each that would alter it wholly.
    noise_sizes: Callable[[np.ndarray], np.ndarray] = np.ones_like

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
            pairs = zip(self.records, whiteners)
            parts = [_Part(*own, theta, self.weights) for own in pairs]
            gram = np.sum([part.gram for part in parts], axis=0)
            solved = np.append(self.is_solved[self.weights], False)
            mix = np.where(solved, 0.0, np.append(-theta[self.weights], 1.0))
            root = inverse_root(gram[np.ix_(solved, solved)], 1e-13)[0]
        except np.linalg.LinAlgError:
            return OutputPoint(theta, np.inf, np.inf, NO_PLACES, [], [])
        mix[solved] = -root @ (root.T @ gram[solved] @ mix)
        theta[self.weights] = -mix[:-1]
        errors = [part.white(mix) for part in parts]
        squares = sum(float(own @ own) for own in errors)
        n_errors = max(sum(int(part.whiten.counted.sum()) for part in parts), 1)
        variance = squares / n_errors + self.least_variance(parts)
        loss = self.n_values * (np.log(variance) + LOG_2PI + 1) / 2
        loss += sum(part.whiten.log_determinant for part in parts) / 2
        loss += self.penalty(theta) if self.penalty else 0.0
        loss = float(loss) if np.isfinite(loss) else np.inf
        return OutputPoint(theta, loss, variance, mix, parts, errors)

    def least_variance(self, parts: list[_Part]) -> float:
        """Return the floor as a factor of the colour's covariance.

        A colour then gains nothing, and loses nothing, by its own scale.
        """
        logs = sum(part.whiten.log_determinant for part in parts)
        return self.floor * float(np.exp(-logs / max(self.n_values, 1)))

    def slopes(self, point: OutputPoint) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient in the `free` variables, and Gauss-Newton's curvature."""
        is_weight = np.isin(self.free, self.weights)
        n_moving, n_weights = int(np.sum(~is_weight)), len(self.weights)
        gram = np.zeros((n_moving + 1 + n_weights,) * 2)
        for part, moves, errors in zip(point.parts, self._moves(point), point.errors):
            rows = np.vstack([moves, errors])
            across = part.products(rows)[:-1]
            gram += np.block([[rows @ rows.T, across.T], [across, part.gram[:-1, :-1]]])
        order = np.cumsum(~is_weight) - 1
        order[is_weight] = (
            n_moving + 1 + self.weights.searchsorted(self.free[is_weight])
        )
        least = self.n_values * self.least_variance(point.parts)
        gram *= self.n_values / (least + gram[n_moving, n_moving])
        curvature = gram[np.ix_(order, order)]
        by_prior = self.prior_slopes(point, np.diag(curvature))
        return by_prior[0] - gram[order, n_moving], curvature + by_prior[1]

    def columns(self, point: OutputPoint) -> list[np.ndarray]:
        """Return for each record how each free variable lowers its errors."""
        is_weight, found = np.isin(self.free, self.weights), []
        chosen = np.eye(len(point.mix))[:-1][np.isin(self.weights, self.free)]
        for part, moves in zip(point.parts, self._moves(point)):
            found.append(np.zeros((len(self.free), moves.shape[1])))
            found[-1][is_weight], found[-1][~is_weight] = part.white(chosen), moves
        return found

    def _moves(self, point: OutputPoint) -> list[np.ndarray]:
        """Return the `columns` of the variables that are no weights."""
        moving = np.setdiff1d(self.free, self.weights)
        rows, found = np.full(len(point.theta), -1), []
        rows[moving] = np.arange(len(moving))
        for record, part in zip(self.records, point.parts):
            moves = np.zeros((len(moving), len(record.y)))
            states = part.first_states @ point.mix
            for term, signals in zip(record.terms, part.signals):
                own, states = np.split(states, [len(signals[1])])
                if len(wanted := np.flatnonzero(rows[term.shape] >= 0)):
                    slopes = self._by_shape(point.theta, term, signals, own, wanted)
                    np.add.at(moves, rows[term.shape[wanted]], slopes)
            white = np.zeros((len(moves), part.basis.shape[1]))
            is_moved = moves.any(axis=1)
            white[is_moved] = part.whiten(moves[is_moved])
            found.append(white)
        if len(wanted := np.flatnonzero(rows[self.noise] >= 0)):
            for k, changes in zip(wanted, self._by_noise(point, wanted)):
                for white, change in zip(found, changes):
                    white[rows[self.noise[k]]] = change
        for white, part in zip(found, point.parts):
            white -= white @ part.basis.T @ part.basis
        return found

    def _by_shape(
        self,
        theta: np.ndarray,
        term: Term,
        signals: tuple[np.ndarray, np.ndarray],
        states: np.ndarray,
        wanted: np.ndarray,
    ) -> np.ndarray:
        """Return the derivatives of a term's sum, in the ``wanted`` of its shape."""

        def total(forced: np.ndarray, motions: np.ndarray) -> np.ndarray:
            return theta[term.weights] @ forced + states @ motions

        here = total(*signals)
        if term.slopes is not None:
            return term.slopes(theta[term.shape], here)[wanted]
        nudged = (self._nudged(theta, term.shape, k, _STEP) for k in wanted.tolist())
        return np.array([(total(*term.signals(at)) - here) / h for at, h in nudged])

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
        return [whitener(colour, own.missing, own.first) for own in self.records]

    @cached_property
    def _held_whiteners(self) -> list[Whitener]:
        """Those of a disturbance that is not fitted, which serve every point."""
        values = self.lower[self.noise]
        is_held = np.array_equal(values, self.upper[self.noise])
        return self._whiteners(values) if is_held else []

    def _by_noise(
        self, point: OutputPoint, wanted: np.ndarray
    ) -> Iterator[list[np.ndarray]]:
        """Errors that are scaled by the determinant have the loss as their squares."""
        pairs = [(own.y, point.fitted(k)) for k, own in enumerate(self.records)]
        steps = _NOISE_STEP * self.noise_sizes(point.theta[self.noise])
        # Both ends of a difference take one route, and so share their rounding.
        here = [part.whiten.less(*pair) for part, pair in zip(point.parts, pairs)]
        logs = sum(part.whiten.log_determinant for part in point.parts)
        for k in wanted.tolist():
            values, step = self._nudged(point.theta, self.noise, k, steps[k])
            try:
                whiteners = self._whiteners(values)
            except np.linalg.LinAlgError:  # at the edge of what a covariance can be
                yield [0 * own for own in here]
                continue
            growth = sum(whiten.log_determinant for whiten in whiteners) - logs
            scale = np.exp(growth / 2 / self.n_values)
            moved = (whiten.less(*pair) for whiten, pair in zip(whiteners, pairs))
            yield [(old - scale * new) / step for old, new in zip(here, moved)]

    def _nudged(
        self, theta: np.ndarray, places: np.ndarray, k: int, step: float
    ) -> tuple[np.ndarray, float]:
        values = theta[places]
        step = step if values[k] + step <= self.upper[places[k]] else -step
        values[k] += step
        return values, step
