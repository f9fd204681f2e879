"""The prediction-error estimator."""

from typing import Any

from sksysid._backend.core.contracts import Family
from sksysid._docstrings import with_shared_docs
from sksysid._estimators.base import StateSpaceEstimator


@with_shared_docs
class PEMSteadyState(StateSpaceEstimator):
    """The prediction-error method with a constant-gain predictor.

    It maximises the likelihood of the one-step errors of a predictor in innovation
    form, or minimises the error of the free simulation. It needs a better start than
    the variational estimators, and ``init="auto"`` finds one.

    Parameters
    ----------
    %(model_parameters)s
    focus : {"prediction", "simulation"}, default="prediction"
        Which error is minimised. Where no model is exact, the best predictor is not
        the best simulator. With ``"simulation"`` the noise model is fitted
        afterwards, with the dynamics held.
    %(optimizer_parameter)s
    %(adam_parameters)s
    %(solver_parameters)s

    Attributes
    ----------
    %(attributes)s

    See Also
    --------
    GVISteadyState : One covariance for all samples, and no window.
    GVIConvSmoother : For long records, with variables that do not grow with them.

    Examples
    --------
    >>> from sksysid import PEMSteadyState
    >>> from sksysid.datasets import make_linear_system
    >>> data = make_linear_system(2000, n_states=2, random_state=0)
    >>> estimator = PEMSteadyState(2).fit(data.u[:1500], data.y[:1500])
    >>> estimator.score(data.u[1500:], data.y[1500:]) > 0.9
    True
    """

    __module__ = "sksysid"  # pickles name the public path

    def __init__(
        self,
        n_states: int | str = "auto",
        *,
        model: Any = None,
        dt: float | None = None,
        focus: str = "prediction",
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
        self.focus = focus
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

    def _family(self) -> Family:
        return "simulation" if self.focus == "simulation" else "prediction"
