"""The estimator whose posterior mean is a convolution of the data."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from sklearn.utils.metadata_routing import UNUSED

from sksysid._checks import argument, explaining_breakdown
from sksysid._core.options import Criterion, Family, Options
from sksysid._core.records import stacked
from sksysid._data.clock import end_of, relation
from sksysid._data.dataset import Dataset
from sksysid._docstrings import with_shared_docs
from sksysid._estimators.base import StateSpaceEstimator
from sksysid._estimators.options import check_model
from sksysid._estimators.sharing import exclusive
from sksysid._estimators.storage import UNSTORED
from sksysid._fit.linear.stream import partial_fit
from sksysid._fit.plan import planned
from sksysid._fitted.result import FittedSystem
from sksysid.models import StateSpaceModel

_MOST_WAITING = 256  # rows


class _Chunk(NamedTuple):
    dataset: Dataset
    model: StateSpaceModel
    request: tuple[Criterion, Options]


@with_shared_docs
class GVIConvSmoother(StateSpaceEstimator):
    """Gaussian variational inference with a convolution smoother.

    The posterior mean of each state is a learnt filter of the inputs and outputs
    within ``M`` samples of it, and the covariance is constant. So the number of
    variables does not depend on the length of the record. A linear model is fitted
    from one pass over the data, which may be larger than memory.

    A fixed kernel cannot bridge missing samples. With NaN in ``y`` the time-varying
    family is fitted in its place, ``M`` only sets the length of ``kernel_``, and
    ``summary()`` says so.

    Parameters
    ----------
    %(model_parameters)s
    M : int or "auto", default="auto"
        Half-width of the window, at most 2000. ``"auto"`` chooses one that loses
        nothing that matters. A given one should cover the time that the smoother takes
        to forget, and ``fit`` warns if it biases the model.
    boundary : {"auto", "margin", "zeros", "extrapolate"}, default="auto"
        What happens where the window leaves the record. ``"auto"`` gives the states
        there free means, except under Adam. ``"margin"`` leaves ``M`` samples at each
        end out of the bound, and the others pad the data.
    forgetting : float, default=1.0
        The weight that each further sample leaves to the earlier ones, to follow a
        plant that drifts. The memory is about ``1 / (1 - forgetting)`` samples. It is
        meant for `partial_fit`, and `fit` weighs its samples in the same way.
    smoother_hidden : tuple of int, default=()
        Layer widths of a convolutional network that is added to the linear kernel,
        for nonlinear plants.
    %(quadrature_parameters)s
    %(optimizer_parameter)s
    %(adam_parameters)s
    %(solver_parameters)s

    Attributes
    ----------
    M_ : int
        Half-width of the window that was used.
    kernel_ : ndarray of shape (n_states, n_outputs + n_inputs, n_taps)
        The ``2 * M_ + 1`` taps from the outputs, and then the inputs, to the states.
    %(bound_attribute)s
    %(attributes)s

    See Also
    --------
    GVITimeVarying : The tightest bound, with a covariance for each sample.
    GVISteadyState : One covariance for all samples, and no window.

    Examples
    --------
    >>> from sksysid import GVIConvSmoother
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = GVIConvSmoother(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path
    __metadata_request__partial_fit = {"u": UNUSED, "records": True}

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        model: Any = None,
        dt: float | None = None,
        screen: bool = True,
        M: int | str = "auto",
        boundary: str = "auto",
        forgetting: float = 1.0,
        smoother_hidden: tuple[int, ...] = (),
        quadrature: str = "auto",
        n_points: int | None = None,
        optimizer: str = "auto",
        backend: str = "auto",
        batch_size: int | None = None,
        learning_rate: Any = None,
        init: str = "auto",
        max_iter: int | None = None,
        tol: float = 1e-8,
        n_init: int = 1,
        warm_start: bool = False,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.n_states = n_states
        self.model = model
        self.dt = dt
        self.screen = screen
        self.M = M
        self.boundary = boundary
        self.forgetting = forgetting
        self.smoother_hidden = smoother_hidden
        self.quadrature = quadrature
        self.n_points = n_points
        self.optimizer = optimizer
        self.backend = backend
        self.batch_size = batch_size
        self.learning_rate = learning_rate
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose

    @exclusive
    @explaining_breakdown()
    def partial_fit(
        self, u: Any, y: Any, *, new_record: bool = False, records: Any = None
    ) -> Self:
        """Add a chunk of a stream, and update the model.

        The result is that of ``fit`` on all chunks so far. It needs a Gaussian
        ``LinearModel``. A small chunk only waits, and is taken in when the model is
        next used or some hundred rows have gathered. Other threads may use the
        estimator meanwhile.

        Parameters
        ----------
        u, y : array-like, or lists of them
            The next inputs and outputs, as for :meth:`fit`.
        new_record : bool, default=False
            Whether the chunk starts a new experiment. By default its first row
            follows the last row of the previous chunk, unless a pandas index shows
            a gap between them. An index that shows an overlap is refused.
        records : array-like of shape (n_samples,), default=None
            As for :meth:`fit`, if further experiments start inside the chunk.

        Returns
        -------
        self : estimator
            The updated estimator.
        """
        argument.flag("new_record", new_record)
        if not self.__sklearn_is_fitted__():
            model, task, description = self._prepare(u, y, records)
            self._adopt(partial_fit(model, task, 0, False), description)
            self._streamed = model, (task.criterion, task.options)
            return self
        dataset, packing = self._check_measured(u, y, records)
        indexes = packing.indexes()
        new_record = bool(new_record) or self._is_after_a_gap(indexes[0])
        chunk = _Chunk(dataset, check_model(self.model), self._request())
        if not new_record and self._can_wait(chunk):
            self._hold(chunk)
        else:
            self._catch_up()
            self._take_in(chunk, new_record)
        self._end = end_of(indexes[-1], self._known_dt())
        return self

    def _is_after_a_gap(self, index: Any) -> bool:
        place = relation(self._end, index)
        if place == "earlier":
            raise ValueError(
                f"The chunk starts at {index[0]}, which is not after the rows that the "
                "estimator already has, so some would count twice. Drop those rows. If "
                "this is another experiment, pass new_record=True."
            )
        return place == "later"

    if not TYPE_CHECKING:

        @exclusive
        def __getattr__(self, name: str) -> Any:
            """The fitted attributes are hidden while rows wait."""
            if name in vars(self).get("_hidden", ()):
                self._catch_up()
            # It may be back because another thread has caught up.
            return object.__getattribute__(self, name)

    @exclusive
    def _as_it_stands(self) -> Self:
        self._catch_up()
        return super()._as_it_stands()

    def _can_wait(self, chunk: _Chunk) -> bool:
        """Whether it is small, and nothing about it could be refused later."""
        waiting = vars(self).get("_waiting", [])
        n_rows = sum(held.dataset.n_samples for held in [*waiting, chunk])
        is_small = len(chunk.dataset.sources) == 1 and n_rows <= _MOST_WAITING
        return is_small and vars(self).get("_streamed") == (chunk.model, chunk.request)

    def _hold(self, chunk: _Chunk) -> None:
        dataset, state = chunk.dataset, dict(self.__dict__)
        rows = [stacked(dataset.load())]  # a copy, as the caller may reuse its buffer
        dataset = Dataset.of(rows, dataset.input_names, dataset.output_names, None)
        if "_hidden" not in state:
            names = [*self._fitted.attributes, "n_samples_"]
            state["_hidden"] = {name: state.pop(name) for name in names}
        state["_waiting"] = [
            *state.get("_waiting", []),
            chunk._replace(dataset=dataset),
        ]
        self.__dict__ = state

    @explaining_breakdown()
    def _catch_up(self) -> None:
        if "_waiting" not in (before := self.__dict__):
            return
        first, held = before["_waiting"][0], before["_waiting"]
        rows = [stacked([chunk.dataset.load()[0] for chunk in held])]
        dataset = Dataset.of(rows, self.input_names_, self.output_names_, None)
        self.__dict__ = _without_waiting(before) | before["_hidden"]
        try:
            self._take_in(first._replace(dataset=dataset), False)
        except BaseException:
            self.__dict__ = before
            raise

    def _take_in(self, chunk: _Chunk, new_record: bool) -> None:
        description = {name: getattr(self, name) for name in self._description_names}
        description["model_"] = chunk.model
        description["n_samples_"] += chunk.dataset.n_samples
        task = planned(chunk.model, chunk.dataset, *chunk.request)
        task = replace(task, previous=self._current_fit())
        fit = partial_fit(chunk.model, task, self.n_samples_, new_record)
        self._adopt(fit, description)
        self._streamed = chunk.model, chunk.request

    @exclusive
    def _adopt(self, fit: FittedSystem, description: dict[str, Any]) -> None:
        super()._adopt(fit, description)

    def _family(self) -> Family:
        return "convolution"


def _without_waiting(state: dict[str, Any]) -> dict[str, Any]:
    return {name: part for name, part in state.items() if name not in UNSTORED}
