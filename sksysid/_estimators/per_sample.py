"""The two estimators that keep a state for every sample."""

from typing import Any

from sksysid._core.options import Family
from sksysid._docstrings import with_shared_docs
from sksysid._estimators.base import StateSpaceEstimator


class PerSampleEstimator(StateSpaceEstimator):
    """They take no mini-batches, and have no window."""

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        model: Any = None,
        dt: float | None = None,
        screen: bool = True,
        quadrature: str = "auto",
        n_points: int | None = None,
        optimizer: str = "auto",
        backend: str = "auto",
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
        self.quadrature = quadrature
        self.n_points = n_points
        self.optimizer = optimizer
        self.backend = backend
        self.init = init
        self.max_iter = max_iter
        self.tol = tol
        self.n_init = n_init
        self.warm_start = warm_start
        self.random_state = random_state
        self.verbose = verbose


@with_shared_docs
class GVITimeVarying(PerSampleEstimator):
    """Gaussian variational inference with a time-varying posterior.

    The states' posterior is a Gaussian Markov chain with its own mean and covariance
    at each sample, so its bound is the tightest of the three families. For a linear
    Gaussian model the bound reaches the log-likelihood, also with missing samples.
    Memory grows with the length of the record.

    Parameters
    ----------
    %(model_parameters)s
    %(quadrature_parameters)s
    %(optimizer_parameter)s
    %(solver_parameters)s

    Attributes
    ----------
    %(bound_attribute)s
    %(attributes)s

    See Also
    --------
    GVISteadyState : One covariance for all samples, and no window.
    GVIConvSmoother : For long records, with variables that do not grow with them.

    Examples
    --------
    >>> from sksysid import GVITimeVarying
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = GVITimeVarying(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path

    def _family(self) -> Family:
        return "time-varying"


@with_shared_docs
class GVISteadyState(PerSampleEstimator):
    """Gaussian variational inference with a steady-state posterior.

    The states' posterior has a free mean at each sample and one covariance for all of
    them. That is far fewer variables than :class:`GVITimeVarying` has, and on long
    records it gives nearly the same estimates. It is the first one to try for a
    nonlinear model.

    With NaN in ``y`` the time-varying family is fitted in its place, and ``summary()``
    says so.

    Parameters
    ----------
    %(model_parameters)s
    %(quadrature_parameters)s
    %(optimizer_parameter)s
    %(solver_parameters)s

    Attributes
    ----------
    %(bound_attribute)s
    %(attributes)s

    See Also
    --------
    GVITimeVarying : The tightest bound, with a covariance for each sample.
    GVIConvSmoother : For long records, with variables that do not grow with them.

    Examples
    --------
    >>> from sksysid import GVISteadyState
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = GVISteadyState(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path

    def _family(self) -> Family:
        return "steady-state"
