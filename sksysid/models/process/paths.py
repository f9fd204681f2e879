"""The paths into one output of a process model, and the likelihood that they have."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from sksysid._backend.core.contracts import Record
from sksysid._backend.core.score import delay_penalty
from sksysid._backend.criteria.output_errors import OutputErrors, OutputRecord, Term
from sksysid._backend.solvers.marquardt import roughly

delay_toll = partial(delay_penalty, 3000)
from sksysid.models.process.disturbance import SIZE, Disturber, choose_disturbance
from sksysid.models.process.lag_chain import DAMPING, DELAY, GAIN, Form
from sksysid.models.process.outputwise import offset_term, output_record


class Paths(NamedTuple):
    """A candidate. The vector holds the disturbance, the offsets and the paths."""

    forms: tuple[Form, ...]
    theta: np.ndarray
    active: tuple[int, ...]  # the inputs that are in the model
    disturber: Disturber
    held: tuple[int, ...] = ()  # the inputs whose paths have only a gain to fit
    skipped: int | None = (
        None  # rows that unknown inputs drive; None for a start at rest
    )


@dataclass(frozen=True)
class PathData:
    """One output's records, and what the user knows of its paths."""

    records: list[Record]  # as from `own_records`
    lower: np.ndarray  # with a row for each input
    upper: np.ndarray
    levelled: bool  # whether each record has its own offset
    floor: float
    # Where each entry of those rows is in the vector, for each record or for all.
    places: np.ndarray
    penalty: Callable[[np.ndarray], float] | None = None
    penalised: np.ndarray | None = None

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

    def with_row(self, paths: Paths, j: int, row: np.ndarray) -> Paths:
        theta = paths.theta.copy()
        theta[self.places[:, j]] = row
        return paths._replace(theta=theta)

    def errors(self, paths: Paths) -> OutputErrors:
        lower, upper = np.outer([-1, 1], np.full(len(paths.theta), np.inf))
        lower[:SIZE], upper[:SIZE] = paths.disturber.limits(max(map(len, self.records)))
        lower[self.places], upper[self.places] = self.lower, self.upper
        is_log = np.arange(len(lower)) < SIZE
        is_log[self.places[..., DAMPING:]] = True
        records = []
        for k, plain in enumerate(self.plain):
            terms = [self._term(paths, k, j) for j in paths.active]
            terms.append(
                offset_term(plain, SIZE, self.levelled, paths.disturber.integrates)
            )
            first = min(paths.skipped or 0, len(plain.y) // 2)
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
        )
        return found.holding(self.places[:, [*paths.held], DELAY:], paths.theta)

    def refined(self, paths: Paths, max_iter: int = 15) -> tuple[float, Paths]:
        """Return the loss after some steps, with the toll of the dead times."""
        point = roughly(self.errors(paths), paths.theta, max_iter)
        tolls = delay_toll(self.table(point.theta)[[*paths.active], DELAY])
        return point.loss + float(tolls.sum()), paths._replace(theta=point.theta)

    def with_disturbance(self, paths: Paths, wanted: str) -> Paths:
        """Return the candidate with the disturbance that suits its errors."""
        errors, integrates = self.errors(paths), paths.disturber.integrates
        if (point := errors.at(paths.theta)).loss == np.inf:
            return paths
        left = [
            record._replace(y=record.y - point.fitted(k), terms=record.terms[-1:])
            for k, record in enumerate(errors.records)
        ]
        disturber, values, _ = choose_disturbance(left, self.floor, wanted, integrates)
        theta = np.append(values, paths.theta[SIZE:])
        return paths._replace(disturber=disturber, theta=theta)

    def _term(self, paths: Paths, k: int, j: int) -> Term:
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
            return response, form.motions(row, len(record))

        return Term(places[used], places[[GAIN]], signals)
