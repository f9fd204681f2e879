"""How a nonlinear model behaves on inputs that it was not fitted to."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from sksysid._core.equations import Params
from sksysid._core.linalg import spectral_radius
from sksysid._core.records import Record, excerpt, head
from sksysid._core.thresholds import (
    FENCE_MARGINS,
    RUNAWAY_OUTPUTS,
    SLIGHT_SHORTFALL,
    UNSIMULATED,
)
from sksysid._fit.nonlinear.candidates import Candidates, without_gain, without_noise
from sksysid._objectives.errors.segments import (
    BATCH_ROWS,
    SEGMENT,
    WHOLE,
    SegmentBatch,
    Segments,
    run_segments,
)
from sksysid._optimize.segment_steps import Point
from sksysid.models._static_curves import fence_around, widened

# Of the runs, which follow each other and so show a slow divergence.
_AMPLITUDES = np.repeat([1.0, 2.0, 4.0], [16, 8, 8])
_ALIKE = 16  # the first runs, which stay within the inputs' range
_HELD_ROWS = 50  # of each step


@dataclass
class Probes:
    """A model is sound if it strays no further than a ``linear`` fit of the data."""

    candidates: Candidates
    linear: Point
    _fences: dict[int, tuple[Point, Params | None]] = field(default_factory=dict)

    def is_sound(self, point: Point) -> bool:
        return point is self.linear or self.fence(point) is not None

    def fence(self, point: Point) -> Params | None:
        """Return the widest that makes the model sound, if any does."""
        if id(point) not in self._fences:
            tight = self.tightest(point)
            fences = (widened(tight, margin) for margin in FENCE_MARGINS)
            sound = (own for own in fences if self.holds(point, own))
            self._fences[id(point)] = point, next(sound, None)
        return self._fences[id(point)][1]

    def tightest(self, point: Point) -> Params:
        mixes = self.candidates.structure == "general"
        return fence_around(point.p, self.candidates.arguments(point), mixes)

    def holds(self, point: Point, fence: Params) -> bool:
        """Whether it stays near the linear fit, and simulates the data as well.

        Segments that are fitted as simulations are judged whole only at the end.
        """
        if not self.stays_near(p := point.p | fence):
            return False
        return not self.candidates.predicts or not self.is_worse(p, point)

    def stays_near(self, p: Params) -> bool:
        return bool(np.all(self._reach(p, len(_AMPLITUDES)) <= self._bounds))

    def is_worse(self, p: Params, point: Point) -> bool:
        """A chaotic plant has no simulation, and nor has one that only noise drives."""
        error = self.linear_error
        return error < UNSIMULATED and self.error(p, point) > SLIGHT_SHORTFALL * error

    def strays(self, point: Point) -> bool:
        """A quick test, on two runs within the range of the inputs."""
        p = point.p | widened(self.tightest(point), FENCE_MARGINS[-1])
        return not np.all(self._reach(p, 2) <= self._bounds[:2])

    def typical_outputs(self, point: Point) -> np.ndarray:
        """Return those for inputs like the ones of training, from the mean state."""
        p = point.p | widened(self.tightest(point), FENCE_MARGINS[-1])
        return np.vstack([self._outputs(p, [u]) for u in self._inputs[:_ALIKE:2]])

    def typical_records(self, outputs: np.ndarray) -> list[Record]:
        """Return those inputs with such outputs, less the rows in which they begin."""
        lengths = self.candidates.segments.batch(0).is_real.sum(axis=0)
        records = [
            Record(u[n // 10 : n, k], y[n // 10 : n, k])
            for u, y in zip(self._inputs[::2], outputs)
            for k, n in enumerate(lengths)
            if n
        ]
        return head(records, BATCH_ROWS - lengths.sum()) or records[:1]

    @cached_property
    def _inputs(self) -> list[np.ndarray]:
        """In turn they have the values and the spectrum of training, or are steps."""
        batch, rng = self.candidates.segments.batch(0), np.random.default_rng(0)
        seen, n_rows = batch.u[batch.is_real], len(batch.u)
        spectrum, found = np.fft.rfft(batch.u, axis=0), []
        for k, amplitude in enumerate(_AMPLITUDES):
            if k % 2:
                levels = seen[rng.integers(len(seen), size=batch.is_real.shape)]
                found.append(amplitude * levels[np.arange(n_rows) // _HELD_ROWS])
                continue
            turns = np.exp(2j * np.pi * rng.random((*spectrum.shape[:2], 1)))
            ranks = np.fft.irfft(spectrum * turns, n_rows, 0).argsort(0).argsort(0)
            found.append(amplitude * np.take_along_axis(np.sort(batch.u, 0), ranks, 0))
        return found

    @cached_property
    def _bounds(self) -> np.ndarray:
        y = np.nan_to_num(self.candidates.segments.batch(0).y)
        # An integrator that was fitted as slightly unstable would excuse anything.
        A = (p := self.linear.p)["A"] / max(spectral_radius(p["A"]), 1)
        reach = np.nan_to_num(self._reach(p | {"A": A}, len(_AMPLITUDES)), nan=np.inf)
        return RUNAWAY_OUTPUTS * np.maximum(reach, abs(y).max() + 1)

    def _reach(self, p: Params, n_runs: int) -> np.ndarray:
        """Return the largest output so far, after each run."""
        outputs = self._outputs(p, self._inputs[:n_runs])
        return np.maximum.accumulate(abs(outputs).max(axis=(1, 2, 3)))

    def _outputs(self, p: Params, inputs: list[np.ndarray]) -> np.ndarray:
        batch, found = self.candidates.segments.batch(0), []
        x0 = np.zeros((batch.u.shape[1], len(p["A"])))
        for u in inputs:
            states, errors = self._run(
                p, x0, batch._replace(u=u, y=np.zeros_like(batch.y))
            )
            x0 = states[-1] * (len(u) < 2 * SEGMENT)  # a long run is enough alone
            found.append(-errors * batch.is_real[..., None])
        return np.array(found)

    @cached_property
    def _first_record(self) -> SegmentBatch:
        return Segments(
            excerpt(self.candidates.data.readers[:1], WHOLE), 0, WHOLE
        ).batch(0)

    @cached_property
    def linear_error(self) -> float:
        return self.error(self.linear.p, self.linear)

    def error(self, p: Params, point: Point) -> float:
        """Return that of the first record's simulation, as a share of its spread."""
        y = (batch := self._first_record).y
        errors = self._run(p, point.x0[0, :1], batch)[1]
        spread = np.nansum((y - np.nanmean(y, axis=0)) ** 2) + 1e-300
        return float(np.nan_to_num(np.sqrt(np.sum(errors**2) / spread), nan=np.inf))

    def _run(self, p: Params, x0: np.ndarray, batch: SegmentBatch) -> list[np.ndarray]:
        p = without_gain(without_noise(p))
        return [*map(np.asarray, run_segments(self.candidates.equations, p, x0, batch))]
