"""Which paths lead to one output, with which shapes, and how its records begin.

All is judged by the likelihood of one-step errors under a drift, which neither feedback
nor the drift misleads. Paths join one at a time, the most telling first.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from sksysid._backend.core.delays import unknown_start
from sksysid._backend.core.score import delay_penalty
from sksysid._data.rest import must_rest

delay_toll = partial(delay_penalty, 3000)
from sksysid.models.process.lag_chain import DELAY, GAIN, LAGS
from sksysid.models.process.paths import PathData, Paths
from sksysid.models.process.scan import Scan

_SAME_DELAY, _SAME_LAG = 2.0, 1.0  # samples and logarithms, within which a scan agrees
_SAME_NATS = 0.1
_DOMINANT = 0.15  # nats for each sample, of a path that explains a quarter of the rest
_SPLITS = 0.1, 0.4  # of a path's slowest lag, that a further lag starts from


@dataclass(frozen=True)
class PathSearch:
    data: PathData
    disturbance: str
    growing: np.ndarray  # the inputs whose number of lags is to be found

    def best(self, empty: Paths, given: np.ndarray) -> tuple[Paths, np.ndarray]:
        """Return the best candidate, and which of its paths the data show.

        ``given`` has rows that are tried too, with NaN for what they leave open.
        """
        allowed = [j for j, form in enumerate(empty.forms) if not form.is_empty]
        inputs = [
            j for j in allowed if self.data.lower[j, GAIN] or self.data.upper[j, GAIN]
        ]
        loss, paths = self.data.refined(empty, 5)
        scan = Scan(self.data, paths)
        first = {j: scan.best(j) for j in inputs}
        for j in sorted(inputs, key=lambda j: -first[j][0][0]):
            found = Scan(self.data, paths).best(j) if paths.active else first[j]
            loss, paths = self._with_path(loss, paths, j, found)
        loss, paths = self._settled(paths)
        before = paths
        for j in inputs:
            if j not in paths.active and paths.disturber.n_values:
                loss, paths = self._behind_drift(loss, paths, j)
        for j in (*paths.active, *(j for j in inputs if j not in paths.active)):
            loss, paths = self._rescanned(loss, paths, j)
            if not np.isnan(given[j, [DELAY, LAGS]]).all():
                row = np.where(np.isnan(given[j]), first[j][0][1], given[j])
                loss, paths = self._improved(loss, paths, j, [(np.inf, row)])
        for j in np.flatnonzero(self.growing).tolist():
            while j in paths.active and (grown := self._grown(loss, paths, j)):
                loss, paths = grown
        if paths is not before:
            loss, paths = self._settled(paths)
        return self._with_absent(paths, allowed)

    @property
    def _price(self) -> float:
        """The nats that a path must gain, beyond the toll of its dead time."""
        return float(np.log(sum(map(len, self.data.records))))

    def _with_path(
        self, loss: float, paths: Paths, j: int, found: list[tuple[float, np.ndarray]]
    ) -> tuple[float, Paths]:
        """Add a path if it earns its price. The first stays, as the best guess."""
        is_needed = not paths.active or not self._may_be_absent(j)
        if found[0][0] < self._price / 2 and not is_needed:
            return loss, paths
        trial = self._best_of(paths._replace(active=(*paths.active, j)), j, found)
        return trial if is_needed or trial[0] < loss - self._price else (loss, paths)

    def _behind_drift(self, loss: float, paths: Paths, j: int) -> tuple[float, Paths]:
        """A drift can mimic the response to a few steps, so look without it too."""
        white = paths._replace(disturber=paths.disturber._replace(kind="white"))
        scan = Scan(self.data, white)
        found = scan.best(j)[:1]
        if found[0][0] < _DOMINANT * scan.n_values:
            return loss, paths
        added = self._best_of(white._replace(active=(*paths.active, j)), j, found)[1]
        trial = self.data.refined(self.data.with_disturbance(added, self.disturbance))
        return trial if trial[0] < loss - self._price else (loss, paths)

    def _improved(
        self, loss: float, paths: Paths, j: int, found: list[tuple[float, np.ndarray]]
    ) -> tuple[float, Paths]:
        if j not in paths.active:
            return self._with_path(loss, paths, j, found)
        trial = self._best_of(paths, j, found)
        return trial if trial[0] < loss - _SAME_NATS else (loss, paths)

    def _best_of(
        self, paths: Paths, j: int, found: list[tuple[float, np.ndarray]]
    ) -> tuple[float, Paths]:
        trials = (
            self.data.refined(self.data.with_row(paths, j, row)) for _, row in found
        )
        return min(trials, key=lambda trial: trial[0])

    def _may_be_absent(self, j: int) -> bool:
        return bool(self.data.lower[j, GAIN] <= 0 <= self.data.upper[j, GAIN])

    def _rescanned(self, loss: float, paths: Paths, j: int) -> tuple[float, Paths]:
        """Look again at one input, now that the rest of the model is known."""
        others = paths._replace(active=tuple(k for k in paths.active if k != j))
        found = Scan(self.data, others).best(j)
        if j not in paths.active:
            return self._with_path(loss, paths, j, found)
        gaps = np.abs([row for _, row in found] - self.data.table(paths.theta)[j])
        is_new = (gaps[:, DELAY] > _SAME_DELAY) | (gaps[:, LAGS] > _SAME_LAG)
        if is_new.any():
            found_anew = [own for own, new in zip(found, is_new) if new]
            loss, paths = self._improved(loss, paths, j, found_anew)
        if others.active and self._may_be_absent(j) and found[0][0] < 4 * self._price:
            without = self.data.refined(others._replace(theta=paths.theta))
            if without[0] < loss + self._price:
                return without
        return loss, paths

    def _grown(self, loss: float, paths: Paths, j: int) -> tuple[float, Paths] | None:
        """Return the candidate with one more lag, if that earns half a path's price."""
        form, row, trials = paths.forms[j], self.data.table(paths.theta)[j], []
        if LAGS + form.n_poles == len(row):
            return None
        forms = (
            *paths.forms[:j],
            form._replace(n_poles=form.n_poles + 1),
            *paths.forms[j + 1 :],
        )
        for share in _SPLITS:
            # The new lag takes its time from the dead time.
            lag, moved = share * form.lags(row).max(initial=1 + row[DELAY]), row.copy()
            moved[DELAY], moved[LAGS + form.n_poles] = row[DELAY] - lag / 2, np.log(lag)
            trials.append((0.0, moved))
        trial = self._best_of(paths._replace(forms=forms), j, trials)
        tolls = [
            delay_toll(self.data.table(own.theta)[j, DELAY])
            for own in (paths, trial[1])
        ]
        return (
            trial if trial[0] + tolls[0] - tolls[1] < loss - self._price / 2 else None
        )

    def _settled(self, paths: Paths) -> tuple[float, Paths]:
        """Decide how the records begin, and then on the disturbance."""
        data, resting = self.data, paths._replace(skipped=None)
        delays = np.zeros(len(paths.forms))
        delays[[*paths.active]] = data.table(paths.theta)[[*paths.active], DELAY] + 1
        moving = paths._replace(skipped=unknown_start(data.records, delays))
        if not must_rest(data.records) and self._is_clearly_better(moving, resting):
            paths = data.refined(moving)[1]
        else:
            paths = resting
        return data.refined(data.with_disturbance(paths, self.disturbance))

    def _is_clearly_better(self, moving: Paths, resting: Paths) -> bool:
        """Test the squared errors, of which a free first state also leaves some out."""
        free, settled = self.data.errors(moving), self.data.errors(resting)
        points = free.at(moving.theta), settled.at(resting.theta)
        n_states = [sum(len(part.basis) for part in own.parts) for own in points]
        n_more = settled.n_values - free.n_values + n_states[0] - n_states[1]
        gain = (
            settled.n_values * points[1].variance / points[0].variance - free.n_values
        )
        return bool(gain > n_more + 4 * np.sqrt(2 * max(n_more, 1)))

    def _with_absent(self, paths: Paths, inputs: list[int]) -> tuple[Paths, np.ndarray]:
        """An absent path gets a typical shape, so that its gain has an error bar."""
        data, absent = self.data, tuple(j for j in inputs if j not in paths.active)
        is_shown = np.isin(range(len(paths.forms)), paths.active)
        if len(paths.active) == 1 and self._may_be_absent(paths.active[0]):
            losses = (
                data.refined(own, 5)[0] for own in (paths, paths._replace(active=()))
            )
            is_shown &= next(losses) < next(losses) - self._price
        typical = np.zeros(data.lower.shape[1])
        typical[LAGS:] = data.table(paths.theta)[[*paths.active] or inputs, LAGS].mean()
        typical[LAGS:] -= np.arange(len(typical) - LAGS)
        for j in absent:
            paths = data.with_row(
                paths, j, np.clip(typical, data.lower[j], data.upper[j])
            )
        return paths._replace(active=paths.active + absent, held=absent), is_shown
