"""The Levenberg-Marquardt loop that every second-order solver runs, and its verdict.

The loop owns the damping, the acceptance of steps, the stopping rule and the history.
A solver gives it one function, ``linearize(point)``. That returns ``solve(damping)``,
which returns a `DampedStep`, whose ``retract()`` evaluates the point it leads to.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from sksysid._core.progress import silent

OUT_OF_ITERATIONS = (
    "The objective was still improving after {} iterations. Raise max_iter or tol, "
    "start closer to the solution, or lower n_states: spare states slow a fit down."
)
NOT_FINITE = (
    "The optimiser met values that are not finite. Bound the parameters with Param, "
    "or make the model's functions and their derivatives finite for every state."
)
STALLED = (
    "The optimiser stalled short of an optimum. If the model has corners (maximum, "
    "clip, abs, where), round them, for instance with jax.nn.softplus. Otherwise try "
    "other starting values, or n_init above 1."
)

LEAST_DAMPING, _MOST_DAMPING = 1e-15, 1e12
LARGEST_LOG_STEP = 1.5  # of a logarithm; Newton steps towards a bound have length 1
_CRAWL_STEPS = 10
_STALL_NATS = 1.0  # a gain still promised at the end, above which it is no optimum


class Evaluated(Protocol):
    @property
    def loss(self) -> float:
        """Infinite where the objective is not finite."""


Point = TypeVar("Point", bound=Evaluated)
Result = TypeVar("Result")


class DampedStep(NamedTuple, Generic[Point]):
    promise: float  # the fall of the loss that the quadratic model predicts
    # It returns None if the step is not worth a trial, and so needs more damping.
    retract: Callable[[], Point | None]
    is_undamped: bool = False  # whether less damping would hardly change it


# It returns None, or raises LinAlgError, if the damped curvature is indefinite.
Solve = Callable[[float], DampedStep[Point] | None]


class Minimum(NamedTuple, Generic[Result]):
    """The best finite iterate of a solver."""

    point: Result
    history: list[float]  # the loss at the start and after each iteration
    stop_reason: str = ""  # empty if converged

    @property
    def loss(self) -> float:
        return self.history[-1]


class Damping(NamedTuple):
    """How the damping follows the trials. It depends on what a trial costs."""

    first: float
    rise: float  # the factor after a refused step,
    fall: float  # and the divisor after an accepted one
    floor: float = 0.0  # the least after a refused step
    # The share of its promise that a step must keep for the damping to fall.
    trusted: float = 0.0
    explores: bool = False  # whether to try less damping too, as linearising is costly


class Tolerances(NamedTuple):
    """When the loop stops, in the unit of the loss."""

    promise: float  # a step that promises less is not tried
    gain: float  # that ``patience`` successive steps must make between them
    patience: int = 3
    # A variance whose estimate is zero is approached ever more slowly, while the other
    # parameters stand still. So ten steps must gain this many times ``gain``.
    crawl: float = 1e3
    nat: float = 1.0  # the size of one

    def are_met(self, history: list[float]) -> bool:
        tests = (self.patience, self.gain), (_CRAWL_STEPS, self.crawl * self.gain)
        return any(
            len(history) > steps and history[-1 - steps] - history[-1] < gain
            for steps, gain in tests
        )


@dataclass
class DampedLoop(Generic[Point]):
    """One descent. ``linearize`` returns None where derivatives are not finite."""

    linearize: Callable[[Point], Solve[Point] | None]
    schedule: Damping
    tolerances: Tolerances

    def __post_init__(self) -> None:
        self.damping = self.schedule.first
        self._solve: Solve[Point] | None = None
        self._is_blocked = False  # whether values that are not finite cut a step short

    def run(
        self,
        point: Point,
        max_iter: int,
        report: Callable[[float], None] = silent,
        abandon: Callable[[Point], bool] | None = None,
    ) -> Minimum[Point]:
        """Take steps until they gain too little, or reach a point to ``abandon``."""
        history = [point.loss]
        if not point.loss < np.inf:
            return Minimum(point, history, NOT_FINITE)
        for _ in range(max_iter):
            point, is_stuck = (found := self.step(point)), found is point
            history.append(point.loss)
            report(point.loss)
            if abandon and abandon(point):
                break
            if is_stuck or self.tolerances.are_met(history):
                return Minimum(point, history, self.verdict())
        return Minimum(point, history, OUT_OF_ITERATIONS.format(max_iter))

    def step(self, point: Point) -> Point:
        """Return a better point, or the same one if there is none."""
        self._solve = None  # frees the last curvature before the next is made
        self._solve, self._is_blocked = self.linearize(point), False
        schedule, is_first = self.schedule, True
        while self._solve and self.damping < _MOST_DAMPING:
            step, trial = self._try(point, self.damping)
            if step and trial is not None and trial.loss <= point.loss:
                break
            self.damping = max(schedule.rise * self.damping, schedule.floor)
            is_first = False
        else:
            return point
        if schedule.explores and is_first:
            step, trial = self._explore(point, step, trial)
        gain, trusted = point.loss - trial.loss, schedule.trusted * step.promise
        if gain >= trusted:
            self.damping = max(self.damping / schedule.fall, LEAST_DAMPING)
        elif gain < trusted / 3:
            self.damping *= 3
        return trial

    def verdict(self) -> str:
        """Return why the last point that was linearised is no optimum, or else ""."""
        if self._solve is None:
            return NOT_FINITE
        return verdict(self._solve, self.tolerances, self._is_blocked)

    def _explore(
        self, point: Point, step: DampedStep[Point], best: Point
    ) -> tuple[DampedStep[Point], Point]:
        """Lower the damping for as long as that gives a better step."""
        while self.damping > LEAST_DAMPING and not step.is_undamped:
            bolder, trial = self._try(point, self.damping / 10)
            if bolder is None or trial is None or trial.loss > best.loss:
                break
            step, best, self.damping = bolder, trial, self.damping / 10
        return step, best

    def _try(
        self, point: Point, damping: float
    ) -> tuple[DampedStep[Point] | None, Point | None]:
        assert self._solve is not None
        if (step := _solved(self._solve, damping)) is None:
            return None, None
        trial = point if step.promise < self.tolerances.promise else step.retract()
        self._is_blocked |= trial is not None and trial.loss == np.inf
        return step, trial


def verdict(solve: Solve[Point], tolerances: Tolerances, is_blocked: bool) -> str:
    """Return why a solver's resting point is no optimum, or "" if it is one.

    It is one if an undamped step promises little. ``is_blocked`` says that values which
    are not finite cut the last steps short.
    """
    dampings = np.logspace(-10, 10, 11)
    least = next((own for own in dampings if _solved(solve, own)), dampings[-1])
    # More damping than the least keeps clear of a nearly singular matrix.
    step = _solved(solve, 10 * least)
    if step and step.promise < max(_STALL_NATS * tolerances.nat, 100 * tolerances.gain):
        return ""
    return NOT_FINITE if is_blocked else STALLED


def _solved(solve: Solve[Point], damping: float) -> DampedStep[Point] | None:
    try:
        return solve(damping)
    except np.linalg.LinAlgError:
        return None
