"""The form of one path: from neighbour to neighbour, while the score falls."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from sksysid._fit.process.lag_chain import DAMPING, DELAY, GAIN, LAGS, ZERO, Form
from sksysid._fit.process.paths import SAME_NATS, PathData, Paths, Scored
from sksysid._fit.process.scan import Scan
from sksysid._fit.process.structure import Choices

Start = tuple[Form, np.ndarray]
_SPLIT = 0.3  # of a lag or a dead time, that a further lag starts from
_PART = 0.5  # of a sample, that a skew starts from
_TAIL = 4.0  # times the slowest lag, that a lag with a zero beside it starts from


@dataclass(frozen=True)
class FormSearch:
    data: PathData  # with all else taken out, as from `PathData.alone`
    j: int
    choices: Choices

    def best(self, paths: Paths) -> Paths | None:
        """Return the path in a better form, if there is one."""
        first = self.data.refined(paths, 3)
        best = self._climbed(first)
        if best is not first or first.paths.forms[self.j].is_direct:
            # The plain form is wrong, so its dead time and its lag are a poor start.
            scanned = self._best_of(best, self._scanned(best.paths))
            best = best if scanned is best else self._climbed(scanned)
        if best is first or self._stands_for_lags(first, best):
            return None
        return best.paths

    def _climbed(self, best: Scored) -> Scored:
        left = set()
        while True:
            form, row = self._path(best.paths)
            starts = [
                (other, start)
                for other, start in neighbours(form, row, self.data.may_skew[self.j])
                if _kind(other, start) not in left and self._is_allowed(other)
            ]
            found = self._best_of(best, starts)
            if found is best:
                return best
            left |= {_kind(form, row)} - {_kind(*self._path(found.paths))}
            best = found

    def _best_of(self, best: Scored, starts: Iterable[Start]) -> Scored:
        trials = [
            self.data.refined(self.data.with_row(best.paths, self.j, row, form))
            for form, row in starts
        ]
        found = min(trials, key=lambda own: own.score, default=best)
        return found if found.score < best.score - SAME_NATS else best

    def _scanned(self, paths: Paths) -> Iterator[Start]:
        form = paths.forms[self.j]
        count = 2 - form.integrator if self.choices.is_open.n_poles else form.n_poles
        forms = (
            Form(count, True, form.integrator, False),
            Form(max(count, 2), False, form.integrator, True),
            Form(max(count, 2), True, form.integrator, True),
            Form(1 - form.integrator, True, form.integrator, False),
        )
        scan = None
        for other in forms:
            is_wanted = not (other.zero and other.underdamped) or form.underdamped
            if is_wanted and self._is_allowed(other):
                scan = scan or Scan(self.data, paths._replace(active=()))
                yield from (own[1:] for own in scan.best(self.j, other)[:2])

    def _stands_for_lags(self, first: Scored, best: Scored) -> bool:
        """Return whether a new zero or pair only mimics lags that were ruled out."""
        form, found = first.paths.forms[self.j], best.paths.forms[self.j]
        if self.choices.is_open.n_poles or found == form:
            return False
        rival = first
        while rival.score >= best.score:
            longer = self._best_of(rival, _longer(*self._path(rival.paths)))
            if longer is rival:
                return False
            rival = longer
        return True

    def _is_allowed(self, form: Form) -> bool:
        """With no room for a dead time, a direct term would learn a controller."""
        is_prompt = form.is_direct and self.data.upper[self.j, DELAY] == 0
        if is_prompt and self.choices.is_open.zero and self.data.is_late[self.j]:
            return False
        return self.choices.allow(form)

    def _path(self, paths: Paths) -> Start:
        return paths.forms[self.j], self.data.table(paths.theta)[self.j]


def neighbours(form: Form, row: np.ndarray, may_skew: bool) -> Iterator[Start]:
    """Yield forms with a part more or less, and rows with much the same response."""
    lags = np.sort(form.lags(row)[2 * form.underdamped :])[::-1]
    slowest = form.lags(row).max(initial=1 + max(row[DELAY], 0))
    yield from _longer(form, row)
    if len(lags):
        yield _start(form, row, lags[:-1], delay=row[DELAY] + lags[-1])
    if form.zero:
        plain = form._replace(zero=False)
        yield _start(plain, row, lags, delay=row[DELAY] - row[ZERO])
        if len(lags):
            cancelled = np.abs(lags - row[ZERO]).argmin()
            yield _start(plain, row, np.delete(lags, cancelled))
    else:
        led = form._replace(zero=True)
        yield _start(led, row, lags, zero=0.0)
        yield _start(led, row, [_TAIL * slowest, *lags], zero=0.9 * _TAIL * slowest)
        if (wait := min(row[DELAY], slowest)) > 2:  # it may hide an inverse response
            yield _start(led, row, [*lags, wait], row[DELAY] - wait, -wait)
    yield from _retimed(form, row, may_skew)
    if form.underdamped:
        pair = np.exp(row[LAGS]) * np.array([1.3, 0.7])
        yield _start(form._replace(underdamped=False), row, [*pair, *lags])
    elif len(lags) > 1:
        paired = row.copy()
        paired[DAMPING], paired[LAGS : LAGS + 2] = -0.3, np.log(lags[:2]).mean()
        yield _start(form._replace(underdamped=True), paired, lags[2:])


def integrating(form: Form, row: np.ndarray) -> Start:
    """Return the path with an integrator for its slowest lag, at the same slope."""
    slowest, *lags = np.sort(form.lags(row)[2 * form.underdamped :])[::-1]
    form, row = _start(form._replace(integrator=True), row, lags)
    row[GAIN] /= slowest
    return form, row


def settling(form: Form, row: np.ndarray, lag: float) -> Start:
    """Return the path with a lag for its integrator, at the same slope."""
    lags = [lag, *form.lags(row)[2 * form.underdamped :]]
    form, row = _start(form._replace(integrator=False), row, lags)
    row[GAIN] *= lag
    return form, row


def _retimed(form: Form, row: np.ndarray, may_skew: bool) -> Iterator[Start]:
    """Yield paths whose responses begin on another row, which no descent reaches."""
    delay, plain = row[DELAY], form._replace(zero=form.zero and not form.is_direct)

    def moved(form: Form, delay: float, lag: float | None = None) -> Start:
        start = row.copy()
        start[DELAY], start[LAGS] = delay, row[LAGS] if lag is None else np.log(lag)
        return form, start

    if delay < 0:
        yield moved(form, 0.0)
    elif delay < 1 and may_skew:
        yield moved(plain, -_PART)
    if form.is_direct:
        yield from (moved(form, max(np.ceil(delay) + shift, 0)) for shift in (-1, 1))
        if form.n_poles and (delay > 0 or may_skew):  # a plain gain
            yield moved(plain, np.ceil(delay) - _PART, _PART / 10)
    elif 0 < delay < 1 and (direct := form._replace(zero=True)).is_direct:
        yield _start(direct, row, form.lags(row), delay=0.0, zero=0.0)


def _kind(form: Form, row: np.ndarray) -> tuple[Form, bool]:
    return form, bool(row[DELAY] < 0)


def _longer(form: Form, row: np.ndarray) -> Iterator[Start]:
    """Yield the path with one more lag, which takes its time from the dead time."""
    if LAGS + form.n_poles == len(row):
        return
    lags, wait = form.lags(row), 1 + max(row[DELAY], 0)
    sizes = [lags.min()] if len(lags) else []
    if not sizes or not 0.2 < sizes[0] / wait < 5:
        sizes.append(wait)
    for lag in _SPLIT * np.array(sizes):
        longer = [*lags[2 * form.underdamped :], lag]
        yield _start(form, row, longer, delay=row[DELAY] - lag / 2)


def _start(
    form: Form,
    row: np.ndarray,
    lags: np.ndarray | list[float],
    delay: float | None = None,
    zero: float | None = None,
) -> Start:
    """Return a path with these lags after any pair, as far as its row has room."""
    row, first = row.copy(), LAGS + 2 * form.underdamped
    row[first : first + len(lags)] = np.log(lags)[: len(row) - first]
    row[DELAY] = row[DELAY] if delay is None else max(delay, min(row[DELAY], 0.0))
    row[ZERO] = row[ZERO] if zero is None else zero
    return form._replace(n_poles=first - LAGS + len(lags)), row
