"""A fitted model that runs beside its plant."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from sksysid._checks import argument, checked_covariance
from sksysid._core.equations import Belief
from sksysid._core.linalg import covariance_root
from sksysid._core.records import Record
from sksysid._data.clock import unless_even
from sksysid._data.packing import Packing, Part
from sksysid._data.table import same_labels
from sksysid._docstrings import with_shared_docs
from sksysid._estimators.c_filter.source import Blueprint, write_c
from sksysid._estimators.channels import check_new_data, clock_of
from sksysid._estimators.simulation import check_first_states
from sksysid._fit.per_record import UNKNOWN
from sksysid._fit.physical.checks import is_covariance
from sksysid._fitted.retuned import Noises
from sksysid._fitted.steppers import KalmanStepper


@with_shared_docs
class RunningFilter:
    """A Kalman filter that takes one sample at a time. ``make_filter()`` makes one.

    It works in the units of the data, with the offsets, dead times and any disturbance
    inside. Its memory does not grow.

    Before the first sample, each input is taken to have held its
    first value. For a nonlinear model it is the extended Kalman filter. It pickles.

    Parameters
    ----------
    estimator : fitted estimator
        The model.
    %(filter_parameters)s
    """

    __module__ = "sksysid"  # pickles name the public path

    def __init__(
        self,
        estimator: Any,
        x0: Any = None,
        *,
        P0: Any = None,
        process_noise: Any = None,
        measurement_noise: Any = None,
    ) -> None:
        estimator = estimator._as_it_stands()
        # A later fit replaces the estimator's attributes, and leaves these alone.
        self._estimator = object.__new__(type(estimator))
        vars(self._estimator).update(vars(estimator))
        self._x0 = (
            None if x0 is None else check_first_states(x0, 1, estimator.n_states_)[0]
        )
        given = {"P0": P0, "process_noise": process_noise}
        self._tuning = [  # the first covariance, and the two noises
            None if own is None else checked_covariance(name, own, estimator.n_states_)
            for name, own in given.items()
        ] + [_checked_sensors(measurement_noise, estimator.n_outputs_)]
        # A ring of the recent inputs, with the latest at ``_count - 1``.
        self._inputs = np.zeros(
            (estimator._current_fit().longest_delay + 2, estimator.n_features_in_)
        )
        self._count, self._time = 0, None
        self._begin(estimator._fitted.inputs.mean)

    @property
    def state_(self) -> np.ndarray:
        """The mean of the state at the latest sample, given all samples so far."""
        return np.array(self._stepper.filtered.mean[: self._estimator.n_states_])

    @property
    def covariance_(self) -> np.ndarray:
        """The covariance of that state."""
        own = slice(self._estimator.n_states_)
        return np.array(self._stepper.filtered.covariance[own, own])

    def update(self, u: Any, y: Any, *, time: Any = None) -> Any:
        """Take in one sample. One that is refused leaves the filter as it was.

        Parameters
        ----------
        u : array-like of shape (n_inputs,), float or None
            The inputs that are applied from this sample on. None for a time series.
        y : array-like of shape (n_outputs,), float or None
            The outputs. NaN is a missing one, and None says that all are missing.
        time : float or timestamp, default=None
            Only for a model with ``dt=None``: the time of the sample. By default it
            comes ``dt_`` after the one before.

        Returns
        -------
        y : ndarray of shape (n_outputs,), or float
            The outputs without their noise, given this sample and all before it. It
            is a float if ``y`` was 1-D in ``fit``.
        """
        own = self._estimator
        u, total = _sample(
            () if u is None else u, own.input_names_, own._input_labels, "u"
        )
        if not math.isfinite(total):
            raise ValueError(f"u is {u}, but every input must be known and finite.")
        y = [np.nan] * own.n_outputs_ if y is None else y
        y, total = _sample(y, own.output_names_, own._output_labels, "y")
        complete = math.isfinite(total)
        if not complete and np.isinf(y).any():
            raise ValueError(f"y is {y}. Use NaN, not infinity, for a missing output.")
        output = self._step(u, y, complete, 1.0 if time is None else self._until(time))
        self._time = time
        return float(output[0]) if own._flat_output else output

    def forecast(
        self,
        u_future: Any = None,
        return_std: bool = False,
        *,
        steps: int | None = None,
    ) -> Any:
        """Predict the samples that follow the latest one. The filter does not change.

        Parameters
        ----------
        u_future : array-like of shape (n_steps, n_inputs), default=None
            Their inputs. With ``dt=None`` in the model, its index has their times.
        return_std : bool, default=False
            Whether to return standard deviations too.
        steps : int, default=None
            For a time series, the number of samples.

        Returns
        -------
        y : array of shape (n_steps, n_outputs) or (n_steps,)
            The forecast, with the index of ``u_future`` if that has one.
        std : array of the same form
            Standard deviations, if ``return_std``.
        """
        future, wait, packing = self._check_future(u_future, steps)
        twin = object.__new__(RunningFilter)
        vars(twin).update(vars(self), _inputs=self._inputs.copy())
        twin._stepper = copy.copy(self._stepper)
        nothing, means, stds = np.full(self._estimator.n_outputs_, np.nan), [], []
        for u, duration in zip(future.u, [wait, *future.steps().duration]):
            means.append(twin._step(u, nothing, False, duration))
            stds.append(np.sqrt(twin._stepper.variances()))
        wanted = [means, stds] if return_std else [means]
        return self._estimator._answer(packing, [[*map(np.array, wanted)]])

    def to_c(self, path: Any, *, dtype: str = "float64") -> None:
        """Write this filter as C99 that allocates nothing, with a header beside it.

        For ``plant.c`` there is a struct ``plant``, whose first member is the state as
        in ``state_``. ``plant_init(&filter)`` starts it as ``make_filter`` did, and
        ``plant_update(&filter, u, y)`` takes one sample. A NaN is a missing output.
        Physical and nonlinear models need CasADi to write the code, but not to run it.

        Parameters
        ----------
        path : str or path-like
            The source file. Its stem must be a name in C.
        dtype : {"float64", "float32"}, default="float64"
            The type of all numbers in the code.
        """
        usual, depth = self._estimator._fitted.inputs.mean, len(self._inputs) + 1

        def begun(u: np.ndarray) -> Any:
            twin = object.__new__(RunningFilter)
            vars(twin).update(vars(self))
            twin._begin(u)
            return twin._stepper

        def rows(past: np.ndarray) -> Record:
            y = np.zeros(self._estimator.n_outputs_)
            if not isinstance(self._stepper, KalmanStepper):
                return self._routed(past, y, 1.0).read(-2)
            return Record(
                past[None, -1 - self._lagged.lags, self._lagged.inputs], y[None]
            )

        first = self._first_belief(usual)[1]
        plan = Blueprint(
            self._estimator, usual, depth, begun, rows, first, self._x0 is None
        )
        write_c(plan, path, dtype)

    def __getstate__(self) -> dict[str, Any]:
        plain = {name: vars(self)[f"_{name}"] for name in _STORED}
        plain["root"] = self._stepper.root
        ahead, filtered = self._stepper.ahead, tuple(self._stepper.filtered)
        is_linear = isinstance(ahead, Belief)
        return plain | {"ahead": tuple(ahead) if is_linear else ahead, "now": filtered}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "tuning" not in state:  # before format 7
            is_linear = isinstance(state["ahead"], tuple)
            root = covariance_root(state["ahead"][1]) if is_linear else None
            state = state | {"tuning": [None] * 3, "root": root}
        vars(self).update({f"_{name}": state[name] for name in _STORED})
        self._inputs = self._inputs.copy()
        self._begin(self._inputs[0])
        self._stepper.root = state["root"]
        ahead, self._stepper.filtered = state["ahead"], Belief(*state["now"])
        self._stepper.ahead = Belief(*ahead) if isinstance(ahead, tuple) else ahead

    def _first_belief(self, u: np.ndarray) -> tuple[Record, Belief]:
        """Return a record that opens with this input, and its state's prior."""
        record = Record(
            u[None], np.full((1, self._estimator.n_outputs_), np.nan), UNKNOWN
        )
        mean, covariance = self._system.prior(record)
        if self._x0 is not None:
            mean, covariance = self._x0, 0 * covariance
        P0 = self._tuning[0]
        return record, Belief(mean, covariance if P0 is None else P0)

    def _begin(self, u: np.ndarray) -> None:
        own = self._estimator
        fit = own._current_fit()
        self._system = fit.system()
        record, first = self._first_belief(u)
        if own._clock and not own._clock["even"]:
            record = replace(record, durations=np.ones(1))
        self._stepper: Any = fit.stepper(record, first, Noises(*self._tuning[1:]))
        if isinstance(self._stepper, KalmanStepper):
            self._lagged = fit.lagged_system()[1]

    def _step(self, u: Any, y: Any, complete: bool, duration: float) -> np.ndarray:
        inputs, count, size = self._inputs, self._count, len(self._inputs)
        is_linear = isinstance(self._stepper, KalmanStepper)
        if is_linear and duration != 1 and unless_even(np.array([duration])):
            raise ValueError(
                "This linear model was fitted to even samples, so its filter takes one "
                f"every {self._estimator.dt_:g}. Give each, with None for a missing y."
            )
        if not count:
            self._begin(u)
            inputs[:] = u
        if is_linear:
            inputs[count % size] = u
            lagged = inputs[(count - self._lagged.lags) % size, self._lagged.inputs]
            output = self._stepper.update(lagged, y, complete)
        else:
            past = np.vstack([np.roll(inputs, -count, axis=0), u])
            rows = self._routed(past, y, duration).read(-2 if count else -1)
            output = self._stepper.update(rows)
            inputs[count % size] = u
        self._count += 1
        return output

    def _routed(self, past: np.ndarray, y: np.ndarray, duration: float) -> Record:
        """Return recent rows as the model reads them. The last step lasts so long."""
        durations = np.append(np.ones(len(past) - 2), [duration, 1.0])
        record = Record(past, np.tile(y, (len(past), 1)), UNKNOWN, durations)
        if self._estimator._clock is None:
            record = replace(record, durations=None)
        return self._system.route(record)[1]

    def _until(self, time: Any) -> float:
        """The duration of the step from the latest sample."""
        if (clock := clock_of(self._estimator)) is None:
            raise ValueError("time is only for a model with dt=None. Leave it out.")
        if self._time is None:
            return 1.0
        import pandas as pd

        return clock.across(*(pd.Index([t], name="time") for t in (self._time, time)))

    def _check_future(self, u_future: Any, steps: Any) -> tuple[Record, float, Packing]:
        own = self._estimator
        if u_future is None and not own.n_features_in_:
            nothing = Record(*np.empty((2, argument.count("steps", steps), 0)))
            return nothing, 1.0, Packing([Part([0, len(nothing)])], False)
        if steps is not None:
            raise ValueError("steps is for a time series. Pass u_future alone.")
        if isinstance(u_future, list | tuple):  # rows here, and never records
            u_future = np.asarray(u_future)
        dataset, packing = check_new_data(own, u_future, None, None)
        if len(dataset.sources) > 1:
            raise ValueError("u_future has a gap in its index. Give every row.")
        index = packing.indexes()[0]
        timed = self._time is not None and index is not None
        return (
            dataset.sources[0].read(),
            self._until(index[0]) if timed else 1.0,
            packing,
        )


_STORED = "estimator", "x0", "inputs", "count", "time", "tuning"


def _checked_sensors(given: Any, size: int) -> np.ndarray | None:
    if given is None:
        return None
    if not is_covariance(R := checked_covariance("measurement_noise", given, size)):
        raise argument.error(
            "measurement_noise", given, "positive definite, however small"
        )
    return R


def _sample(
    values: Any, names: list[str], labels: list[Any] | None, name: str
) -> tuple[np.ndarray, float]:
    """One row as a vector, and a number that is finite only if all of it is."""
    if hasattr(values, "iloc") and values.ndim == 1 and len(names) > 1:
        given, known = [*map(str, values.index)], [*map(str, labels or names)]
        if given != known and sorted(given) == sorted({*known}):
            values = values.iloc[[*map(given.index, known)]]
        elif labels and not any(
            same_labels(values.index, own) for own in (labels, range(len(given)))
        ):
            raise ValueError(
                f"{name} has the labels {given}, but the model was fitted on {labels}. "
                "Pass those, or an array in that order."
            )
    try:
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(float), np.nan)
        row = np.array(values, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is {values!r}, but must hold numbers.") from error
    if row.shape != (len(names),):
        raise ValueError(
            f"{name} has shape {row.shape}, but one sample has shape ({len(names)},), "
            f"for {names}. Call update once for each sample."
        )
    return row, sum(row.tolist())
