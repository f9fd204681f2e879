"""The paths into one output of a process model, and the likelihood that they have."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sksysid._core.records import Record
from sksysid._core.score import delay_penalty, penalty
from sksysid._fit.process.disturbance import SIZE, Disturber, choose_disturbance
from sksysid._fit.process.hum import MOST_HUMS, hum_penalty, hum_term
from sksysid._fit.process.lag_chain import DAMPING, DELAY, GAIN, WHOLE, ZERO, Form
from sksysid._fit.process.outputwise import offset_term, output_record
from sksysid._objectives.errors.one_output import OutputErrors, OutputRecord, Term
from sksysid._optimize.output_steps import roughly

HUMS = SIZE + 2 + np.arange(MOST_HUMS)  # the places of their frequencies
SAME_NATS = 0.1  # within which a rough descent cannot tell two scores apart
_JUST_PAST = 1e-3  # of a sample, the least part of one that delays a direct term


class Paths(NamedTuple):
    """A candidate. The vector holds the disturbance, offsets, hums and paths."""

    forms: tuple[Form, ...]
    theta: np.ndarray
    active: tuple[int, ...]  # the inputs that are in the model
    disturber: Disturber
    levelled: bool  # whether each record has its own offset
    held: tuple[int, ...] = ()  # the inputs whose paths have only a gain to fit
    # The rows that unknown inputs drive, or None for a start at rest.
    skipped: int | None = None
    hums: tuple[int, ...] = ()  # the places of those that are in the model
    has_rate: bool = False  # whether the output has a constant rate of its own


class Scored(NamedTuple):
    score: float
    paths: Paths


@dataclass(frozen=True)
class PathData:
    """One output's records, and what the user knows of its paths."""

    records: list[Record]  # as from `own_records`
    lower: np.ndarray  # with a row for each input
    upper: np.ndarray
    is_late: np.ndarray  # the inputs that may not act within the same sample
    may_skew: np.ndarray  # those whose dead time may fall below zero
    floor: float
    # Where each entry of those rows is in the vector, for each record or for all.
    places: np.ndarray
    penalty: Callable[[np.ndarray], float] | None = None
    penalised: np.ndarray | None = None
    holds_disturbance: bool = False

    @cached_property
    def n_samples(self) -> int:
        return sum(int(np.sum(~own.missing)) for own in self.plain)

    @cached_property
    def moves(self) -> list[np.ndarray]:
        """The inputs of each record less their first values, as rows."""
        return [np.ascontiguousarray((r.u - r.u[0]).T) for r in self.records]

    @cached_property
    def plain(self) -> list[OutputRecord]:
        return [*map(output_record, self.records)]

    def table(self, theta: np.ndarray) -> np.ndarray:
        """Return the rows of the first record's paths."""
        return theta[self.places[0]]

    def with_row(
        self, paths: Paths, j: int, row: np.ndarray, form: Form | None = None
    ) -> Paths:
        theta, forms = paths.theta.copy(), [*paths.forms]
        theta[self.places[:, j]], forms[j] = row, form or forms[j]
        return paths._replace(theta=theta, forms=tuple(forms))

    def least_delay(self, j: int, form: Form) -> float:
        least = _JUST_PAST if form.is_direct and self.is_late[j] else 0.0
        return float(np.clip(least, self.lower[j, DELAY], self.upper[j, DELAY]))

    def errors(self, paths: Paths) -> OutputErrors:
        lower, upper = np.outer([-1, 1], np.full(len(paths.theta), np.inf))
        lower[:SIZE], upper[:SIZE] = paths.disturber.limits(max(map(len, self.records)))
        lower[self.places], upper[self.places] = self.lower, self.upper
        if self.holds_disturbance:
            lower[:SIZE] = upper[:SIZE] = paths.theta.clip(lower, upper)[:SIZE]
        for j in paths.active:
            own = self.places[:, j, DELAY]
            if paths.forms[j].is_direct:
                lower[own], upper[own] = self._direct_delays(paths, j)
            elif self.may_skew[j] and paths.theta[own[0]] < 0:
                lower[own], upper[own] = _JUST_PAST - 1, -_JUST_PAST
        is_log = np.arange(len(lower)) < SIZE
        is_log[self.places[..., DAMPING:]] = True
        records = []
        for k, plain in enumerate(self.plain):
            first = min(paths.skipped or 0, len(plain.y) // 2)
            begun = max(first - paths.disturber.order, 0)
            terms = [self._term(paths, k, j, begun) for j in paths.active]
            if paths.hums:
                terms.append(hum_term(np.array(paths.hums), len(plain.y)))
            terms.append(offset_term(plain, SIZE, paths.levelled, paths.has_rate))
            records.append(plain._replace(terms=terms, first=first))
        noise = np.arange(paths.disturber.n_values)
        priors = (self.penalty, self.penalised)
        found = OutputErrors(
            records,
            paths.disturber.colour,
            noise,
            lower,
            upper,
            is_log,
            self.floor,
            *priors,
            self.places[..., DELAY].ravel(),
        )
        return found.holding(self.places[:, [*paths.held], DELAY:], paths.theta)

    def refined(self, paths: Paths, max_iter: int = 15) -> Scored:
        """Return the candidate after some steps, with its score."""
        point = roughly(self.errors(paths), paths.theta, max_iter)
        n_records, table = len(self.records), self.table(point.theta)
        score = point.loss + penalty(self.n_samples, paths.disturber.n_values)
        score += len(paths.hums) * hum_penalty(self.n_samples, n_records)
        for j in paths.active:
            score += self.form_penalty(paths.forms[j])
            score += self.delay_penalty(table[j, DELAY])
            if paths.skipped is not None:  # a free first state gains this by chance
                score += n_records * paths.forms[j].n_poles / 2
        return Scored(float(score), paths._replace(theta=point.theta))

    def form_penalty(self, form: Form) -> float:
        """A path is an option, and so is each part beyond one lag or an integrator."""
        n_parts = form.n_poles + form.zero + form.underdamped
        return penalty(self.n_samples, 1 + n_parts, n_parts + form.integrator)

    def delay_penalty(self, delays: np.ndarray) -> np.ndarray:
        """Return the penalty of each dead time. One below zero is an option too.

        Every path has a dead time to fit, so none saves by having it at zero.
        """
        # Half a parameter keeps a skew cheaper than the zero that can do its work.
        skewed = (delays < 0) * penalty(self.n_samples, 0.5, 1)
        return delay_penalty(self.n_samples, np.maximum(delays, 1.0)) + skewed

    def alone(self, paths: Paths, j: int) -> tuple["PathData", Paths]:
        """Return the quick problem of one path, with all else held as it is."""
        point = self.errors(paths).at(paths.theta)
        place, records = paths.active.index(j), []
        for k, (record, part) in enumerate(zip(self.records, point.parts)):
            ends = np.cumsum([0, *(len(motions) for _, motions in part.signals)])
            response, motions = part.signals[place]
            states = (part.first_states @ point.mix)[ends[place] : ends[place + 1]]
            own = self.table(point.theta)[j, GAIN] * response[0] + states @ motions
            left = record.y[:, 0] - point.fitted(k) + own
            records.append(replace(record, y=left[:, None]))
        data = replace(self, records=records or self.records, holds_disturbance=True)
        return data, paths._replace(active=(j,), hums=(), theta=point.theta)

    def with_levels(self, paths: Paths) -> Paths:
        """Return the candidate with a level for each record, if the score wants it."""
        shared = paths._replace(levelled=False)
        if len(self.records) == 1 or paths.has_rate:
            return shared
        if not paths.disturber.n_values:
            gain = self.refined(shared).score - self.refined(paths).score
        else:
            # A walk ties no record to another. Each one's mean is then a single sample
            # of how far the disturbance strays.
            point = self.errors(paths).at(paths.theta)
            left = [r.y[:, 0] - point.fitted(k) for k, r in enumerate(self.records)]
            within = np.mean([*map(np.nanvar, left)]) + self.floor
            gain = len(left) * np.var([*map(np.nanmean, left)]) / within / 2
        needed = penalty(self.n_samples, len(self.records) - 1, 1)
        return paths if gain > needed else shared

    def with_disturbance(self, paths: Paths, wanted: str) -> Paths:
        """Return the candidate with the disturbance that suits its errors."""
        errors, integrates = self.errors(paths), paths.disturber.integrates
        if (point := errors.at(paths.theta)).loss == np.inf:
            return paths
        left = [
            record._replace(
                y=record.y - point.fitted(k),
                # A disturbance may not read rows that the paths were not fitted to.
                first=record.first + 2 * (0 < record.first < len(record.y) // 2),
                terms=record.terms[-1:],
            )
            for k, record in enumerate(errors.records)
        ]
        disturber, values, _ = choose_disturbance(left, self.floor, wanted, integrates)
        theta = np.append(values, paths.theta[SIZE:])
        return paths._replace(disturber=disturber, theta=theta)

    def _direct_delays(self, paths: Paths, j: int) -> np.ndarray:
        """Return the bounds of the dead time of a path with a direct term.

        The errors jump as that term moves by a sample, so it keeps its sample. A part
        of a sample acts just as a change of the zero does, so it is fitted only where
        the zero is fixed.
        """
        limits = self.least_delay(j, paths.forms[j]), self.upper[j, DELAY]
        whole = np.ceil(paths.theta[self.places[:, j, DELAY]].clip(*limits) - WHOLE)
        room = (1 - _JUST_PAST) * (self.lower[j, ZERO] == self.upper[j, ZERO])
        return np.clip(np.abs([(whole - room).clip(0), whole]), *limits)

    def _term(self, paths: Paths, k: int, j: int, begun: int) -> Term:
        """Return a path's term. Any free first state is that of the row ``begun``."""
        record, form = self.records[k], paths.forms[j]
        places = self.places[record.label % len(self.places), j]
        used = form.used(len(places))
        used[GAIN] = False

        def signals(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            row = np.zeros(len(used))
            row[used] = shape
            response = form.respond(row, self.moves[k][j], record.u[0, j])[None]
            if paths.skipped is None:
                return response, response[:0]
            return response, form.motions(row, begun, len(record))

        return Term(places[used], places[[GAIN]], signals)
