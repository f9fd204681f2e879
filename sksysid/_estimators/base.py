"""What the four estimators share: fitting, and the use of a fitted model."""

from contextlib import suppress
from dataclasses import asdict, replace
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Bunch
from sklearn.utils.metadata_routing import UNUSED
from sklearn.utils.validation import check_is_fitted

from sksysid._checks import argument, explaining_breakdown
from sksysid._core.options import Criterion, Family, Options
from sksysid._data.clock import Clock, End, end_of
from sksysid._data.dataset import Dataset, extremes_of
from sksysid._data.packing import Packing
from sksysid._data.table import gives_only_times, inputs_or_none
from sksysid._data.validation import check_data, check_trainable
from sksysid._docstrings import with_shared_docs
from sksysid._engines.problem import Task
from sksysid._estimators import export, scoring, simulation, storage
from sksysid._estimators.channels import check_new_data, describe_channels
from sksysid._estimators.joins import check_scored
from sksysid._estimators.options import check_model, check_options, resolve_dt
from sksysid._estimators.response_warnings import response_warnings
from sksysid._estimators.running_filter import RunningFilter
from sksysid._estimators.sharing import on_one_fit
from sksysid._estimators.summary import Summary, summarize
from sksysid._fit import run
from sksysid._fit.plan import planned
from sksysid._fitted.result import FittedSystem
from sksysid._fitted.system import RoutedSystem, unmeasured
from sksysid._uncertainty.covariance import labels_of
from sksysid._warnings import warn
from sksysid.diagnostics._fitted import first_state
from sksysid.diagnostics._operating_point import linear_near, warn_beyond_range
from sksysid.models import LinearModel, StateSpaceModel
from sksysid.models._code_checks import explaining_callbacks
from sksysid.models._curve import as_numbers
from sksysid.models._freezing import users_code


class StateSpaceEstimator(RegressorMixin, BaseEstimator):
    """Base class. A subclass stores its options and names its objective."""

    # Only X and y are known to scikit-learn as data, so u would count as metadata.
    # Without records the results are wrong, so nobody needs to ask for them. A
    # Pipeline passes sample_weight to score even where it is None.
    __metadata_request__fit = {"u": UNUSED, "records": True}
    __metadata_request__predict = {"u": UNUSED, "records": True}
    __metadata_request__score = {"u": UNUSED, "records": True, "sample_weight": True}

    model: Any
    dt: float | None
    warm_start: bool

    model_: Any
    dt_: float
    n_states_: int
    n_samples_: int
    n_features_in_: int
    n_outputs_: int
    output_names_: list[str]
    state_mean_: np.ndarray
    params_: dict[str, Any]
    _fitted: FittedSystem  # its attributes are the estimator's too
    _description_names: list[str]  # the attributes that describe the data and the model
    _input_labels: list[Any] | None = None
    _output_labels: list[Any] | None
    _flat_output: bool
    _bare_output = False  # whether y was an array
    _had_records = False  # whether labels told the training records apart
    _clock: dict[str, Any] | None  # the fields of a Clock
    _dt_is_known: bool
    _end: End | None  # of the data so far, where partial_fit goes on

    def _family(self) -> Family:
        raise NotImplementedError

    @explaining_breakdown()
    def fit(self, u: Any, y: Any, *, records: Any = None) -> Self:
        """Estimate the model from inputs and outputs.

        If this fails or is interrupted, an earlier fit stays as it was.

        Parameters
        ----------
        u : array-like of shape (n_samples, n_inputs) or (n_samples,), or None
            Inputs, with a row for each time step, or a list of arrays or frames with
            one for each experiment. None is a time series.
        y : array-like of shape (n_samples, n_outputs) or (n_samples,)
            Outputs, in the same form as ``u``. NaN is a missing sample.
        records : array-like of shape (n_samples,), default=None
            The experiment that each row of stacked data belongs to. A gap in a pandas
            index, or a new outer label of a ``MultiIndex``, also starts a record.
            For a model with ``dt=None`` a gap does not.

        Returns
        -------
        self : estimator
            The fitted estimator.
        """
        model, task, description = self._prepare(u, y, records)
        if self.warm_start and self.__sklearn_is_fitted__():
            self._check_warm_start(task.dataset)
            task = replace(task, previous=self._current_fit())
        with explaining_callbacks(users_code(model)):
            self._adopt(run.fit(model, task), description)
        return self

    @on_one_fit
    def predict(
        self,
        u: Any,
        *,
        y_measured: Any = None,
        horizon: int = 1,
        return_std: bool = False,
        x0: Any = None,
        records: Any = None,
    ) -> Any:
        """Simulate the outputs, or predict them some steps ahead of measurements.

        Parameters
        ----------
        u : array-like of shape (n_samples, n_inputs), list of them, or None
            Inputs, as for :meth:`fit`.
        y_measured : array-like of shape (n_samples, n_outputs), default=None
            If given, each ``y[k]`` is predicted from the measurements up to
            ``y[k - horizon]``. Otherwise the model runs free of noise and feedback.
        horizon : int, default=1
            Steps ahead, with ``y_measured``.
        return_std : bool, default=False
            Whether to return standard deviations too. They cover the process and the
            measurement noise, not the error of the parameters.
        x0 : array-like of shape (n_states,) or (n_records, n_states), default=None
            First state. By default a simulation starts from ``state_mean_``, and a
            prediction from the model's prior. If the model has an ``initial_state``,
            both start there. A ``ProcessModel`` is simulated from rest.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`.

        Returns
        -------
        y : array of shape (n_samples, n_outputs) or (n_samples,)
            Outputs in the form of the data: a list for a list, and a frame for a frame.
            They are 1-D if ``y`` was 1-D in ``fit``.
        std : array of the same form
            Standard deviations, if ``return_std``.
        """
        check_is_fitted(self)
        horizon = argument.count("horizon", horizon)
        if y_measured is None and horizon != 1:
            raise ValueError(
                f"horizon={horizon} counts from the last measured output, so it needs "
                "y_measured. Pass that, or leave horizon out for a free simulation."
            )
        if y_measured is None and not (self.n_features_in_ or gives_only_times(u)):
            raise ValueError(
                "A time series has no input to simulate from. Pass y_measured to "
                "predict ahead of measurements, or call forecast. To simulate from "
                "a first state, pass a frame with the times and no columns as u."
            )
        dataset, packing = check_new_data(self, u, y_measured, records)
        fit, results = self._current_fit(), []
        system = fit.system()
        states: Any = [None] * packing.n_records
        if x0 is not None:
            states = simulation.check_first_states(
                x0, packing.n_records, self.n_states_
            )
        elif y_measured is None:
            states = simulation.default_states(fit, system, dataset)

        is_exact = x0 is not None or not fit.declares_first_state
        gather = partial(simulation.gather_predictions, n_outputs=self.n_outputs_)
        for source, state in zip(dataset.sources, states):
            rows = range(len(source))
            if y_measured is not None:
                blocks = system.predictions(source, horizon, state)
                results.append(gather(blocks, rows, with_std=return_std))
                continue
            delay, n_outputs = fit.longest_delay, self.n_outputs_
            results.append(
                [simulation.simulate(system, source, state, delay, n_outputs)]
            )
            if return_std:
                first = state if is_exact else None
                blocks = system.predictions(unmeasured(source, n_outputs), 1, first)
                results[-1].append(gather(blocks, rows, with_std=True)[1])
        if fit.ranges is not None:
            outputs = extremes_of(means for means, *_ in results)
            inputs = extremes_of(block.u for block in dataset.blocks())
            warn_beyond_range(self, np.hstack([outputs, inputs]))
        return self._answer(packing, results, dataset.levels)

    @on_one_fit
    def score(
        self, u: Any, y: Any, sample_weight: Any = None, *, records: Any = None
    ) -> float:
        """R² of the simulation, averaged over the outputs.

        The first ``min(50, n_samples // 5)`` samples of each record set its first
        state and are not scored. A model with dead time first skips the rows that
        inputs from before the record drive. A time series gets the R² one step ahead.
        The errors are compared with each record's spread about its own mean.

        Parameters
        ----------
        u, y : array-like, or lists of them
            Inputs and outputs, as for :meth:`fit`.
        sample_weight : array-like of shape (n_samples,), default=None
            Weight of each row.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`. If ``fit`` had them and they are left out here, as in
            cross-validation without metadata routing, a record starts wherever the
            state jumps, with a warning.

        Returns
        -------
        score : float
            1 is perfect. It is ``-inf`` if the simulation diverges, that is, if its
            error overflows or is a million times the spread of the output.
        """
        dataset, packing = check_scored(self, u, y, records)
        weights = scoring.check_weights(sample_weight, packing)
        return scoring.r_squared(
            scoring.compared(self, dataset), dataset.shape, weights
        )

    @on_one_fit
    def estimate_initial_state(
        self, u: Any, y: Any, *, records: Any = None
    ) -> np.ndarray:
        """Find the first state whose simulation best explains the given samples.

        Parameters
        ----------
        u, y : array-like, or lists of them
            The first samples of each record, as for :meth:`fit`.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`.

        Returns
        -------
        x0 : ndarray of shape (n_states,) or (n_records, n_states)
            For ``predict(u, x0=x0)``. It has a row for each record if there are
            several, or if they came as a list or with ``records``.
        """
        dataset, packing = self._check_measured(u, y, records)
        system = self._system()
        states = np.array(
            [
                first_state(system, source.read(), self.state_mean_)
                for source in dataset.sources
            ]
        )
        is_single = len(states) == 1 and not packing.is_list and records is None
        return states[0] if is_single else states

    @on_one_fit
    def forecast(
        self,
        u: Any,
        y: Any,
        *,
        u_future: Any = None,
        steps: int | None = None,
        return_std: bool = False,
        records: Any = None,
    ) -> Any:
        """Continue each record past its end.

        Parameters
        ----------
        u, y : array-like, or lists of them
            The past, as for :meth:`fit`.
        u_future : array-like of shape (n_steps, n_inputs), default=None
            The inputs that follow, or a list with those of each record. A model with
            inputs needs them. If they are dated, they must begin at the next sample,
            though one date may be skipped. With ``dt=None`` in the model, their index
            has the times.
        steps : int, default=None
            Number of samples to forecast. By default, as many as ``u_future`` has.
        return_std : bool, default=False
            Whether to return standard deviations too.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`. It labels the past.

        Returns
        -------
        y : array of shape (n_steps, n_outputs) or (n_steps,)
            The forecast, with the index of ``u_future`` if that has one. Otherwise it
            is in the form of the past, whose index it continues.
        std : array of the same form
            Standard deviations, if ``return_std``.
        """
        dataset, packing = self._check_measured(u, y, records)
        futures, packing = simulation.check_future(self, packing, u_future, steps)
        system, results = self._system(), []
        for source, future in zip(dataset.sources, futures):
            whole = simulation.continued(source, *future)
            blocks, rows = system.predictions(whole, 1), range(len(source), len(whole))
            results.append(
                simulation.gather_predictions(blocks, rows, self.n_outputs_, return_std)
            )
        return self._answer(packing, results, dataset.levels)

    @on_one_fit
    def smooth(self, u: Any, y: Any, *, records: Any = None) -> tuple[Any, Any]:
        """Estimate each state from the whole of its record.

        For a linear Gaussian model this is the exact Kalman smoother, whichever
        estimator fitted it. For other models it is a Gaussian approximation.

        Parameters
        ----------
        u, y : array-like, or lists of them
            Inputs and outputs, as for :meth:`fit`. They need not be the training data.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`.

        Returns
        -------
        means : array of shape (n_samples, n_states)
            State means: a list for a list, and a frame for a frame.
        covariances : ndarray of shape (n_samples, n_states, n_states)
            State covariances, or a list of them.
        """
        dataset, packing = self._check_measured(u, y, records)
        system = self._system()
        results = [system.smooth(source.read()) for source in dataset.sources]
        means, covariances = map(list, zip(*results))
        names = [f"x{i}" for i in range(self.n_states_)]
        return packing.pack(means, names), packing.pack(covariances, names)

    @on_one_fit
    def log_likelihood(self, u: Any, y: Any, *, records: Any = None) -> float:
        """Log-density of the observed outputs, given the inputs.

        It is exact for a linear Gaussian model, and approximate for others.

        Parameters
        ----------
        u, y : array-like, or lists of them
            Inputs and outputs, as for :meth:`fit`.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`.

        Returns
        -------
        log_likelihood : float
            The total over records, samples and outputs, with all constants.
        """
        dataset, _ = self._check_measured(u, y, records)
        return float(sum(map(self._system().log_likelihood, dataset.sources)))

    @on_one_fit
    def summary(self, u: Any = None, y: Any = None, *, records: Any = None) -> Summary:
        """Report the parameters, the fit of each output and tests of the residuals.

        Parameters
        ----------
        u, y : array-like, or lists of them, default=None
            Data to judge the model on. By default it is the training data, or the
            excerpt that is kept of a long record.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`.

        Returns
        -------
        summary : str
            Text, which also shows as such at a prompt or in a notebook.
        """
        return summarize(self, u, y, records)

    @on_one_fit
    @with_shared_docs
    def to_control(
        self,
        dt: float | None = None,
        continuous: bool = False,
        *,
        hold: str = "zero",
        u0: Any = None,
        x0: Any = None,
    ) -> Any:
        """Export a linear model to python-control, with its channel names.

        The offsets and the noise are left out, so the system maps deviations of the
        inputs to deviations of the outputs. Input delays become further states.
        :meth:`export` adds the operating point and an observer.

        Parameters
        ----------
        dt : float, default=None
            Sampling time, for a model that was fitted without one. It does not
            resample, so a value that disagrees with a known ``dt_`` is an error.
        continuous : bool, default=False
            Whether to return the continuous system that sampling turns into the fitted
            one. Delays are then Padé approximations, with a warning.
        hold : {"zero", "linear", "smooth"}, default="zero"
            What the inputs did between samples, for a continuous export. They were
            held, as by a controller; or went in straight lines; or had no frequencies
            past Nyquist, as a force that is measured behind an anti-aliasing filter.
        %(operating_point)s

        Returns
        -------
        system : control.StateSpace
            Its first ``n_states_`` states are those of the fitted model.
        """
        return export.to_control(linear_near(self, u0, x0), dt, continuous, hold)

    @on_one_fit
    @with_shared_docs
    def to_scipy(
        self,
        dt: float | None = None,
        continuous: bool = False,
        *,
        hold: str = "zero",
        u0: Any = None,
        x0: Any = None,
    ) -> Any:
        """Export a linear model to SciPy, as :meth:`to_control` does.

        Parameters
        ----------
        dt : float, default=None
            Sampling time, for a model that was fitted without one.
        continuous : bool, default=False
            Whether to convert to continuous time.
        hold : {"zero", "linear", "smooth"}, default="zero"
            What the inputs did between samples.
        %(operating_point)s

        Returns
        -------
        system : scipy.signal.StateSpace
            Its first ``n_states_`` states are those of the fitted model.
        """
        return export.to_scipy(linear_near(self, u0, x0), dt, continuous, hold)

    @on_one_fit
    def export(self, u0: Any = None, *, x0: Any = None) -> Bunch:
        """Give a linear model with its operating point and observer, for a controller.

        In deviations from ``x0``, ``u0`` and ``y0``, the observer is ::

            x[k+1] = A x[k] + B u[k] + observer_gain (y[k] - C x[k] - D u[k])

        Parameters
        ----------
        u0 : array-like of shape (n_inputs,), default=None
            The inputs at the operating point; by default their mean in the first 8192
            training rows. An integrating plant gets the nearest that hold it still.
            A nonlinear model needs them or ``x0``, and is linearised there.
        x0 : array-like of shape (n_states,), default=None
            The state at the operating point, in the place of an equilibrium. If it is
            none, the observer lacks the state's constant rate there.

        Returns
        -------
        plant : Bunch
            ``A``, ``B``, ``C``, ``D`` and ``dt`` as from :meth:`to_control`, with the
            states of the dead times. ``observer_gain`` and the noise covariances ``Q``,
            ``R`` and ``S`` for those states. The equilibrium ``x0``, ``u0``, ``y0``.
            The last states are those of any disturbance that is apart from the plant.
        """
        return export.for_controller(self, u0, x0)

    @on_one_fit
    @with_shared_docs
    def make_filter(
        self,
        x0: Any = None,
        *,
        P0: Any = None,
        process_noise: Any = None,
        measurement_noise: Any = None,
    ) -> RunningFilter:
        """Make a filter that takes one sample at a time, to run beside the plant.

        Parameters
        ----------
        %(filter_parameters)s

        Returns
        -------
        filter : RunningFilter
            It keeps this fit, whatever happens to the estimator afterwards.
        """
        self._current_fit()
        return RunningFilter(
            self,
            x0,
            P0=P0,
            process_noise=process_noise,
            measurement_noise=measurement_noise,
        )

    @property
    def params_labels_(self) -> list[str]:
        """The name of each row of ``params_cov_``, as ``summary()`` spells it."""
        if not hasattr(self, "params_cov_"):
            raise AttributeError("Only a fit with params_cov_ has params_labels_.")
        return labels_of(as_numbers(self.params_))

    def set_params(self, **params: Any) -> Self:
        """Set parameters, also those of the model, such as ``model__input_delay``.

        Parameters
        ----------
        **params : dict
            New values. ``model=None`` counts as ``LinearModel()``.

        Returns
        -------
        self : estimator
            This estimator.
        """
        is_nested = any(name.startswith("model__") for name in params)
        if is_nested and params.get("model", self.model) is None:
            params["model"] = LinearModel()
        return super().set_params(**params)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags

    @on_one_fit
    def __getstate__(self) -> dict[str, Any]:
        return storage.to_stored(self.__dict__)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(storage.from_stored(state))
        if self.__sklearn_is_fitted__():
            # Functions that fail must not keep the attributes from being read.
            with suppress(Exception):
                self._current_fit()

    def _prepare(
        self, u: Any, y: Any, records: Any
    ) -> tuple[StateSpaceModel, Task, dict[str, Any]]:
        """Check everything that a first fit needs, and change nothing."""
        model = check_model(self.model)
        model._check_settings()
        request = self._request()
        self._require_outputs(y)
        clock = Clock(self.dt, self.dt, bool(self.dt)) if model._timed else None
        dataset, packing = check_data(inputs_or_none(u), y, records, clock)
        check_trainable(dataset)
        dt = resolve_dt(self.dt, model, dataset.dt)
        clock = clock and replace(clock, step=dt, even=not dataset.uneven)
        description = describe_channels(dataset, packing) | {
            "model_": model,
            "n_samples_": dataset.n_samples,
            "dt_": dt or 1.0,
            "_dt_is_known": dt is not None,
            "_had_records": records is not None,
            "_clock": clock and asdict(clock),
            "_end": end_of(packing.indexes()[-1], dt),
        }
        return model, planned(model, replace(dataset, dt=dt), *request), description

    def _request(self) -> tuple[Criterion, Options]:
        return check_options(self.get_params(deep=False), self._family())

    def _check_warm_start(self, dataset: Dataset) -> None:
        given = len(dataset.input_names), len(dataset.output_names)
        if given != (self.n_features_in_, self.n_outputs_):
            raise ValueError(
                f"warm_start continues a fit of {self.n_features_in_} inputs and "
                f"{self.n_outputs_} outputs, but the data has {given[0]} and "
                f"{given[1]}. Set warm_start=False to start anew."
            )

    def _adopt(self, fit: FittedSystem, description: dict[str, Any]) -> None:
        """Judge the fit, and replace the previous one by it in one step."""
        if not fit.attributes["converged_"]:
            warn(
                f"{type(self).__name__} did not converge. {fit.stop_reason}",
                ConvergenceWarning,
            )

        stale = {*storage.UNSTORED}
        if self.__sklearn_is_fitted__():
            stale |= {*self._fitted.attributes, *self._description_names}
        state = {name: value for name, value in vars(self).items() if name not in stale}
        state |= fit.attributes | description
        state |= {"_fitted": fit, "_description_names": list(description)}
        # An update of a stream keeps its warnings, and a fit to spectra has its own.
        if not fit.unsearched and fit.spectral is None:
            twin = object.__new__(type(self))
            twin.__dict__ = state
            for warning in (found := response_warnings(twin)):
                warn(warning)
            state["_fitted"] = replace(fit, warnings=[*fit.warnings, *found])
        self.__dict__ = state

    def _as_it_stands(self) -> Self:
        """Return a twin that keeps this fit when the estimator gets another."""
        twin = object.__new__(type(self))
        twin.__dict__ = self.__dict__
        return twin

    def _current_fit(self) -> FittedSystem:
        """Return the fit with the attributes as they now stand, perhaps edited."""
        check_is_fitted(self)
        attributes = {name: getattr(self, name) for name in self._fitted.attributes}
        fit = replace(self._fitted, attributes=attributes)
        if (pinned := fit.pinned()) is not fit:  # it was loaded
            self._fitted = pinned
        return pinned

    def _system(self) -> RoutedSystem:
        return self._current_fit().system()

    def _known_dt(self) -> float | None:
        return self.dt_ if self._dt_is_known else None

    def _require_outputs(self, y: Any) -> None:
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is "
                "None. For a time series, pass it as y, with u=None."
            )

    def _check_measured(self, u: Any, y: Any, records: Any) -> tuple[Dataset, Packing]:
        check_is_fitted(self)
        self._require_outputs(y)
        return check_new_data(self, u, y, records)

    def _answer(
        self, packing: Packing, results: list[list[np.ndarray]], levels: Any = ()
    ) -> Any:
        """Pack each record's means, and its deviations if there are any."""
        for (means, *_), level in zip(results, levels):
            means += level
        labels = self._output_labels or self.output_names_
        # TransformedTargetRegressor fits arrays, and cannot take Polars frames back.
        form = self._flat_output, self._bare_output
        parts = [packing.pack([*own], labels, *form) for own in zip(*results)]
        return parts[0] if len(parts) == 1 else tuple(parts)
