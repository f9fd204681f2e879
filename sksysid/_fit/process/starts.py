"""Which paths lead to one output, with which shapes, and how its records begin.

All is judged by the score of one-step errors under a drift, which neither feedback nor
the drift misleads. Paths join one at a time in their plainest forms, the most telling
first. Then forms, hums and the disturbance change in turn, until none does.
"""

from dataclasses import dataclass

import numpy as np

from sksysid._core.delays import unknown_start
from sksysid._core.thresholds import INTEGRATOR_LAG
from sksysid._data.rest import must_rest
from sksysid._fit.process.hum import UNIT, likeliest_hum
from sksysid._fit.process.lag_chain import DELAY, GAIN, LAGS, Form
from sksysid._fit.process.neighbours import FormSearch, integrating, settling
from sksysid._fit.process.paths import HUMS, SAME_NATS, PathData, Paths, Scored
from sksysid._fit.process.scan import Guess, Scan
from sksysid._fit.process.structure import Choices

_NEARLY_WHITE = 0.2  # nats for each sample, beyond which no new fit saves white noise

_SAME_DELAY, _SAME_LAG = 2.0, 1.0  # samples and logarithms, within which a scan agrees
_DOMINANT = 0.15  # nats for each sample, of a path that explains a quarter of the rest
_ROUNDS = 4


def settled(data: PathData, paths: Paths, disturbance: str) -> Scored:
    """Decide how the records begin, and on the disturbance."""
    best = _in_turn(data, paths, disturbance)
    if disturbance != "auto" or not best.paths.disturber.n_values:
        return best
    # A disturbance can stand in for a first state, and for the errors that it allows
    # the paths. So white noise gets a fit of its own.
    white = _with_kind(_moving(data, best.paths), "white")
    if data.refined(white, 0).score - best.score > _NEARLY_WHITE * data.n_samples:
        return best
    trial = _in_turn(data, data.refined(white).paths, disturbance)
    if trial.paths.disturber.n_values:
        return best
    # A walk pays for each record's unknown level, so white noise must as well.
    faint = _with_kind(trial.paths, "drift")
    losses = [data.errors(own).at(own.theta).loss for own in (faint, trial.paths)]
    rival = data.refined(best.paths._replace(skipped=trial.paths.skipped))
    return trial if trial.score + max(losses[0] - losses[1], 0) < rival.score else best


def _in_turn(data: PathData, paths: Paths, disturbance: str) -> Scored:
    moving, resting = _moving(data, paths), paths._replace(skipped=None)
    if moving.skipped is not None and _is_clearly_better(data, moving, resting):
        paths = data.refined(moving).paths
    else:
        paths = resting
    return data.refined(data.with_disturbance(paths, disturbance))


def _moving(data: PathData, paths: Paths) -> Paths:
    """Return the candidate with a free first state, if the records can show one."""
    if must_rest(data.records):
        return paths._replace(skipped=None)
    delays = np.zeros(len(paths.forms))
    # The errors of a disturbance read the two rows before their own.
    delays[[*paths.active]] = data.table(paths.theta)[[*paths.active], DELAY] + 2
    return paths._replace(skipped=unknown_start(data.records, delays))


def _with_kind(paths: Paths, kind: str) -> Paths:
    return paths._replace(disturber=paths.disturber._replace(kind=kind))


def _is_clearly_better(data: PathData, moving: Paths, resting: Paths) -> bool:
    """Test the squared errors, of which a free first state also leaves some out."""
    free, still = data.errors(moving), data.errors(resting)
    points = free.at(moving.theta), still.at(resting.theta)
    n_states = [sum(len(part.basis) for part in own.parts) for own in points]
    n_more = still.n_values - free.n_values + n_states[0] - n_states[1]
    gain = still.n_values * points[1].variance / points[0].variance - free.n_values
    return bool(gain > n_more + 4 * np.sqrt(2 * max(n_more, 1)))


@dataclass(frozen=True)
class PathSearch:
    data: PathData
    disturbance: str
    choices: list[Choices]  # for each input
    finds_hums: bool

    def best(self, empty: Paths, given: np.ndarray) -> tuple[Paths, np.ndarray]:
        """Return the best candidate, and which of its paths the data show.

        ``given`` has rows that are tried too, with NaN for what they leave open.
        """
        allowed = [j for j, form in enumerate(empty.forms) if not form.is_empty]
        inputs = [
            j for j in allowed if self.data.lower[j, GAIN] or self.data.upper[j, GAIN]
        ]
        best = self.data.refined(empty, 5)
        scan = Scan(self.data, best.paths)
        first = {j: self._guesses(scan, empty, j) for j in inputs}
        for j in sorted(inputs, key=lambda j: -first[j][0].nats):
            found = self._scan(best.paths, j) if best.paths.active else first[j]
            best = self._with_path(best, j, found)
        best = before = self._settled(self._with_hums(best).paths)
        for j in inputs:
            if j not in best.paths.active and best.paths.disturber.n_values:
                best = self._behind_drift(best, j)
        active = best.paths.active
        for j in (*active, *(j for j in inputs if j not in active)):
            best = self._rescanned(best, j)
            if not np.isnan(given[j, [DELAY, LAGS]]).all():
                row = np.where(np.isnan(given[j]), first[j][0].row, given[j])
                best = self._improved(best, j, [Guess(np.inf, empty.forms[j], row)])
        for _ in range(_ROUNDS):
            plain, best = best, self._with_hums(self._reformed(best))
            if best is not before:
                best = before = self._settled(best.paths)
            if _structure(best.paths) == _structure(plain.paths):
                break
            # What the misfit hid may show now, and what stood in for it may go.
            for j in inputs:
                best = self._rescanned(best, j)
        return self._with_absent(best.paths, allowed)

    def _scan(self, paths: Paths, j: int) -> list[Guess]:
        return self._guesses(Scan(self.data, paths), paths, j)

    def _guesses(self, scan: Scan, paths: Paths, j: int) -> list[Guess]:
        form, choices = paths.forms[j], self.choices[j]
        found = scan.best(j, form)
        direct = Form(1 - form.integrator, True, form.integrator, False)
        if choices.allow(direct) and not self.data.least_delay(j, direct):
            more = self.data.form_penalty(direct) - self.data.form_penalty(form)
            guess = scan.at_once(j, direct)
            if guess.nats - more > found[0].nats and not self.data.is_late[j]:
                return [guess, *found]
        return found

    def _with_path(self, best: Scored, j: int, found: list[Guess]) -> Scored:
        """Add a path if it earns its penalty. The first stays, as the best guess."""
        paths = best.paths
        is_needed = not paths.active or not self._may_be_absent(j)
        if found[0].nats < 0 and not is_needed:
            return best
        trial = self._best_of(paths._replace(active=(*paths.active, j)), j, found)
        return trial if is_needed else _better(best, trial)

    def _behind_drift(self, best: Scored, j: int) -> Scored:
        """A drift can mimic the response to a few steps, so look without it too."""
        paths = best.paths
        white = paths._replace(disturber=paths.disturber._replace(kind="white"))
        found = self._scan(white, j)[:1]
        if found[0].nats < _DOMINANT * self.data.n_samples:
            return best
        added = self._best_of(white._replace(active=(*paths.active, j)), j, found).paths
        trial = self.data.refined(self.data.with_disturbance(added, self.disturbance))
        return _better(best, trial)

    def _improved(self, best: Scored, j: int, found: list[Guess]) -> Scored:
        if j not in best.paths.active:
            return self._with_path(best, j, found)
        return _better(best, self._best_of(best.paths, j, found))

    def _best_of(self, paths: Paths, j: int, found: list[Guess]) -> Scored:
        starts = [self.data.with_row(paths, j, row, form) for _, form, row in found]
        if len(paths.active) > 2 and len(found) > 1:
            # Among many paths, the starts of one are compared with the others held.
            data, alone = self.data.alone(starts[0], j)
            trials = (data.with_row(alone, j, row, form) for _, form, row in found)
            own = min(map(data.refined, trials), key=_score).paths
            starts = [
                self.data.with_row(paths, j, data.table(own.theta)[j], own.forms[j])
            ]
        return min(map(self.data.refined, starts), key=_score)

    def _may_be_absent(self, j: int) -> bool:
        return bool(self.data.lower[j, GAIN] <= 0 <= self.data.upper[j, GAIN])

    def _rescanned(self, best: Scored, j: int) -> Scored:
        """Look again at one input, now that the rest of the model is known."""
        paths = best.paths
        others = paths._replace(active=tuple(k for k in paths.active if k != j))
        found = self._scan(others, j)
        if j not in paths.active:
            return self._with_path(best, j, found)
        gaps = np.abs([own.row for own in found] - self.data.table(paths.theta)[j])
        is_new = (gaps[:, DELAY] > _SAME_DELAY) | (gaps[:, LAGS] > _SAME_LAG)
        if is_new.any():
            best = self._improved(best, j, [a for a, new in zip(found, is_new) if new])
        is_weak = found[0].nats < 5 * self.data.form_penalty(paths.forms[j])
        if others.active and self._may_be_absent(j) and is_weak:
            without = self.data.refined(others._replace(theta=best.paths.theta))
            best = _better(best, without)
        return best

    def _reformed(self, best: Scored) -> Scored:
        """Give each path the form that suits it, where the user has left that open."""
        for j in best.paths.active:
            if any(self.choices[j].is_open) or best.paths.forms[j].is_direct:
                data, alone = self.data.alone(best.paths, j)
                if found := FormSearch(data, j, self.choices[j]).best(alone):
                    row, form = data.table(found.theta)[j], found.forms[j]
                    trial = self.data.with_row(best.paths, j, row, form)
                    best = _better(best, self.data.refined(trial))
        return self._with_integrators(best)

    def _with_integrators(self, best: Scored) -> Scored:
        """Try integrators, if the main path is far from settled within the records.

        They must beat slow lags in their place. Both sides have the same disturbance
        and a free rate, so that no drift can vote for them.
        """
        data, paths = self.data, best.paths
        table, longest = data.table(paths.theta), max(map(len, data.records))
        starts = {
            j: integrating(form, table[j])
            for j, form in enumerate(paths.forms)
            if self.choices[j].is_open.integrator
            and not form.integrator
            and form.n_poles > 2 * form.underdamped
        }
        slow = [
            j
            for j in paths.active
            if j in starts
            and paths.forms[j].lags(table[j]).max() > INTEGRATOR_LAG * longest
        ]
        if not slow:
            return best
        # A minor path alone is too easily the drift.
        groups = {tuple(starts), tuple(slow if paths.active[0] in slow else starts)}
        rival, trials = data.refined(paths._replace(has_rate=True)), []
        for group in groups:
            trial = rival.paths
            for j in group:
                form, row = starts[j][0], starts[j][1].copy()
                if not self.choices[j].allow(form):  # the number of lags is given
                    row[LAGS + form.n_poles] = np.log(1 + row[DELAY] / 3)
                    form = form._replace(n_poles=form.n_poles + 1)
                trial = data.with_row(trial, j, row, form)
            trials.append((data.refined(trial), group))
        found, group = min(trials, key=lambda own: own[0].score)
        lagging, table = found.paths, data.table(found.paths.theta)
        for j in group:
            form, row = settling(found.paths.forms[j], table[j], longest)
            lagging = data.with_row(lagging, j, row, form)
        if found.score >= rival.score or found.score >= data.refined(lagging).score:
            return best
        if not self._is_shown(found.paths):
            return best
        disturber = paths.disturber._replace(kind="drift", integrates=True)
        theta = np.r_[found.paths.theta[0], -99.0, found.paths.theta[2:]]
        return self._settled(found.paths._replace(disturber=disturber, theta=theta))

    def _with_hums(self, best: Scored) -> Scored:
        """Drop each hum that the paths now explain, and add those that are left."""
        for place in best.paths.hums:
            others = tuple(own for own in best.paths.hums if own != place)
            best = _better(best, self.data.refined(best.paths._replace(hums=others), 5))
        for place in np.setdiff1d(HUMS, best.paths.hums) if self.finds_hums else ():
            paths = best.paths
            point = self.data.errors(paths).at(paths.theta)
            errors = point.errors
            if not errors or (frequency := likeliest_hum(errors)) is None:
                break
            theta = paths.theta.copy()
            theta[place] = frequency / UNIT
            trial = paths._replace(theta=theta, hums=(*paths.hums, int(place)))
            if (best := _better(best, self.data.refined(trial))).paths is paths:
                break
        return best

    def _settled(self, paths: Paths) -> Scored:
        return settled(self.data, paths, self.disturbance)

    def _is_shown(self, paths: Paths) -> bool:
        """The first path stayed untested, as the best guess. Any others have paid."""
        if len(paths.active) != 1 or not self._may_be_absent(paths.active[0]):
            return True
        without = self.data.refined(paths._replace(active=()), 5)
        return self.data.refined(paths, 5).score < without.score

    def _with_absent(self, paths: Paths, inputs: list[int]) -> tuple[Paths, np.ndarray]:
        """An absent path gets a typical shape, so that its gain has an error bar."""
        data, absent = self.data, tuple(j for j in inputs if j not in paths.active)
        is_shown = np.isin(range(len(paths.forms)), paths.active) & self._is_shown(
            paths
        )
        table, typical = data.table(paths.theta), np.zeros(data.lower.shape[1])
        slowest = [paths.forms[j].lags(table[j]).max(initial=1.0) for j in paths.active]
        typical[LAGS:] = np.log(slowest or [1.0]).mean() - np.arange(
            len(typical) - LAGS
        )
        for j in absent:
            form = self.choices[j].plain
            if paths.forms[j].integrator and not form.integrator:
                form = paths.forms[j]
            row = np.clip(typical, data.lower[j], data.upper[j])
            paths = data.with_row(paths, j, row, form)
        return paths._replace(active=paths.active + absent, held=absent), is_shown


def _score(candidate: Scored) -> float:
    return candidate.score


def _better(best: Scored, trial: Scored) -> Scored:
    return trial if trial.score < best.score - SAME_NATS else best


def _structure(paths: Paths) -> tuple[object, ...]:
    return paths.forms, paths.hums, paths.disturber
